"""Altered copies of the examples, for the conditions that a short recording does not show.

One is a rate that has drifted. A neuron that slows keeps its spike and lengthens the wait for the
next, while other oscillators stretch evenly. Training sees both, with changes of waveform too.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.stats import median_abs_deviation

from controller.arrays import Array
from trainer.causal.window.examples import MeanWaveform, WindowExamples

RATES = (0.62, 1.6)  # of the recorded one. Real pacemakers wander from 0.72 to 1.42
VARIANTS = 1024
POINTS = 512  # of a cycle; a power of two
HARMONICS = 3  # of the random changes
FAST = 3.0  # times the waveform's median speed: such a part tends to keep its duration
FAST_BLUR = 0.02  # of a cycle, so that a spike's turning point counts as part of it
# These are standard deviations, for each unit of the log rate.
UNEVEN_STRETCH = 0.75  # of the log duration of each part of the cycle
PEAK_GAIN = 0.7  # of the log size of the waveform's peak
UNEVEN_GAIN = 0.55  # and of its other parts
BASELINE_BEND = 0.65  # in a channel's scale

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


def _entries(phases: Array) -> Array:
    return np.rint(phases * (POINTS / math.tau)).astype(int) & (POINTS - 1)


class Drifts:
    """Variants of the cycle, of which the first is the recorded one.

    A variant's phase rises evenly in time, and is the recorded phase at the sharpest landmark.
    The tables are [VARIANTS, POINTS]. Two hold what to add to one kind of phase to get the other.
    """

    def __init__(self, waveform: MeanWaveform, random: np.random.Generator):
        grid = np.linspace(0, math.tau, POINTS, endpoint=False)
        values = waveform.series.at(grid)
        self._rest = np.median(values, axis=0)
        heights = np.linalg.norm((values - self._rest) / waveform.spread, axis=1)
        speeds = np.linalg.norm(waveform.series.derivative().at(grid) / waveform.spread, axis=1)
        speeds = gaussian_filter1d(speeds, FAST_BLUR * POINTS, mode="wrap")
        slowness = 1 / (1 + (speeds / (FAST * np.median(speeds))) ** 2)

        log_rates = random.uniform(math.log(RATES[0]), math.log(RATES[1]), (VARIANTS, 1))
        log_rates[0] = 0

        def smooth_changes(size: float) -> Array:
            parts = random.standard_normal((VARIANTS, 2 * HARMONICS)).view(complex)
            waves = np.exp(1j * np.outer(np.arange(1, HARMONICS + 1), grid))
            return size * log_rates * (parts @ waves).real / math.sqrt(HARMONICS)

        shares = slowness ** random.uniform(0, 2, (VARIANTS, 1))  # at 0, the stretch is even
        shares /= shares.mean(axis=1, keepdims=True)
        durations = np.exp(shares * (smooth_changes(UNEVEN_STRETCH) - log_rates))
        elapsed = np.cumsum(durations, axis=1) - durations
        to_variant = math.tau * elapsed / durations.sum(axis=1, keepdims=True) - grid
        to_variant -= to_variant[:, [np.argmax(speeds)]]
        self._to_recorded = np.array(
            [np.interp(grid, grid + own, -own, period=math.tau) for own in to_variant]
        )

        peaks = (
            PEAK_GAIN * log_rates * random.standard_normal((VARIANTS, 1)) * heights / heights.max()
        )
        gains = np.exp(peaks + smooth_changes(UNEVEN_GAIN))
        self._gains = np.take_along_axis(gains, _entries(grid + self._to_recorded), axis=1)
        self._to_variant, self._bends = to_variant, smooth_changes(BASELINE_BEND)
        self._rates = np.exp(log_rates[:, 0])

    def warp(self, variants: Array, phases: Array, ages: Array) -> tuple[Array, Array]:
        """For windows that end at these recorded `phases`: each sample's phase in the variant, and
        its age in the recording. `ages` [windows, lags] are in radians at the recorded rate.
        """
        newest = phases + self._to_variant[variants, _entries(phases)]
        own = newest[:, None] - self._rates[variants, None] * ages
        recorded = own + self._to_recorded[variants[:, None], _entries(own)]
        return own, recorded[:, :1] - recorded

    def reshape(self, variants: Array, phases: Array, windows: Array, bend: Array) -> Array:
        """`windows` [windows, lags, channels] at the variants' `phases`, with their waveforms."""
        entries = variants[:, None] * POINTS + _entries(phases)
        gains, bends = self._gains.take(entries)[..., None], self._bends.take(entries)[..., None]
        return self._rest + gains * (windows - self._rest) + bends * bend


@dataclass(frozen=True)
class TrainingSet:
    """The examples, what is known of their rhythm, and where to compute."""

    examples: WindowExamples
    waveform: MeanWaveform
    variation: float  # of the cycle lengths
    random: np.random.Generator
    device: torch.device | str
    drifts: Drifts | None = None
    drifted_share: float = 0.5  # of the windows; the rest keep the recorded rate precise

    def rows(self, lags: Array, held_out: bool, count: int) -> Array:
        return self.random.choice(self.examples.rows(int(lags[-1]), held_out), count)


def distorted_windows(data: TrainingSet, rows: Array, lags: Array) -> tuple[Array, Array]:
    """Windows [rows, lags × channels] as they might have been, and the phase of each.

    They are faster, larger, tilted and noisier, and with drifts some are of another cycle.
    """
    examples, scale, drifts, random = data.examples, data.waveform.scale, data.drifts, data.random
    count, channels = len(rows), len(scale)
    # Most copies are mild, which keeps clean data precise, and a few are harsh.
    severity = np.minimum(random.exponential(size=(count, 1, 1)) ** 2 / 2, MAX_SEVERITY)
    change = np.hypot(SPEED_CHANGE * severity[:, 0], data.variation / 2)
    speeds = np.exp(change * random.standard_normal((count, 1)))
    ages, phases = lags * speeds, examples.phases[rows]
    if drifts:
        variants = random.integers(VARIANTS, size=count)
        variants *= random.random(count) < data.drifted_share
        step = math.tau / examples.period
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
    examples: WindowExamples, waveform: MeanWaveform, explained: float, random: np.random.Generator
) -> WindowExamples:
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
    return WindowExamples(
        np.concatenate(signals), np.concatenate(all_phases), flags, examples.period
    )
