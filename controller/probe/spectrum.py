"""The probe's search for a rhythm: the peak in the spectrum of what it has heard, and its waves.

A *wave* is a batch's complex amplitude at the rhythm's frequency. Its *purity* is the share of the
batch's variance that it holds.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Array

PEAK, FLANK, BELOW = 1.12, 1.25, 3  # a peak's reach, where its flanks begin, and what it must top
MIN_CYCLES, SURE_CYCLES = 4, 20  # of any peak, and of one that is a rhythm on its own evidence
MIN_SAMPLES = 4  # in a cycle
HEIGHT, BEYOND_CHANCE = 2.0, 5  # over its higher flank: as a ratio, and in standard errors

SPIKY = 1.0  # a field potential has less skewness, and a train of spikes more
SWELL = 1.5  # a rhythm that has shrunk by this factor, and grown by it again, waxes and wanes,
PURITY = 0.5  # if its wave then holds this share of the variance
DETUNINGS = (1, 0.8, 1.3)  # of the period, which a stimulus of one sign changes


class HeardPeak(NamedTuple):
    scale: float  # the period in samples at which the power is greatest
    sure_period: float  # that of the strongest peak that stands out on both sides, or 0


def find_peak(signal: Array) -> HeardPeak:
    count = len(signal)
    cycles = MIN_CYCLES * 1.03 ** np.arange(500)
    cycles = cycles[cycles * MIN_SAMPLES <= count]
    taper = np.minimum(8 * np.minimum(np.arange(count), np.arange(count)[::-1]) / count, 1)
    powers = np.abs(np.fft.rfft(taper * np.nan_to_num(signal - np.nanmean(signal)))) ** 2
    sums = np.append(0, np.cumsum(powers))

    def mean(low: float, high: float) -> Array:
        first, end = (low * cycles).astype(int), (high * cycles).astype(int) + 1
        return np.asarray((sums[end] - sums[first]) / (end - first))

    peaks = mean(1 / PEAK, PEAK)
    scale = count / cycles[np.argmax(peaks)]
    flanks = np.maximum(mean(1 / 2, 1 / FLANK), mean(FLANK, 2))
    error = np.sqrt((1 / (PEAK - 1 / PEAK) + 1 / (1 / FLANK - 1 / 2)) / cycles)
    sure = (cycles >= SURE_CYCLES) & (
        peaks > flanks * np.maximum(HEIGHT, np.exp(BEYOND_CHANCE * error))
    )
    # A harmonic makes more cycles than its rhythm, and would be sure first.
    sure &= peaks * (PEAK - 1 / PEAK) > mean(1 / (BELOW * PEAK), 1 / FLANK) / BELOW
    if not sure.any():
        return HeardPeak(scale, 0.0)
    best = cycles[np.argmax(sure * peaks)]
    near = np.arange(int(best / PEAK), int(best * PEAK) + 1)
    return HeardPeak(scale, count / float(np.average(near, weights=powers[near])))


def skewness(signal: Array) -> float:
    """NaN for a constant. Lost samples are left out."""
    centred = signal[np.isfinite(signal)].astype(float) - np.nanmean(signal)
    return float(np.mean(centred**3) / (centred.std() ** 3 or math.nan))


def is_smooth(signal: Array) -> bool:
    return abs(skewness(signal)) < SPIKY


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
        self._bottom = np.fmin(self._bottom, np.where(sizes * SWELL < self._top, sizes, np.nan))
        self._back |= pure[0] & (sizes > SWELL * self._bottom)
        return bool(self._back.mean() > 0.5)
