"""The mean waveform of each channel over the phase, and the cycle of windows that it makes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from controller.arrays import Array
from trainer.causal.window.examples import Examples
from trainer.fourier import FourierSeries

MAX_HARMONICS = 96
FITTED_SAMPLES = 20_000
CLEAR_POWER = 10  # times a harmonic's power by chance; one in 20,000 gets there
FLAT = 1e-3  # of a channel's spread: a waveform below this is no measure of its scale


@dataclass(frozen=True)
class Waveform:
    series: FourierSeries  # [harmonics + 1, channels]
    scale: Array  # [channels]: the standard deviation on the cycle
    spread: Array  # [channels]: the standard deviation about the baseline, noise and all

    @property
    def center(self) -> Array:
        return self.series.coefficients[0].real

    @property
    def reliability(self) -> Array:
        """The share of each channel's variance that repeats with the cycle."""
        return np.minimum(self.scale / self.spread, 1) ** 2

    def windows(self, lags: Array, period: float) -> FourierSeries:
        """The window on the cycle, as a function of its newest sample's phase."""
        harmonics = np.arange(self.series.harmonics + 1)
        delays = np.exp(-1j * math.tau / period * np.outer(harmonics, lags))
        coefficients = delays[:, :, None] * self.series.coefficients[:, None, :]
        return FourierSeries(coefficients.reshape(len(harmonics), -1))


def from_phase(coefficients: Array, origin: float) -> Array:
    """The same Fourier series [harmonics + 1, columns], with its phase zero at `origin`."""
    return np.asarray(coefficients * np.exp(1j * origin * np.arange(len(coefficients)))[:, None])


def fit_series(phases: Array, values: Array, period: float, weights: Array) -> FourierSeries:
    """Weighted least squares, with the harmonics that `period` samples a cycle resolve."""
    harmonics = int(np.clip(period / 2 - 1, 1, MAX_HARMONICS))
    angles = np.outer(phases, np.arange(1, harmonics + 1))
    root = np.sqrt(weights)[:, None]
    basis = root * np.hstack([np.ones_like(root), np.cos(angles), -np.sin(angles)])
    mean = values.mean(axis=0)
    ridge = 1e-5 * weights.sum() * np.eye(basis.shape[1])  # for phases that no sample visits
    solution = np.linalg.solve(basis.T @ basis + ridge, basis.T @ (root * (values - mean)))
    real, imaginary = np.split(solution[1:], 2)
    waves = real + 1j * imaginary
    # The harmonics above the last one that stands out from the scatter would only jag the tangent.
    scatter = np.mean((root * (values - mean) - basis @ solution) ** 2, axis=0) / weights.sum()
    clear = np.abs(waves) ** 2 > CLEAR_POWER * 4 * scatter
    clear[0] = True
    kept = np.logical_or.accumulate(clear[::-1], axis=0)[::-1]
    return FourierSeries(np.vstack([mean + solution[0], waves * kept]))


def fit_waveform(examples: Examples, random: np.random.Generator) -> Waveform:
    rows = np.flatnonzero(np.isfinite(examples.phases))
    rows = random.choice(rows, min(len(rows), FITTED_SAMPLES), replace=False)
    baseline = uniform_filter1d(examples.signal, 2 * round(examples.period), axis=0, output=float)
    values = examples.signal[rows] - baseline[rows] + baseline[rows].mean(axis=0)
    series = fit_series(examples.phases[rows], values, examples.period, np.ones(len(rows)))
    spread = values.std(axis=0)
    spread[np.ptp(examples.signal[rows], axis=0) == 0] = 1  # constant while the rhythm lasts
    scale = np.sqrt(np.sum(np.abs(series.coefficients[1:]) ** 2, axis=0) / 2)
    return Waveform(series, np.maximum(scale, FLAT * spread), spread)
