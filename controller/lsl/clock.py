"""A steady clock from a stream's time stamps, and the rate that they show."""

import numpy as np

from controller.arrays import Array

RATE_TOLERANCE = 0.05  # a second of jittery stamps shows the rate about this well
FOLLOW_SECONDS = 2.0  # the clock follows the stamps this slowly, which removes their jitter
GAP_SECONDS = 0.1  # a stamp this much late, and
GAP_STEPS = 5  # this many steps, follows samples that were lost


def real_step(stamps: Array) -> float:
    """Seconds a sample. The median of many slopes, which one late chunk does not move."""
    apart = max(len(stamps) // 3, 1)
    return float(np.median(stamps[apart:] - stamps[:-apart])) / apart


def rates_agree(step: float, other: float) -> bool:
    return abs(step / other - 1) <= RATE_TOLERANCE


class SteadyClock:
    """Seconds since the first sample. Samples that come in chunks are still a step apart."""

    def __init__(self, step: float, regular: bool):
        self._step, self._regular = step, regular
        self._zero: float | None = None
        self._t = 0.0

    def time_of(self, stamp: float) -> float:
        if self._zero is None:
            self._zero = stamp
            return 0.0
        late = stamp - self._zero - (self._t + self._step)
        gap = max(GAP_SECONDS, GAP_STEPS * self._step)
        if late < -10 * gap:  # the source has restarted on another clock
            self._zero, late = self._zero + late, 0.0
        if self._regular and late < gap:
            late *= min(self._step / FOLLOW_SECONDS, 1.0)
        self._t += max(self._step + late, self._step / 100)
        return self._t
