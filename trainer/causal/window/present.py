"""A model of the present sample alone, where that fixes the phase but nothing fixes Z."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from controller.arrays import Array
from controller.outliers import outlier_limit, soft_weights
from trainer.autoencoder import Standardize, StateStep, as_tensor
from trainer.causal.window.augmentation import TrainingSet
from trainer.causal.window.examples import FITTED_SAMPLES, WindowExamples, fit_series
from trainer.causal.window.reader import (
    CHECKED_WINDOWS,
    FULL,
    PhaseReader,
    TrainedReader,
    train_network,
)
from trainer.fourier import FourierSeries
from trainer.optimize import Tick

CYCLE_PHASES = np.linspace(0, math.tau, 256, endpoint=False)
NO_LAGS = np.zeros(1, dtype=int)
JITTER = 0.15  # standard deviations, typically: keeps the phase sane a little off the cycle
MIN_LIMIT = 0.8  # standard deviations from the cycle
LIMIT_MARGIN = 1.5  # over the distance within which nine samples in ten lie
ROUNDS = 5
OUTLYING = 3.0  # median residuals: beyond this a sample is still on its way to the cycle


def _fit_cycle(
    examples: WindowExamples, rows: Array, scale: Array, free_running: bool
) -> tuple[FourierSeries, WindowExamples, float]:
    """Alternate between the waveform and, if `free_running`, one frequency for all stretches.

    Returns the waveform, the examples with the phases that fit it, and the median residual.
    """
    phases, values = examples.phases, examples.signal[rows]
    stretch = np.cumsum(np.isnan(phases))
    sampled = np.unique(stretch[rows])
    stretch = np.searchsorted(sampled[:-1], stretch)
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
        weights = soft_weights(sizes, outlier_limit(sizes, OUTLYING, 1e-12))
        if free_running:
            tangents = series.derivative().at(phases[rows]) / scale
            leverage = weights * np.sum(tangents**2, axis=1) + 1e-300
            leads = weights * np.sum(residuals * tangents, axis=1) / leverage
            centred = times[rows] - means(times[rows], leverage)[own]
            faster = np.sum(leverage * leads * centred) / np.sum(leverage * centred**2)
            offsets, speed = offsets + means(leads - faster * times[rows], leverage), speed + faster
    return series, fitted, float(np.median(sizes))


def _steady_cycle(
    examples: WindowExamples, scale: Array, random: np.random.Generator
) -> tuple[FourierSeries, WindowExamples]:
    """With phases that rise at one constant rate if the data bears that out, else as they are."""
    rows = np.flatnonzero(np.isfinite(examples.phases))
    # Every stretch needs samples of its own, so a large dataset is cut short rather than thinned.
    rows = rows[: 10 * FITTED_SAMPLES]
    phases = np.where(np.arange(len(examples.phases)) <= rows[-1], examples.phases, np.nan)
    rows = random.choice(rows, min(len(rows), FITTED_SAMPLES // 2), replace=False)
    examples = replace(examples, phases=phases)
    fits = (_fit_cycle(examples, rows, scale, free) for free in (False, True))
    return min(fits, key=lambda fit: fit[2])[:2]


def present_parts(data: TrainingSet, tick: Tick) -> TrainedReader:
    random = data.random
    series, examples = _steady_cycle(data.examples, data.waveform.spread, random)
    on_cycle = series.at(CYCLE_PHASES)
    scale = np.maximum(on_cycle.std(axis=0), data.waveform.scale / 2)
    waveform = replace(data.waveform, series=series, scale=scale)
    data = replace(data, examples=examples, waveform=waveform)
    rows = data.rows(NO_LAGS, False, FULL.windows)
    # A channel that is almost still on the cycle may have moved a long way to get there.
    low, high = np.quantile(examples.signal[rows], [0.002, 0.998], axis=0)
    spread = np.maximum(scale, (high - low - np.ptp(on_cycle, axis=0)) / 2)
    standardize = Standardize(waveform.center, spread)

    states, phases = as_tensor(examples.signal[rows]), examples.phases[rows]
    # Only across the cycle: jitter along it would blur the phase.
    tangents = series.derivative().at(phases) / spread
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    jitter = JITTER * random.standard_normal(tangents.shape)
    jitter *= random.exponential(size=(len(rows), 1))
    jitter -= tangents * np.sum(jitter * tangents, axis=1, keepdims=True)
    network = train_network(data, standardize(states) + as_tensor(jitter), phases, FULL, tick)

    step = StateStep(standardize, network, on_cycle)
    with torch.no_grad():
        distances = step(states[:CHECKED_WINDOWS])[:, 2].clamp(min=0).sqrt().numpy()
    limit = max(MIN_LIMIT, LIMIT_MARGIN * float(np.quantile(distances, 0.9)))
    return TrainedReader(
        data, PhaseReader(NO_LAGS, standardize, nn.Identity(), network), step, limit
    )
