"""Suppress or boost: each oscillator's dA/dt changes by gain·A, and nobody pulls on another."""

import numpy as np

from controller.control.actuator.steering import Steering
from controller.control.read.reader import Reader


class AmplitudeLaw:
    def __init__(self, reader: Reader, actuator: Steering):
        self._amplitudes, self._changes = reader.sensor.amplitudes, actuator.changes

    def decide(self, time: float, gain: float) -> None:
        np.multiply(self._amplitudes, gain, out=self._changes, dtype=float)
