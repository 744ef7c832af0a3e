"""For a law that names the stimulus's values itself, as the probe does."""

import numpy as np

from controller.control.actuator.shaping import Shaper
from controller.control.guard.guard import Guard


class Direct:
    """The law sets `values` [rows, electrodes, inputs]."""

    def __init__(self, guard: Guard):
        self.values, self._u = np.zeros(guard.u.shape), guard.u
        self.shaper = Shaper(guard, period=0.0)

    def drive(self) -> None:
        with np.errstate(over="ignore"):  # the guard names what is not finite
            self._u[:] = self.values
        self.shaper.shape()
