"""A rhythm that waxes and wanes has no cycles to time. It is judged by its waves.

A *wave* here is a batch's complex amplitude at the rhythm's frequency.
"""

import math

import numpy as np

from controller.arrays import Array

MAX_SKEW = 1.0  # a field potential has less, and a train of spikes more
SWELL = 1.5  # a rhythm that has shrunk by this factor, and grown by it again, waxes and wanes,
PURITY = 0.5  # if its wave then holds this share of the variance
DETUNINGS = (1, 0.8, 1.3)  # of the period, which a stimulus of one sign changes
MIN_BATCHES = 20  # before anything is concluded


def is_smooth(signal: Array) -> bool:
    centred = signal[np.isfinite(signal)].astype(float) - np.nanmean(signal)
    return bool(abs(np.mean(centred**3)) < MAX_SKEW * centred.std() ** 3)


def waves_of(signals: Array, period: float, first: int) -> Array:
    """Complex [...], of [samples, ...] that begin at the sample `first`."""
    turns = np.exp(-1j * math.tau / period * (first + np.arange(len(signals))))
    return np.tensordot(turns - turns.mean(), signals, (0, 0)) * 2 / len(signals)


def purities(signals: Array, period: float) -> Array:
    """The share of each signal's variance that its wave holds."""
    return np.asarray(np.abs(waves_of(signals, period, 0)) ** 2 / (2 * signals.var(axis=0)))


class Swells:
    """Tells a rhythm that waxes and wanes from one that stops: it comes back by itself."""

    def __init__(self, oscillators: int):
        self._top, self._bottom = np.zeros(oscillators), np.full(oscillators, math.inf)
        self._back = np.zeros(oscillators, bool)

    def seen(self, signals: Array, period: float) -> bool:
        """Take in [samples, oscillators]. Returns whether most have waned and waxed by now."""
        waves = np.abs([waves_of(signals, share * period, 0) for share in DETUNINGS])
        pure = waves**2 > 2 * PURITY * signals.var(axis=0)
        sizes = np.maximum(waves[0], np.max(waves * pure, axis=0))  # a change of rate is no waning
        self._top = np.fmax(self._top, sizes)
        self._bottom = np.where(
            sizes * SWELL < self._top, np.fmin(self._bottom, sizes), self._bottom
        )
        self._back |= pure[0] & (sizes > SWELL * self._bottom)
        return bool(self._back.mean() > 0.5)


class WaveEstimate:
    """Each wave from the one before, and from the stimulus's waves in both batches.

    It is of all plants together, and answers as `Estimate` does.
    """

    def __init__(self, inputs: int):
        self._gram, self._batches = np.zeros((2 * inputs + 2,) * 2, complex), 0
        self._stood_for, self._powers = 0.0, np.zeros(inputs)
        self.error = math.inf  # of the inputs' joint effect, as a share
        self.scatter = 0.0  # how much a wave changes by itself, as a share of the usual one

    def add(self, before: Array, now: Array, stands_for: float) -> bool:
        """The waves [oscillators, 1 + inputs] of the signal and the stimulus, in two batches."""
        table = np.column_stack([before, now[:, 1:], now[:, 0]])
        table = table[np.isfinite(table).all(axis=1) & table[:, 1:-1].any(axis=1)]
        self._gram += table.conj().T @ table
        self._batches += len(table)
        self._stood_for += stands_for * len(table)
        sizes = np.sqrt(np.diag(self._gram).real)
        if not len(table) or self._batches < MIN_BATCHES or not sizes.all():
            return False
        gram = self._gram / np.outer(sizes, sizes)
        inverse = np.linalg.inv(gram[:-1, :-1] + 1e-9 * np.eye(len(gram) - 1))
        coefficients = inverse @ gram[:-1, -1]
        left = max(1 - (gram[-1, :-1] @ coefficients).real, 1e-12)
        chance = left / (self._batches - len(inverse))  # what one column explains by it
        explained = 1 - abs(gram[0, -1]) ** 2 - left - chance * (len(inverse) - 1)
        self.error = math.sqrt(chance / max(explained, chance) * self._batches / self._stood_for)
        self.scatter = math.sqrt(left)
        powers = (np.abs(coefficients) ** 2 + chance * np.diag(inverse).real) / sizes[:-1] ** 2
        self._powers = powers[1:].reshape(2, -1).sum(axis=0) * self._batches
        return True

    def effect(self, amplitudes: Array, hold: int, batch: float) -> float:
        """How much such a stimulus changes a wave, like `scatter`. Times are in samples."""
        return math.sqrt(self._powers @ amplitudes**2 * 4 * hold / batch)
