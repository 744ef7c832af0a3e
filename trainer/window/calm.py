"""Copies of a probed recording as it would have been under a weaker probe, or none.

A model that has seen only the probe takes every flicker of noise for a push. It is served under
far weaker currents, where that jitter would pass straight into the gap between oscillators.
"""

import math

import numpy as np
from scipy.stats import median_abs_deviation

from controller.arrays import Array
from trainer.window.examples import Examples
from trainer.window.waveform import Waveform

STRENGTHS = (0.0, 0.0, 0.0, 0.0, 0.3)  # of the probe, in each copy
MOST_COPIED = 400_000  # samples; a longer recording is cut here, original and all
TABLE_PHASES = np.linspace(0, math.tau, 2049)


def _white_noise(residuals: Array) -> Array:
    """Each channel's standard deviation. Third differences leave out what is smooth."""
    differences = np.diff(residuals, 3, axis=0) / math.sqrt(20)
    return median_abs_deviation(differences, scale="normal", nan_policy="omit")


def with_calm_copies(
    examples: Examples, waveform: Waveform, explained: float, random: np.random.Generator
) -> Examples:
    """`explained` is the share of the variance of cycle lengths that the probe accounts for."""
    table = waveform.series.at(TABLE_PHASES)

    def on_cycle(phases: Array) -> Array:
        return np.column_stack([np.interp(phases % math.tau, TABLE_PHASES, own) for own in table.T])

    end = np.searchsorted(np.cumsum(np.isfinite(examples.phases)), MOST_COPIED)
    signal, held_out = examples.signal[:end], examples.held_out[:end]
    phases = np.append(examples.phases[:end][:-1], np.nan)
    steady = math.tau * np.arange(len(phases)) / examples.period
    residuals = signal - on_cycle(phases)
    noise = _white_noise(residuals)
    signals, all_phases = [signal], [phases]
    for strength in STRENGTHS:
        kept = math.sqrt(1 - explained * (1 - strength**2))
        calm = steady + kept * (phases - steady)
        fresh = math.sqrt(1 - kept**2) * noise * random.standard_normal(signal.shape)
        copy = on_cycle(calm) + kept * residuals + fresh
        signals.append(np.where(np.isnan(copy), signal, copy))
        all_phases.append(np.where(held_out, np.nan, calm))
    flags = np.tile(held_out, len(signals))
    return Examples(np.concatenate(signals), np.concatenate(all_phases), flags, examples.period)
