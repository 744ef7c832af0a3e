"""The cycle as it might be once its rate has drifted, which a recording at one rate does not show.

A neuron that slows keeps its spike and lengthens the wait for the next. Other oscillators stretch
evenly. Not knowing which this one does, training sees all of them, with changes of waveform too.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from controller.arrays import Array
from trainer.causal.window.waveform import Waveform

RATES = (0.62, 1.6)  # of the recorded one. Real pacemakers wander from 0.72 to 1.42
DRIFTED_SHARE = 0.5  # of the windows; the rest keep the recorded rate precise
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


def _entries(phases: Array) -> Array:
    return np.rint(phases * (POINTS / math.tau)).astype(int) & (POINTS - 1)


@dataclass(frozen=True)
class Drifts:
    """Variants of the cycle, of which the first is the recorded one.

    A variant's phase rises evenly in time, and is the recorded phase at the sharpest landmark.
    """

    rates: Array  # [variants]
    rest: Array  # [channels]: the level from which sizes are measured
    # These are [variants, POINTS].
    to_variant: Array  # what to add to a recorded phase
    to_recorded: Array  # what to add to the variant's phase
    gains: Array  # over the variant's phase
    bends: Array

    share: float = DRIFTED_SHARE

    def choose(self, count: int, random: np.random.Generator) -> Array:
        return random.integers(VARIANTS, size=count) * (random.random(count) < self.share)

    def warp(self, variants: Array, phases: Array, ages: Array) -> tuple[Array, Array]:
        """For windows that end at these recorded `phases`: each sample's phase in the variant, and
        its age in the recording. `ages` [windows, lags] are in radians at the recorded rate.
        """
        newest = phases + self.to_variant[variants, _entries(phases)]
        own = newest[:, None] - self.rates[variants, None] * ages
        recorded = own + self.to_recorded[variants[:, None], _entries(own)]
        return own, recorded[:, :1] - recorded

    def reshape(self, variants: Array, phases: Array, windows: Array, bend: Array) -> Array:
        """`windows` [windows, lags, channels] at the variants' `phases`, with their waveforms."""
        entries = variants[:, None] * POINTS + _entries(phases)
        gains, bends = self.gains.take(entries)[..., None], self.bends.take(entries)[..., None]
        return self.rest + gains * (windows - self.rest) + bends * bend


def drifts_of(waveform: Waveform, random: np.random.Generator) -> Drifts:
    grid = np.linspace(0, math.tau, POINTS, endpoint=False)
    values = waveform.series.at(grid)
    rest = np.median(values, axis=0)
    heights = np.linalg.norm((values - rest) / waveform.spread, axis=1)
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
    to_recorded = np.array(
        [np.interp(grid, grid + own, -own, period=math.tau) for own in to_variant]
    )

    peaks = PEAK_GAIN * log_rates * random.standard_normal((VARIANTS, 1)) * heights / heights.max()
    gains = np.exp(peaks + smooth_changes(UNEVEN_GAIN))
    gains = np.take_along_axis(gains, _entries(grid + to_recorded), axis=1)
    rates = np.exp(log_rates[:, 0])
    return Drifts(rates, rest, to_variant, to_recorded, gains, smooth_changes(BASELINE_BEND))
