"""The probe's own choice of amplitude: as strong as the noise calls for, and the cells allow."""

import math

import numpy as np

from controller.arrays import Array

GROWTH = 1.4  # at a time
SETTLED_CYCLES = 4  # of each oscillator, at an amplitude before the next is tried
MOST_EFFECT = 0.07 * math.tau  # rad rms a cycle: beyond it a response is no longer linear
ONE_WAY = 0.5  # of that: with pushes of one sign, what is not linear no longer cancels
BACK_OFF = 0.5
WEAKEST = 1 / 16  # of the first amplitude: a cell that stops under less does so by itself


class Amplitude:
    """It rises only under a `limit` on the norm, and never again once an oscillator has stopped."""

    def __init__(self, first: Array, limit: float | None, one_way: bool):
        self._most_effect = MOST_EFFECT * (ONE_WAY if one_way else 1)
        size = float(np.linalg.norm(first))
        self._most = self._allowed = limit / size if limit and size else 1.0  # shares of `first`
        self._first, self._share, self._changed_at = first, min(self._most, 1.0), 0
        self._scatter = math.inf

    @property
    def values(self) -> Array:
        """[inputs]"""
        return self._share * self._first

    def back_off(self) -> bool:
        """Returns whether it changed, like `rise`."""
        before, self._share = self._share, min(max(BACK_OFF * self._share, WEAKEST), self._share)
        self._most = self._share
        return self._share < before

    def forgive(self) -> bool:
        """Undo `back_off`, since what seemed a stop was the rhythm's own way."""
        before, self._most = self._share, self._allowed
        self._share = max(self._share, min(self._most, 1.0))
        return self._share > before

    def rise(self, effect: float, scatter: float, cycles: int) -> bool:
        """Until the stimulus varies the cycles (`effect`) as much as they vary by themselves."""
        # A signal that gets worse, as when an electrode works loose, is no reason for more.
        self._scatter = scatter = min(self._scatter, scatter)
        if cycles < self._changed_at + SETTLED_CYCLES or self._share >= self._most:
            return False
        if effect >= min(scatter, self._most_effect / math.sqrt(GROWTH)):
            return False
        growth = min(GROWTH, self._most_effect / (effect + 1e-300))
        self._share = min(self._share * growth, self._most)
        self._changed_at = cycles
        return True
