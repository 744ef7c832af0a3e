"""Periods worth trying: the peaks of the autocorrelation, taken an octave at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from controller.arrays import Array
from trainer.rhythm.tape import Tape, strip_of

SHORTEST_PERIOD = 4.0  # samples
POINTS = 16  # to an octave's shortest period
SURVEY_PERIODS = 400
LEAST_HEIGHT = 0.04  # narrow spikes at uneven intervals correlate hardly more than this
# Power counts for more at a higher frequency: enough for a pulse to outweigh a larger baseline
# wander, and too little for a faint ripple to outweigh the rhythm that it rides on.
FREQUENCY_WEIGHT = 1.5
FAINTEST_POWER = 1e-3  # of a channel's variance
MOST_CANDIDATES = 7


@dataclass(frozen=True)
class Candidate:
    period: float  # in samples
    promise: float


def autocorrelation(tape: Tape, scale: float, lags: int) -> tuple[Array, float]:
    """The correlation at lags of `scale / POINTS`, and the power, of the band around `scale`."""
    strip = strip_of(tape.excerpts(scale, SURVEY_PERIODS), scale / POINTS, 2 * scale, lags // 2 + 1)
    # A second pass takes out what the first leaves of a large, smooth wander.
    values = (strip.values - uniform_filter1d(strip.values, 2 * POINTS, axis=0)) * strip.real[
        :, None
    ]
    energy = np.sum(values**2, axis=1, dtype=float)
    power = float(energy[strip.real].mean())
    # Level the loudness, so that neither an artefact nor a silence has the last word.
    real = strip.real.astype(float)
    local = uniform_filter1d(energy, 4 * POINTS) / uniform_filter1d(real, 4 * POINTS).clip(1e-3)
    level = values / np.sqrt(local.clip(0) + 0.1 * power + 1e-30)[:, None]
    size = fft.next_fast_len(len(real) + lags, real=True)
    products = fft.irfft(np.sum(np.abs(fft.rfft(level, size, axis=0)) ** 2, axis=1), size)[:lags]
    pairs = fft.irfft(np.abs(fft.rfft(real, size)) ** 2, size)[:lags]
    covariance = products / np.maximum(pairs, 0.2 * pairs[0])
    return covariance / (covariance[0] + 1e-30), power


def _octave(tape: Tape, scale: float) -> list[Candidate]:
    correlation, power = autocorrelation(tape, scale, 3 * POINTS)
    if power < FAINTEST_POWER:
        return []
    peaks, _ = find_peaks(correlation, height=LEAST_HEIGHT, prominence=LEAST_HEIGHT)
    peaks = peaks[(peaks >= POINTS - 1) & (peaks <= 2 * POINTS + 1)]
    periods = (peaks + peak_offsets(correlation, peaks)) * scale / POINTS
    promises = correlation[peaks] ** 2 * power / periods**FREQUENCY_WEIGHT
    return [Candidate(periods[k], promises[k]) for k in np.argsort(-promises)[:2]]


def peak_offsets(curve: Array, peaks: Array) -> Array:
    """How far beyond each peak's index the parabola through it and its neighbours is highest."""
    before, at, after = curve[peaks - 1], curve[peaks], curve[peaks + 1]
    return (0.5 * (after - before) / np.maximum(2 * at - before - after, 1e-12)).clip(-0.5, 0.5)


def candidate_periods(tape: Tape) -> list[float]:
    """Periods in samples, the most promising first."""
    found: list[Candidate] = []
    scale = SHORTEST_PERIOD
    while (long_enough := tape.lengths >= 2 * scale).any():
        found += _octave(tape.only(long_enough), scale)
        scale *= 2
    periods: list[float] = []
    for candidate in sorted(found, key=lambda candidate: -candidate.promise):
        if all(abs(np.log(candidate.period / period)) > 0.1 for period in periods):
            periods.append(float(candidate.period))
    return periods[:MOST_CANDIDATES]
