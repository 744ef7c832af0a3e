"""Altered copies of the examples, for the conditions that a short recording does not show."""

import math

import numpy as np
from scipy.stats import median_abs_deviation

from controller.arrays import Array
from trainer.causal.window.drift import Drifts
from trainer.causal.window.examples import Examples
from trainer.causal.window.waveform import Waveform

# A few dozen cycles do not show all that the next ones will do, so copies of them are distorted.
# These are standard deviations at a severity of one.
SPEED_CHANGE = 0.015  # of the log speed, besides half of what the cycles themselves show
MAX_SEVERITY = 8
CHANNEL_GAIN = 0.08  # of each channel's log gain
WINDOW_GAIN = 0.2  # and of the whole window's
TILT = 0.2  # of a channel's scale, over one period
EXTRA_NOISE = 0.04  # of a channel's scale

PROBE_STRENGTHS = (0.0, 0.0, 0.0, 0.0, 0.3)  # in each copy, as a share of the real one
MAX_COPIED = 400_000  # samples; a longer recording is cut here, original and all
TABLE_PHASES = np.linspace(0, math.tau, 2049)


def distorted_windows(
    examples: Examples,
    rows: Array,
    lags: Array,
    scale: Array,
    variation: float,
    drifts: Drifts | None,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """Windows [rows, lags × channels] as they might have been, and the phase of each.

    They are faster, larger, tilted and noisier, and with `drifts` some are of another cycle.
    """
    count, channels = len(rows), len(scale)
    # Most copies are mild, which keeps clean data precise, and a few are harsh.
    severity = np.minimum(random.exponential(size=(count, 1, 1)) ** 2 / 2, MAX_SEVERITY)
    change = np.hypot(SPEED_CHANGE * severity[:, 0], variation / 2)
    speeds = np.exp(change * random.standard_normal((count, 1)))
    ages, phases = lags * speeds, examples.phases[rows]
    if drifts:
        variants, step = drifts.choose(count, random), math.tau / examples.period
        drifted, turns = drifts.warp(variants, phases, step * ages)
        ages = turns.clip(0) / step
    places = rows[:, None] - ages
    # A window that would reach back beyond its stretch of rhythm keeps its own speed.
    oldest = np.floor(places[:, -1]).astype(int)
    elapsed = phases - examples.phases[oldest.clip(0)]
    beyond = (oldest < 0) | ~(elapsed > 0)
    places[beyond] = rows[beyond, None] - lags
    whole = places.astype(int)
    before, after = examples.signal[whole], examples.signal[whole + 1]
    windows = before + (places - whole)[..., None] * (after - before)
    if drifts:
        bend = scale * random.standard_normal((count, 1, channels))
        windows = drifts.reshape(variants * ~beyond, drifted, windows, bend)
        phases = np.where(beyond, phases, drifted[:, 0])

    mean = windows.mean(axis=1, keepdims=True)
    gains = CHANNEL_GAIN * random.standard_normal((count, 1, channels))
    gains += WINDOW_GAIN * random.standard_normal((count, 1, 1))
    tilts = TILT * random.standard_normal((count, 1, channels)) * (lags / examples.period)[:, None]
    noise = EXTRA_NOISE * random.standard_normal(windows.shape, dtype=np.float32)
    distorted = mean + np.exp(gains) * (windows - mean) + scale * severity * (tilts + noise)
    return distorted.reshape(count, -1), phases


def _white_noise(residuals: Array) -> Array:
    """Each channel's standard deviation. Third differences leave out what is smooth."""
    differences = np.diff(residuals, 3, axis=0) / math.sqrt(20)
    return median_abs_deviation(differences, scale="normal", nan_policy="omit")


def with_weaker_probes(
    examples: Examples, waveform: Waveform, explained: float, random: np.random.Generator
) -> Examples:
    """Add copies of a probed recording as it would have been under a weaker probe, or none.

    A model that has seen only the probe takes noise for a push. It is served under far weaker
    stimuli, where that jitter would pass straight into the gap between oscillators.
    `explained` is the share of the variance of cycle lengths that the probe accounts for.
    """
    table = waveform.series.at(TABLE_PHASES)

    def on_cycle(phases: Array) -> Array:
        return np.column_stack([np.interp(phases % math.tau, TABLE_PHASES, own) for own in table.T])

    end = np.searchsorted(np.cumsum(np.isfinite(examples.phases)), MAX_COPIED)
    signal, held_out = examples.signal[:end], examples.held_out[:end]
    phases = np.append(examples.phases[:end][:-1], np.nan)
    steady = math.tau * np.arange(len(phases)) / examples.period
    residuals = signal - on_cycle(phases)
    noise = _white_noise(residuals)
    signals, all_phases = [signal], [phases]
    for strength in PROBE_STRENGTHS:
        kept = math.sqrt(1 - explained * (1 - strength**2))
        weaker = steady + kept * (phases - steady)
        fresh = math.sqrt(1 - kept**2) * noise * random.standard_normal(signal.shape)
        copy = on_cycle(weaker) + kept * residuals + fresh
        signals.append(np.where(np.isnan(copy), signal, copy))
        all_phases.append(np.where(held_out, np.nan, weaker))
    flags = np.tile(held_out, len(signals))
    return Examples(np.concatenate(signals), np.concatenate(all_phases), flags, examples.period)
