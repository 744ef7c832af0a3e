"""The probe's law: ±amplitude at random, which of all stimuli with one rms has the lowest peak.

An actuator of one sign, or one that is too strong, is on for a random share of the holds instead.
"""

import math

import numpy as np

from controller.arrays import Array
from controller.control.actuator.shaping import Direct
from controller.control.guard.guard import Guard
from controller.control.read.ticks import MAX_TICKS

# Times are in periods. A stimulus of one sign rests at the end of each round, which shows the free
# period. A balanced one brings its net charge back to zero there.
ROUND, REST, RETURN = 20, 4, 2
# The net charge wanders by up to so long of the amplitude. Were each push taken back at once, Z's
# mean and low harmonics would hardly show. Half a period is allowed, and the period is rough.
WANDER = 0.4


class ProbeLaw:
    """It asks for nothing until it has `amplitudes` [inputs] and a hold. Times are in ticks."""

    def __init__(self, seed: np.random.SeedSequence, actuator: Direct, guard: Guard):
        self._actuator, self._values, self._guard = actuator, actuator.values, guard
        self._bits, self._place = np.random.PCG64(seed), 0
        self.amplitudes, self.hold = np.zeros(guard.u.shape[2]), 0
        self.duties = np.ones_like(self.amplitudes)  # the share of the holds that are on
        self.row = round(guard.row_time / guard.hello.dt)
        self._period, self._end = 0.0, math.inf

    def ticks_in(self, time: float) -> int:
        """To the nearest whole number of the plant's rows."""
        return self.row * max(round(min(time / self._guard.row_time, MAX_TICKS)), 1)

    def follow(self, period: float) -> None:
        self._period = period
        self._actuator.bound_net(period * self._guard.hello.dt)

    def wind_down(self) -> None:
        """End with no net charge, beyond the plans that have been sent."""
        planned = self._guard.ticker.tick + len(self._values) * self.row
        self._end = min(self._end, planned + RETURN * self._period)

    @property
    def wound_down(self) -> bool:
        """A period more takes back what a limit on slew has left."""
        return self._guard.ticker.tick >= self._end + self._period

    def _draws(self, holds: Array) -> Array:
        """[holds, electrodes, inputs]: 0 or ±1. Plans overlap, so a hold's draw never changes."""
        first, end, size = int(holds[0]), int(holds[-1]) + 1, self._values[0].size
        self._bits.advance((first * size - self._place) % 2**128)
        self._place = end * size
        bits = self._bits.random_raw((end - first) * size).reshape(-1, *self._values.shape[1:])
        signs = self._guard.actuator.sign or 2.0 * (bits >> 63) - 1
        return np.asarray((signs * (bits % 2**32 < self.duties * 2**32))[holds - first])

    def decide(self, time: float, gain: float) -> None:
        ticks = self._guard.ticker.tick + np.arange(len(self._values))
        actuator, period, hold = self._guard.actuator, self._period, max(self.hold, 1)
        in_pairs, holds = actuator.balanced and not period, ticks // hold
        draws = self._draws(holds // 2 if in_pairs else holds)
        if in_pairs:
            draws[holds % 2 == 1] *= -1
            self._actuator.leeway[:] = np.minimum(-(ticks + self.row) % (2 * hold), hold)
        elif period and (actuator.sign or actuator.balanced):
            left = -(ticks + self.row) % (self.row * math.ceil(ROUND * period / self.row))
            if actuator.sign:
                draws[left < REST * period] = 0
            else:
                left = np.clip(left, 0, np.maximum(self._end - ticks - self.row, 0))
                widest = max(WANDER * period / self.row, 1)
                rows = np.rint(math.floor(widest) * np.minimum(left / (RETURN * period), 1))
                self._actuator.leeway[:] = self.row * rows
        self._actuator.peaks[:] = self.amplitudes
        self._values[:] = gain * self.amplitudes * draws
