"""Suppress or boost: each oscillator's dA/dt changes by gain·A, and nobody pulls on another."""

import math

import numpy as np

from controller.arrays import Array
from controller.control.actuator.steering import Steering
from controller.control.guard.guard import Guard
from controller.control.read.reader import Reader

USUAL = math.sqrt(2)  # the amplitude of a sine of the training data's size
CHANGED = 1.25  # times smaller or larger, a rhythm shows that the law works


class AmplitudeLaw:
    def __init__(self, reader: Reader, actuator: Steering, guard: Guard):
        self.readings, self._changes = reader.amplitudes, actuator.changes
        self.gain, self.test_signs = np.zeros(1), np.zeros(len(self.readings))
        self._faults, self._largest = guard.faults, np.zeros(len(self.readings))

    def decide(self, time: float, gain: float) -> None:
        self.gain[0] = gain  # a test turns it round, in the holds that are negative
        np.multiply(self.readings, np.copysign(1, self.test_signs) * gain, out=self._changes)

    def failing(self) -> Array:
        np.maximum(self._largest, self.readings, out=self._largest, where=self._faults == 0)
        before = np.minimum(self._largest, USUAL)
        if self.gain[0] > 0:
            return np.asarray(self.readings < CHANGED * before)
        return np.asarray(CHANGED * self.readings > before)

    def change(self, difference: Array, time: float) -> Array:
        return difference
