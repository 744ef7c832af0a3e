"""A model of the present sample alone, where that fixes the phase but nothing fixes Z."""

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from trainer.autoencoder import Standardize, Step, as_tensor
from trainer.optimize import Tick
from trainer.window.assembly import CYCLE_PHASES, Parts
from trainer.window.clockwork import steady_cycle
from trainer.window.learning import CHECKED_WINDOWS, FULL, Lesson, PhaseReader, train_network

NO_LAGS = np.zeros(1, dtype=int)
JITTER = 0.15  # standard deviations, typically: keeps the phase sane a little off the cycle
LEAST_LIMIT = 0.8  # standard deviations from the cycle
LIMIT_MARGIN = 1.5  # over the distance within which nine samples in ten lie


def present_parts(lesson: Lesson, tick: Tick) -> Parts:
    random = lesson.random
    cycle = steady_cycle(lesson.examples, lesson.waveform.spread, random)
    on_cycle = cycle.series.at(CYCLE_PHASES)
    scale = np.maximum(on_cycle.std(axis=0), lesson.waveform.scale / 2)
    waveform = replace(lesson.waveform, series=cycle.series, scale=scale)
    lesson = replace(lesson, examples=cycle.examples, waveform=waveform)
    rows = lesson.rows(NO_LAGS, False, FULL.windows)
    # A channel that is almost still on the cycle may have moved a long way to get there.
    low, high = np.quantile(cycle.examples.signal[rows], [0.002, 0.998], axis=0)
    spread = np.maximum(scale, (high - low - np.ptp(on_cycle, axis=0)) / 2)
    standardize = Standardize(waveform.center, spread)

    states, phases = as_tensor(cycle.examples.signal[rows]), cycle.examples.phases[rows]
    # Only across the cycle: jitter along it would blur the phase.
    tangents = cycle.series.derivative().at(phases) / spread
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    jitter = (
        JITTER * random.standard_normal(tangents.shape) * random.exponential(size=(len(rows), 1))
    )
    jitter -= tangents * np.sum(jitter * tangents, axis=1, keepdims=True)
    network = train_network(lesson, standardize(states) + as_tensor(jitter), phases, FULL, tick)

    step = Step(standardize, network, on_cycle)
    with torch.no_grad():
        distances = step(states[:CHECKED_WINDOWS])[:, 2].clamp(min=0).sqrt().numpy()
    limit = max(LEAST_LIMIT, LIMIT_MARGIN * float(np.quantile(distances, 0.9)))
    return Parts(lesson, PhaseReader(NO_LAGS, standardize, nn.Identity(), network), step, limit)
