"""The mean waveform of each channel over the phase, and the cycle of windows that it makes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from controller.arrays import Array
from trainer.fourier import FourierSeries
from trainer.window.examples import Examples

MOST_HARMONICS = 96
FITTED_SAMPLES = 20_000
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


def fit_waveform(examples: Examples, random: np.random.Generator) -> Waveform:
    rows = np.flatnonzero(np.isfinite(examples.phases))
    rows = random.choice(rows, min(len(rows), FITTED_SAMPLES), replace=False)
    baseline = uniform_filter1d(examples.signal, 2 * round(examples.period), axis=0, output=float)
    values = examples.signal[rows] - baseline[rows]
    harmonics = int(np.clip(examples.period / 2 - 1, 1, MOST_HARMONICS))
    angles = np.outer(examples.phases[rows], np.arange(1, harmonics + 1))
    basis = np.hstack([np.cos(angles), -np.sin(angles)])
    ridge = 1e-3 * len(rows) * np.eye(2 * harmonics)  # for phases that the samples never visit
    real, imaginary = np.split(np.linalg.solve(basis.T @ basis + ridge, basis.T @ values), 2)
    waves = real + 1j * imaginary
    spread = values.std(axis=0)
    spread[spread == 0] = 1  # a channel that is constant while the rhythm lasts
    scale = np.maximum(np.sqrt(np.sum(np.abs(waves) ** 2, axis=0) / 2), FLAT * spread)
    return Waveform(
        FourierSeries(np.vstack([examples.signal[rows].mean(axis=0), waves])), scale, spread
    )
