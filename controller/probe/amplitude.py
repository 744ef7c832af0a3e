"""The probe's own choice of amplitude: as strong as the noise calls for, and the cells allow.

Equal pushes move one oscillator a hundred times as far as another, so it begins far too weak. At
first it goes by how much the stimulus scatters the cycles' lengths. That needs no Z, so a few
cycles show it, and it includes whatever is not linear.
"""

import math

import numpy as np

from controller.arrays import Array

# The scatter's variance is own² + (share × effect)², and each pair on this grid has a likelihood.
OWN = np.geomspace(0.003, 1.5, 28)[:, None]  # rad rms a cycle
EFFECTS = np.geomspace(0.001, 1000, 80)  # the same, for the whole of the probe's first guess
USUAL, BREADTH = 0.2, 2.0  # of the effects' log-normal prior
TAILS = 15  # of Student's t: one false cycle decides nothing, but frequent jumps count
TAIL = 0.1  # the chance that the effect is beyond each of its bounds
LONGEST = 4  # periods: a longer wait is a gap in the data
MAX_AT_ONCE = 64  # cycles, which bounds the time of an update

FAINTEST = 1 / 4096  # of the first guess: where it begins
LEAP = 4  # the most that it grows at a time, while its effect is surely small
GROWTH = 1.4  # the same, where only Z can show that effect
SETTLED_CYCLES = 4  # of each oscillator, at an amplitude before such growth
# These are in rad rms a cycle.
ENOUGH_EFFECT = 0.07  # it stands out of a clean signal's timing, and leaves a delicate cycle whole
MAX_EFFECT = 0.07 * math.tau  # beyond it no response is linear
ONE_WAY = 0.5  # of that: with pushes of one sign, what is not linear no longer cancels
EXCESS = 1.4  # times the wanted effect: an amplitude that surely has more falls
NOISY_EXCESS = 2.2  # the same, where the cells' own noise blurs the scatter
MAX_FAINT = 40  # cycles under too weak a stimulus, by which the probe is made longer
BACK_OFF = 0.5
WEAKEST = 1 / 16  # of the amplitude at a first stop: a cell that stops under less does so by itself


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
        self.least, self.most = np.interp([TAIL, 1 - TAIL], below, EFFECTS)
        return True


class Amplitude:
    """It rises only under a `limit` on the norm, and never again once an oscillator has stopped.

    It begins `gently` unless the actuator fixes the size of each push. Before any stimulus, the
    cycles varied by no more than `scatter`.
    """

    def __init__(
        self, guess: Array, limit: float | None, one_way: bool, gently: bool, scatter: float
    ):
        self._max_effect = MAX_EFFECT * (ONE_WAY if one_way else 1)
        size = float(np.linalg.norm(guess))
        self._max_share = self._allowed = (
            limit / size if limit and size else 1.0
        )  # shares of `guess`
        self._guess, self._gently = guess, gently and bool(limit)
        self.share = min(self._max_share, 1.0) * (FAINTEST if self._gently else 1)
        self._scatter = self._tolerated = math.inf
        self._unstimulated, self._disturbed = scatter, False
        self._weakest, self._changed_at = 0.0, 0
        self.faint_for = 0  # cycles, which were too weak to teach much

    @property
    def values(self) -> Array:
        """[inputs]"""
        return self.share * self._guess

    def back_off(self) -> bool:
        """After an oscillator has stopped. Returns whether the amplitude changed."""
        before, self._weakest = self.share, self._weakest or WEAKEST * self.share
        self._max_share = self.share = min(max(BACK_OFF * before, self._weakest), before)
        return self.share < before

    def restore(self) -> bool:
        """For a rhythm that waxes and wanes: it stopped, or scattered, by itself."""
        self.take_scatter_as_own()
        before, self._max_share, self._tolerated = self.share, self._allowed, math.inf
        self.share = max(self.share, min(self._max_share, 1.0))
        return self.share > before

    def take_scatter_as_own(self) -> None:
        """The stimulus shows no effect, so any new scatter is the cells' own after all."""
        self._unstimulated, self._disturbed = math.inf, False

    def adapt(self, scatter: Scatter, cycles: int) -> bool:
        """Towards the most that surely scatters the cycles no more than is wanted."""
        if not self._gently:
            return False
        wanted = min(max(ENOUGH_EFFECT, scatter.own), self._max_effect)
        # Scatter that began with the stimulus is not noise, even if it does not grow with it.
        self._disturbed = scatter.own > max(ENOUGH_EFFECT, self._unstimulated)
        excess = EXCESS if wanted == ENOUGH_EFFECT else NOISY_EXCESS
        before, self._tolerated = self.share, excess * wanted / scatter.least
        # Noise alone may be an electrode that works loose, so only Z takes it past the guess.
        safe = max(min(wanted / scatter.most, 1.0), ENOUGH_EFFECT / scatter.most)
        higher = min(safe, LEAP * before, self._max_share)
        if before > self._tolerated:
            self.share = wanted / math.sqrt(scatter.least * scatter.most)
        elif not self._disturbed and higher >= min(math.sqrt(GROWTH) * before, self._max_share):
            self.share = higher
        if self.share >= 2 * before and cycles < MAX_FAINT:
            self.faint_for = cycles
        if self.share != before:
            self._changed_at = cycles
        return self.share != before

    def rise(self, effect: float, scatter: float, cycles: int) -> bool:
        """Until the stimulus varies the cycles (`effect`) as much as they vary by themselves."""
        # A signal that gets worse, as when an electrode works loose, is no reason for more.
        self._scatter = scatter = min(self._scatter, scatter)
        if cycles < self._changed_at + SETTLED_CYCLES or self.share >= self._max_share:
            return False
        if self._disturbed or effect >= min(scatter, self._max_effect / math.sqrt(GROWTH)):
            return False
        growth = min(GROWTH, self._max_effect / (effect + 1e-300))
        if GROWTH * growth * self.share > self._tolerated:
            return False
        self.share, self._changed_at = min(self.share * growth, self._max_share), cycles
        return True
