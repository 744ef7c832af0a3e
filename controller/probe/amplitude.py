"""The probe's own choice of amplitude: as strong as the noise calls for, and the cells allow.

Equal pushes move one oscillator a hundred times as far as another, so it begins far too weak.
"""

import math

import numpy as np

from controller.arrays import Array
from controller.probe.scatter import Scatter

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
MAX_FAINT = 40  # cycles that are made up for, at the end
BACK_OFF = 0.5
WEAKEST = 1 / 16  # of the amplitude at a first stop: a cell that stops under less does so by itself


class Amplitude:
    """It rises only under a `limit` on the norm, and never again once an oscillator has stopped.

    It begins `gently` unless the actuator fixes the size of each push. Before any stimulus, the
    cycles varied by no more than `scatter`.
    """

    def __init__(
        self, guess: Array, limit: float | None, one_way: bool, gently: bool, scatter: float
    ):
        self._most_effect = MAX_EFFECT * (ONE_WAY if one_way else 1)
        size = float(np.linalg.norm(guess))
        self._most = self._allowed = limit / size if limit and size else 1.0  # shares of `guess`
        self._guess, self._gently = guess, gently and bool(limit)
        self.share = min(self._most, 1.0) * (FAINTEST if self._gently else 1)
        self._scatter = self._tolerated = math.inf
        self._unstimulated, self._upset = scatter, False
        self._weakest, self._changed_at = 0.0, 0
        self.faint_for = 0  # cycles, which were too weak to teach much

    @property
    def values(self) -> Array:
        """[inputs]"""
        return self.share * self._guess

    def back_off(self) -> bool:
        """Returns whether it changed, like all that follow."""
        before, self._weakest = self.share, self._weakest or WEAKEST * self.share
        self._most = self.share = min(max(BACK_OFF * before, self._weakest), before)
        return self.share < before

    def forgive(self) -> bool:
        """For a rhythm that waxes and wanes: what seemed a stop, or scatter, was its own way."""
        self.acquit()
        before, self._most, self._tolerated = self.share, self._allowed, math.inf
        self.share = max(self.share, min(self._most, 1.0))
        return self.share > before

    def acquit(self) -> None:
        """The stimulus shows no effect, so any new scatter is the cells' own after all."""
        self._unstimulated, self._upset = math.inf, False

    def suit(self, scatter: Scatter, cycles: int) -> bool:
        """Towards the most that surely scatters the cycles no more than is wanted."""
        if not self._gently:
            return False
        wanted = min(max(ENOUGH_EFFECT, scatter.own), self._most_effect)
        # Scatter that came with the stimulus, yet does not grow with it, is no noise to outdo.
        self._upset = scatter.own > max(ENOUGH_EFFECT, self._unstimulated)
        excess = EXCESS if wanted == ENOUGH_EFFECT else NOISY_EXCESS
        before, self._tolerated = self.share, excess * wanted / scatter.least
        # Noise alone may be an electrode that works loose, so only Z takes it past the guess.
        safe = max(min(wanted / scatter.most, 1.0), ENOUGH_EFFECT / scatter.most)
        higher = min(safe, LEAP * before, self._most)
        if before > self._tolerated:
            self.share = wanted / math.sqrt(scatter.least * scatter.most)
        elif not self._upset and higher >= min(math.sqrt(GROWTH) * before, self._most):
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
        if cycles < self._changed_at + SETTLED_CYCLES or self.share >= self._most:
            return False
        if self._upset or effect >= min(scatter, self._most_effect / math.sqrt(GROWTH)):
            return False
        growth = min(GROWTH, self._most_effect / (effect + 1e-300))
        if GROWTH * growth * self.share > self._tolerated:
            return False
        self.share, self._changed_at = min(self.share * growth, self._most), cycles
        return True
