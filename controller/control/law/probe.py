"""The probe's law: ±amplitude at random, which of all stimuli with one rms has the lowest peak."""

import numpy as np

from controller.arrays import Array
from controller.control.actuator.direct import Direct
from controller.control.guard.guard import Guard
from controller.control.read.ticks import MAX_TICKS


class ProbeLaw:
    """It asks for nothing until it has `amplitudes` [inputs] and a hold."""

    def __init__(self, seed: np.random.SeedSequence, actuator: Direct, guard: Guard):
        self._values, self._guard = actuator.values, guard
        self._bits, self._place = np.random.PCG64(seed), 0
        self.amplitudes, self.hold = np.zeros(guard.u.shape[2]), 0  # in ticks

    def hold_for(self, time: float) -> None:
        """To the nearest whole number of the plant's rows."""
        row_time, dt = self._guard.row_time, self._guard.hello.dt
        self.hold = round(row_time / dt) * max(round(min(time / row_time, MAX_TICKS)), 1)

    def _signs(self, holds: Array) -> Array:
        """[holds, oscillators, inputs]. Plans overlap, so a hold's signs never change."""
        first, end, size = int(holds[0]), int(holds[-1]) + 1, self._values[0].size
        self._bits.advance((first * size - self._place) % 2**128)
        self._place = end * size
        bits = self._bits.random_raw((end - first) * size).reshape(-1, *self._values.shape[1:])
        return np.asarray(2.0 * (bits >> 63)[holds - first] - 1)

    def decide(self, time: float, gain: float) -> None:
        ticks = self._guard.ticker.tick + np.arange(len(self._values))
        self._values[:] = gain * self.amplitudes * self._signs(ticks // max(self.hold, 1))
