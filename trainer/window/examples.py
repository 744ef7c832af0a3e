"""Windows with their phases, to learn from and to be tested on."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from controller.arrays import Array
from trainer.window.stacking import stack_windows

HELD_OUT_EVERY = 6  # blocks of cycles
BLOCKS = 24  # at least; more where the cycles are many
LONGEST_BLOCK = 12  # cycles
WINDOWS_AT_ONCE = 2048  # bounds the memory that unpooled windows take
# A few dozen cycles do not show all that the next ones will do, so copies of them are distorted.
# These are standard deviations at a severity of one.
SPEED_CHANGE = 0.015  # of the log speed, besides half of what the cycles themselves show
MOST_SEVERITY = 8
CHANNEL_GAIN = 0.08  # of each channel's log gain
WINDOW_GAIN = 0.2  # and of the whole window's
TILT = 0.2  # of a channel's scale, over one period
EXTRA_NOISE = 0.04  # of a channel's scale


@dataclass(frozen=True)
class Examples:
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


def examples_of(trajectories: list[Array], phases: list[Array], period: float) -> Examples:
    signal = np.concatenate([part for x in trajectories for part in (x, x[-1:])])
    joined = np.concatenate([part for own in phases for part in (own, [np.nan])])
    cycles = np.cumsum(np.isfinite(joined)) / period
    block = min(cycles[-1] / BLOCKS, LONGEST_BLOCK)
    block = max(block, min(cycles[-1] / HELD_OUT_EVERY, LONGEST_BLOCK / 3))
    held_out = (cycles / block).astype(int) % HELD_OUT_EVERY == HELD_OUT_EVERY // 2
    return Examples(signal, joined, held_out, period)


def chunks(rows: Array) -> list[Array]:
    return np.array_split(rows, math.ceil(len(rows) / WINDOWS_AT_ONCE))


def distorted_windows(
    examples: Examples,
    rows: Array,
    lags: Array,
    scale: Array,
    variation: float,
    random: np.random.Generator,
) -> Array:
    """Windows [rows, lags × channels] as they might have been: faster, larger, tilted, noisier."""
    count, channels = len(rows), len(scale)
    # Most copies are mild, which keeps clean data precise, and a few are harsh.
    severity = np.minimum(random.exponential(size=(count, 1, 1)) ** 2 / 2, MOST_SEVERITY)
    change = np.hypot(SPEED_CHANGE * severity[:, 0], variation / 2)
    speeds = np.exp(change * random.standard_normal((count, 1)))
    places = rows[:, None] - lags * speeds
    # A window that would reach back beyond its stretch of rhythm keeps its own speed.
    oldest = np.floor(places[:, -1]).astype(int)
    elapsed = examples.phases[rows] - examples.phases[oldest.clip(0)]
    beyond = (oldest < 0) | ~(elapsed > 0)
    places[beyond] = rows[beyond, None] - lags
    whole = places.astype(int)
    before, after = examples.signal[whole], examples.signal[whole + 1]
    windows = before + (places - whole)[..., None] * (after - before)

    mean = windows.mean(axis=1, keepdims=True)
    gains = CHANNEL_GAIN * random.standard_normal((count, 1, channels))
    gains += WINDOW_GAIN * random.standard_normal((count, 1, 1))
    tilts = TILT * random.standard_normal((count, 1, channels)) * (lags / examples.period)[:, None]
    noise = EXTRA_NOISE * random.standard_normal(windows.shape, dtype=np.float32)
    distorted = mean + np.exp(gains) * (windows - mean) + scale * severity * (tilts + noise)
    return distorted.reshape(count, -1)
