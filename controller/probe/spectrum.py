"""The probe's search for a rhythm: the peak in the spectrum of what it has heard."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Array

PEAK, FLANK, BELOW = 1.12, 1.25, 3  # a peak's reach, where its flanks begin, and what it must top
MIN_CYCLES, SURE_CYCLES = 4, 20  # of any peak, and of one that is a rhythm on its own evidence
MIN_SAMPLES = 4  # in a cycle
HEIGHT, BEYOND_CHANCE = 2.0, 5  # over its higher flank: as a ratio, and in standard errors


class Peak(NamedTuple):
    scale: float  # the period in samples at which the power is greatest
    sure_period: float  # that of the strongest peak that stands out on both sides, or 0


def find_peak(signal: Array) -> Peak:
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
        return Peak(scale, 0.0)
    best = cycles[np.argmax(sure * peaks)]
    near = np.arange(int(best / PEAK), int(best * PEAK) + 1)
    return Peak(scale, count / float(np.average(near, weights=powers[near])))
