"""How much a stimulus scatters the cycles, judged from their lengths alone.

That needs no Z, so a few cycles show it, and it includes whatever is not linear.
"""

import math

import numpy as np

from controller.arrays import Array

# The scatter's variance is own² + (share × effect)², and each pair on this grid has a likelihood.
OWN = np.geomspace(0.003, 1.5, 28)[:, None]  # rad rms a cycle
EFFECTS = np.geomspace(0.001, 1000, 80)  # the same, for the whole of the probe's first guess
USUAL, BREADTH = 0.2, 2.0  # of the effects' log-normal prior
TAILS = 15  # of Student's t: one false cycle decides nothing, but frequent jumps count
DOUBT = 0.1  # the chance that the effect is beyond each of its bounds
LONGEST = 4  # periods: a longer wait is a gap in the data
MAX_AT_ONCE = 64  # cycles, which bounds the time of an update


class Scatter:
    """Of one plant's watched oscillators. Times are in samples."""

    def __init__(self, oscillators: int, period: float):
        self._period = period
        self._costs = np.tile((np.log(EFFECTS / USUAL) / BREADTH) ** 2 / 2, (len(OWN), 1))
        self._marks = np.full((oscillators, 2), math.nan)  # the newest two, from the batch's end
        self.own, self.least, self.most = 0.0, 0.0, math.inf  # the last two bound the effect

    def add(self, rising: Array, share: float) -> bool:
        """`rising` is as `CycleCutter` takes it, and the stimulus was `share` of the first guess.

        Each cycle is compared with the one before, so a drifting period counts for little. Returns
        whether there is news.
        """
        changes = []
        for sample, own in np.argwhere(np.isfinite(rising)).tolist():
            (first, second), third = self._marks[own], sample + 1 - rising[sample, own]
            self._marks[own] = second, third
            if third - first < LONGEST * self._period:
                changes.append(first - 2 * second + third)
        self._marks -= len(rising)
        if not changes:
            return False
        squares = (math.tau / self._period * np.array(changes[-MAX_AT_ONCE:])) ** 2 / 2
        scales = OWN**2 + (share * EFFECTS) ** 2
        costs = np.log(scales) + (TAILS + 1) * np.log1p(squares[:, None, None] / (TAILS * scales))
        self._costs += costs.sum(axis=0) / 2
        chances = np.exp(self._costs.min() - self._costs)
        chances /= chances.sum()
        self.own = float(np.exp(chances.sum(axis=1) @ np.log(OWN[:, 0])))
        below = np.cumsum(each := chances.sum(axis=0)) - each / 2
        self.least, self.most = np.interp([DOUBT, 1 - DOUBT], below, EFFECTS)
        return True
