"""Windows with their phases, to learn from and to be tested on, and their mean waveform."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from controller.arrays import Array
from trainer.causal.layout import stack_windows
from trainer.fourier import FourierSeries

HELD_OUT_EVERY = 6  # blocks of cycles
BLOCKS = 24  # at least; more where the cycles are many
MAX_BLOCK_CYCLES = 12
WINDOWS_AT_ONCE = 2048  # bounds the memory that unpooled windows take

MAX_HARMONICS = 96
FITTED_SAMPLES = 20_000
CLEAR_POWER = 10  # times a harmonic's power by chance; one in 20,000 gets there
FLAT = 1e-3  # of a channel's spread: a waveform below this is no measure of its scale


@dataclass(frozen=True)
class WindowExamples:
    """Trajectories end to end, with a NaN phase between them so that no window crosses a join."""

    signal: Array  # [samples, channels], in the data's own units
    phases: Array  # [samples]
    held_out: Array  # [samples]
    period: float  # in samples

    def rows(self, span: int, held_out: bool) -> Array:
        """The samples that end a window of `span` which lies wholly in the rhythm."""
        # Held-out windows may look back on samples that were trained on, but not the reverse.
        usable = np.isfinite(self.phases) & (held_out | ~self.held_out)
        whole = minimum_filter1d(usable, span + 1, mode="constant", origin=span // 2)
        return np.flatnonzero(whole & (self.held_out == held_out))

    def windows(self, rows: Array, lags: Array) -> Array:
        return stack_windows(self.signal, lags.tolist(), rows)


def examples_of(trajectories: list[Array], phases: list[Array], period: float) -> WindowExamples:
    signal = np.concatenate([part for x in trajectories for part in (x, x[-1:])])
    joined = np.concatenate([part for own in phases for part in (own, [np.nan])])
    cycles = np.cumsum(np.isfinite(joined)) / period
    block = min(cycles[-1] / BLOCKS, MAX_BLOCK_CYCLES)
    block = max(block, min(cycles[-1] / HELD_OUT_EVERY, MAX_BLOCK_CYCLES / 3))
    held_out = (cycles / block).astype(int) % HELD_OUT_EVERY == HELD_OUT_EVERY // 2
    return WindowExamples(signal, joined, held_out, period)


def chunks(rows: Array) -> list[Array]:
    return np.array_split(rows, math.ceil(len(rows) / WINDOWS_AT_ONCE))


@dataclass(frozen=True)
class MeanWaveform:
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


def fit_waveform(examples: WindowExamples, random: np.random.Generator) -> MeanWaveform:
    rows = np.flatnonzero(np.isfinite(examples.phases))
    rows = random.choice(rows, min(len(rows), FITTED_SAMPLES), replace=False)
    baseline = uniform_filter1d(examples.signal, 2 * round(examples.period), axis=0, output=float)
    values = examples.signal[rows] - baseline[rows] + baseline[rows].mean(axis=0)
    series = fit_series(examples.phases[rows], values, examples.period, np.ones(len(rows)))
    spread = values.std(axis=0)
    spread[np.ptp(examples.signal[rows], axis=0) == 0] = 1  # constant while the rhythm lasts
    scale = np.sqrt(np.sum(np.abs(series.coefficients[1:]) ** 2, axis=0) / 2)
    return MeanWaveform(series, np.maximum(scale, FLAT * spread), spread)
