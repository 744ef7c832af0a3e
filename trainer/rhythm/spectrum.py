"""Where a signal has power: the periods worth trying, and whether a band holds a peak.

The periods are the peaks of the autocorrelation, taken an octave at a time. A band's peak must
stand above a power law with a knee, fitted beneath the peaks (Donoghue and others, 2020).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, stats
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks, periodogram

from controller.arrays import Array
from trainer.rhythm.blocks import MAX_BLOCK
from trainer.rhythm.passband import Passband
from trainer.rhythm.signal import MIN_PERIOD, Signal, band_of

POINTS = 16  # to an octave's shortest period
SURVEY_PERIODS = 400
MIN_CORRELATION = 0.04  # narrow spikes at uneven intervals correlate hardly more than this
FAINTEST_POWER = 1e-3  # of a channel's variance
SEGMENT_PERIODS = 10  # so that a peak is placed to a tenth of its frequency
FLANK = 2.5  # the background is fitted this many times further down and up
MIN_HEIGHT = 1.6  # over the background: a sharp knee makes up to 1.4
KNEES = 4  # the frequencies tried, below which the background is flat
CHANCE = 1e-4  # that noise stands as high as a peak must, at any one frequency
MAX_SEGMENTS = 1000
MAX_SLOPE = 3  # the exponent of a background: a steeper fall is a peak's skirt, or a filter's


def autocorrelation(signal: Signal, scale: float, lags: int) -> tuple[Array, float]:
    """The correlation at lags of `scale / POINTS`, and the power, of the band around `scale`."""
    band = band_of(signal.excerpts(scale, SURVEY_PERIODS), scale / POINTS, 2 * scale, lags // 2 + 1)
    # A second pass takes out what the first leaves of a large, smooth wander.
    wander = uniform_filter1d(band.values, 2 * POINTS, axis=0)
    values = (band.values - wander) * band.real[:, None]
    energy = np.sum(values**2, axis=1, dtype=float)
    power = float(energy[band.real].mean())
    # Level the loudness, so that neither an artefact nor a silence dominates.
    real = band.real.astype(float)
    local = uniform_filter1d(energy, 4 * POINTS) / uniform_filter1d(real, 4 * POINTS).clip(1e-3)
    level = values / np.sqrt(local.clip(0) + 0.1 * power + 1e-30)[:, None]
    size = fft.next_fast_len(len(real) + lags, real=True)
    products = fft.irfft(np.sum(np.abs(fft.rfft(level, size, axis=0)) ** 2, axis=1), size)[:lags]
    pairs = fft.irfft(np.abs(fft.rfft(real, size)) ** 2, size)[:lags]
    covariance = products / np.maximum(pairs, 0.2 * pairs[0])
    return covariance / (covariance[0] + 1e-30), power


def _octave(signal: Signal, scale: float) -> list[tuple[float, float]]:
    """The score and the period of the best peaks from `scale` to twice that."""
    correlation, power = autocorrelation(signal, scale, 3 * POINTS)
    if power < FAINTEST_POWER:
        return []
    peaks, _ = find_peaks(correlation, height=MIN_CORRELATION, prominence=MIN_CORRELATION)
    peaks = peaks[(peaks >= POINTS - 1) & (peaks <= 2 * POINTS + 1)]
    periods = (peaks + peak_offsets(correlation, peaks)) * scale / POINTS
    scores = correlation[peaks] ** 2 * power / periods**signal.weighting
    return sorted(zip(scores, periods, strict=True))[-2:]


def peak_offsets(curve: Array, peaks: Array) -> Array:
    """How far beyond each peak's index the parabola through it and its neighbours is highest."""
    before, at, after = curve[peaks - 1], curve[peaks], curve[peaks + 1]
    return (0.5 * (after - before) / np.maximum(2 * at - before - after, 1e-12)).clip(-0.5, 0.5)


def candidate_periods(signal: Signal) -> list[float]:
    """Periods in samples, the best first."""
    found, scale = [], MIN_PERIOD
    while scale < signal.longest and (long_enough := signal.lengths >= 2 * scale).any():
        found += _octave(signal.only(long_enough), scale) if 2 * scale > signal.shortest else []
        scale *= 2
    periods: list[float] = []
    for _, period in sorted(found, reverse=True):
        allowed = 0.9 * signal.shortest < period < signal.longest
        if allowed and all(abs(np.log(period / p)) > 0.1 for p in periods):
            periods.append(float(period))
    return periods


@dataclass(frozen=True)
class BandPeak:
    frequency: float  # cycles a sample
    height: float  # its power over the background's


def _spectrum(stretches: list[Array], size: int) -> tuple[Array, Array, float]:
    """Welch's frequencies and power, and how many independent segments that is worth."""
    segments = [
        x[start : start + size, 0]
        for x in stretches
        for start in range(0, len(x) - size + 1, max(size // 2, 1))
    ]
    segments = segments[:: len(segments) // min(MAX_SEGMENTS, 8 * MAX_BLOCK // size + 1) + 1]
    frequencies, power = periodogram(np.array(segments, float), window="hann", detrend="linear")
    return frequencies, power.mean(axis=0) + 1e-300, max(0.9 * len(segments), 1)


def _line_beneath(places: Array, levels: Array, octaves: Array, scatter: float) -> Array:
    """Points well above the line count for less, so that peaks do not lift it."""
    weights = octaves
    for _ in range(6):
        line = np.polyval(np.polyfit(places, levels, 1, w=np.sqrt(weights)), places)
        weights = octaves / (1 + (np.maximum(levels - line, 0) / scatter) ** 2)
    return line


def _background(frequencies: Array, power: Array, scatter: float) -> Array:
    levels, octaves = np.log(power), 1 / frequencies  # weights that are alike for each octave
    knees = [0, *np.geomspace(frequencies[0], frequencies[-1], KNEES + 2)[1:-1]]
    lines = [
        _line_beneath(np.log(knee**2 + frequencies**2), levels, octaves, scatter) for knee in knees
    ]
    return np.exp(min(lines, key=lambda line: octaves @ np.log1p(((levels - line) / scatter) ** 2)))


def _above_filter(frequencies: Array, power: Array, above: Array, scatter: float) -> Array | float:
    """The power law `above` the band, if a high-pass filter has cut what lies below it, or else 0.

    Such a filter's corner makes a hump in any background, but none that stands over this law.
    """
    if above.sum() < 4 or power[0] > np.median(power[above]):
        return 0.0
    places = np.log(frequencies)
    line = _line_beneath(places, np.log(power), above / frequencies, scatter)
    return np.exp(line) if line[0] - line[-1] < MAX_SLOPE * np.ptp(places) else 0.0


def peak_in(stretches: list[Array], band: Passband) -> BandPeak | None:
    """The band's highest peak, if chance does not explain it. `stretches` are [samples, 1]."""
    wanted = max(SEGMENT_PERIODS * band.period, 2 * band.ringing)
    size = int(min(wanted, np.median([len(x) for x in stretches])))
    frequencies, power, count = _spectrum(stretches, size)
    lowest, highest = max(band.low / FLANK, 1.5 / size), min(band.high * FLANK, 0.5 - 0.5 / size)
    near = (lowest <= frequencies) & (frequencies <= highest)
    if near.sum() < 4:
        return None
    frequencies, power = frequencies[near], power[near]
    scatter = 2 * max(count**-0.5, 0.15)
    uncut = _above_filter(frequencies, power, frequencies > band.high, scatter)
    heights = power / np.maximum(_background(frequencies, power, scatter), uncut)
    least = max(MIN_HEIGHT, stats.gamma.isf(CHANCE, count) / count)
    # A ripple on the skirt of a rhythm outside the band is high, but not prominent.
    tops = find_peaks(np.log(heights), math.log(least), prominence=math.log(least) / 2)[0]
    tops = tops[
        np.abs(frequencies[tops] - frequencies[tops].clip(band.low, band.high)) < 0.5 / size
    ]
    if not len(tops):
        return None
    top = tops[np.argmax(heights[tops])]
    return BandPeak(
        float(frequencies[top] + peak_offsets(np.log(heights), top) / size), float(heights[top])
    )
