"""Periods worth trying: the peaks of the autocorrelation, taken an octave at a time."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from controller.arrays import Array
from trainer.rhythm.signal import MIN_PERIOD, Signal, band_of

POINTS = 16  # to an octave's shortest period
SURVEY_PERIODS = 400
MIN_HEIGHT = 0.04  # narrow spikes at uneven intervals correlate hardly more than this
FAINTEST_POWER = 1e-3  # of a channel's variance


def autocorrelation(signal: Signal, scale: float, lags: int) -> tuple[Array, float]:
    """The correlation at lags of `scale / POINTS`, and the power, of the band around `scale`."""
    band = band_of(signal.excerpts(scale, SURVEY_PERIODS), scale / POINTS, 2 * scale, lags // 2 + 1)
    # A second pass takes out what the first leaves of a large, smooth wander.
    wander = uniform_filter1d(band.values, 2 * POINTS, axis=0)
    values = (band.values - wander) * band.real[:, None]
    energy = np.sum(values**2, axis=1, dtype=float)
    power = float(energy[band.real].mean())
    # Level the loudness, so that neither an artefact nor a silence has the last word.
    real = band.real.astype(float)
    local = uniform_filter1d(energy, 4 * POINTS) / uniform_filter1d(real, 4 * POINTS).clip(1e-3)
    level = values / np.sqrt(local.clip(0) + 0.1 * power + 1e-30)[:, None]
    size = fft.next_fast_len(len(real) + lags, real=True)
    products = fft.irfft(np.sum(np.abs(fft.rfft(level, size, axis=0)) ** 2, axis=1), size)[:lags]
    pairs = fft.irfft(np.abs(fft.rfft(real, size)) ** 2, size)[:lags]
    covariance = products / np.maximum(pairs, 0.2 * pairs[0])
    return covariance / (covariance[0] + 1e-30), power


def _octave(signal: Signal, scale: float) -> list[tuple[float, float]]:
    """The promise and the period of the best peaks from `scale` to twice that."""
    correlation, power = autocorrelation(signal, scale, 3 * POINTS)
    if power < FAINTEST_POWER:
        return []
    peaks, _ = find_peaks(correlation, height=MIN_HEIGHT, prominence=MIN_HEIGHT)
    peaks = peaks[(peaks >= POINTS - 1) & (peaks <= 2 * POINTS + 1)]
    periods = (peaks + peak_offsets(correlation, peaks)) * scale / POINTS
    promises = correlation[peaks] ** 2 * power / periods**signal.weighting
    return sorted(zip(promises, periods, strict=True))[-2:]


def peak_offsets(curve: Array, peaks: Array) -> Array:
    """How far beyond each peak's index the parabola through it and its neighbours is highest."""
    before, at, after = curve[peaks - 1], curve[peaks], curve[peaks + 1]
    return (0.5 * (after - before) / np.maximum(2 * at - before - after, 1e-12)).clip(-0.5, 0.5)


def candidate_periods(signal: Signal) -> list[float]:
    """Periods in samples, the most promising first."""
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
