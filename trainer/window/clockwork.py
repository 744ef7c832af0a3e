"""The exact cycle and frequency of an oscillator that nothing disturbs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from trainer.fourier import FourierSeries
from trainer.window.examples import Examples
from trainer.window.waveform import FITTED_SAMPLES, fit_series

ROUNDS = 5
OUTLYING = 3.0  # median residuals: beyond this a sample is still on its way to the cycle


@dataclass(frozen=True)
class SteadyCycle:
    series: FourierSeries  # in the data's own units
    examples: Examples  # with the phases and period that fit it best
    misfit: float  # the median residual, in standard deviations


def _fit(examples: Examples, rows: Array, scale: Array, free_running: bool) -> SteadyCycle:
    """Alternate between the waveform and, if `free_running`, one frequency for all stretches."""
    phases, values = examples.phases, examples.signal[rows]
    stretch = np.cumsum(np.isnan(phases))
    stretch = np.searchsorted(np.unique(stretch[rows]), stretch).clip(
        max=len(set(stretch[rows])) - 1
    )
    own, speed, weights = stretch[rows], math.tau / examples.period, np.ones(len(rows))

    def means(of: Array, by: Array) -> Array:
        return np.bincount(own, of * by) / (np.bincount(own, by) + 1e-300)

    times = np.arange(len(phases)) - means(rows, weights)[stretch]
    offsets = means(phases[rows], weights)
    for _ in range(ROUNDS):
        if free_running:
            phases = np.where(np.isnan(phases), np.nan, offsets[stretch] + speed * times)
        series = fit_series(phases[rows], values, examples.period, weights)
        residuals = (values - series.at(phases[rows])) / scale
        sizes = np.linalg.norm(residuals, axis=1)
        fitted = replace(examples, phases=phases, period=math.tau / speed)
        weights = 1 / (1 + (sizes / (OUTLYING * np.median(sizes) + 1e-12)) ** 2)
        if free_running:
            tangents = series.derivative().at(phases[rows]) / scale
            say = weights * np.sum(tangents**2, axis=1) + 1e-300
            leads = weights * np.sum(residuals * tangents, axis=1) / say
            centred = times[rows] - means(times[rows], say)[own]
            faster = np.sum(say * leads * centred) / np.sum(say * centred**2)
            offsets, speed = offsets + means(leads - faster * times[rows], say), speed + faster
    return SteadyCycle(series, fitted, float(np.median(sizes)))


def steady_cycle(examples: Examples, scale: Array, random: np.random.Generator) -> SteadyCycle:
    """With phases that rise at one constant rate if the data bears that out, else as they are."""
    rows = np.flatnonzero(np.isfinite(examples.phases))
    # Every stretch needs samples of its own, so a large dataset is cut short rather than thinned.
    rows = rows[: 10 * FITTED_SAMPLES]
    phases = np.where(np.arange(len(examples.phases)) <= rows[-1], examples.phases, np.nan)
    rows = random.choice(rows, min(len(rows), FITTED_SAMPLES // 2), replace=False)
    fits = (_fit(replace(examples, phases=phases), rows, scale, free) for free in (False, True))
    return min(fits, key=lambda fit: fit.misfit)
