"""A band's windows as a few features, with the analytic signal that hindsight gives each."""

import math
from dataclasses import dataclass, fields

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import resample_poly

from controller.arrays import Array
from controller.model.manifest import MAX_LAG
from trainer.causal.layout import VALUES_AT_ONCE, bin_shares, crowded
from trainer.rhythm.band import MIN_WINDOW
from trainer.rhythm.passband import Passband
from trainer.rhythm.signal import spread

WINDOW = 4.0  # times the filter's ringing; older samples say nothing more
MAX_WINDOW = 25  # periods, however narrow the band
LOST_SHARE = 0.35  # of a short trial, at most, while its window fills
MAX_COLUMNS = 4096  # of a state: each costs the daemon time on every tick
# Lags that skip samples fold broadband noise into the band, so none is skipped, up to this many.
MAX_LAGS = 1024
BINS = 64  # local means, crowded towards the present
MIN_BINS_A_PERIOD = 5  # in a long window
MIN_LAGS_A_BIN = 2  # however many channels there are
MAX_HELPERS = 4  # mixtures of the other channels

FOLDS = 10  # each is one part of the recording, in order
ENOUGH_SAMPLES = 1_000_000
ENOUGH_RINGINGS = (400, 4000)  # in lengths of the filter's ringing: the least and most of that
EXCERPT = 50  # in the same unit
ROWS_A_PERIOD = 16
MAX_ROWS = 16_000  # from the recording, and again from all its copies
# The copies are this many samples long for every 32 of the recording. They show a short recording's
# rhythm at frequencies that it did not happen to visit.
LENGTHS, ORIGINAL = (28, 30, 31, 33, 34, 36), 32
COPY_WEIGHT = 0.5
# At 1, a quiet spell's phase would count as much as a burst's, and at 0 hardly at all.
LEVELLING = 0.75
QUIET = 0.05  # of the median power: quieter windows are not magnified further


@dataclass(frozen=True)
class BandLayout:
    lags: Array
    pooling: Array  # [lags, features]: differences of local means, so blind to a constant
    ages: Array  # [features], in samples, oldest first
    mixing: Array  # [channels, sources]: the first channel, then mixtures of the others

    def features(self, sources: Array, rows: Array) -> Array:
        """[rows, sources × features], for the windows of `sources` that end at `rows`."""
        parts = np.array_split(rows, len(rows) * len(self.lags) // VALUES_AT_ONCE + 1)
        return np.block(
            [[own[part[:, None] - self.lags] @ self.pooling for own in sources.T] for part in parts]
        )


def _mixing(analytic: Array, scale: Array) -> Array:
    """The helpers are the leading components of the other channels' bands."""
    others = analytic[:, 1:] / scale[1:]
    powers, axes = np.linalg.eigh((others.conj().T @ others).real / (2 * len(others)))
    kept = np.flatnonzero(powers > 1e-6)[::-1][:MAX_HELPERS]
    mixing = np.zeros((len(scale), 1 + len(kept)))
    mixing[0, 0], mixing[1:, 1:] = 1, axes[:, kept] / np.sqrt(powers[kept])
    return mixing / scale[:, None]


def layout_for(band: Passband, lengths: list[int], analytic: Array, scale: Array) -> BandLayout:
    """`analytic` is [samples, channels], and `scale` each channel's size in the band."""
    typical = np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf")
    wanted = np.clip(LOST_SHARE * typical, MIN_WINDOW * band.ringing, WINDOW * band.ringing)
    span = int(min(wanted, MAX_WINDOW * band.period, MAX_LAG))
    bins = max(BINS, math.ceil(MIN_BINS_A_PERIOD * span / band.period))
    count = np.clip(MAX_COLUMNS // len(scale), MIN_LAGS_A_BIN * bins, MAX_LAGS)
    lags = crowded(span, int(count))
    shares = bin_shares(lags, bins)
    means = shares / shares.sum(axis=0)
    steps = np.diff(means[:, ::-1])
    return BandLayout(lags, steps, (lags @ means)[-2::-1], _mixing(analytic, scale))


@dataclass(frozen=True)
class BandExamples:
    features: Array  # [rows, features]
    targets: Array  # complex [rows], in units of the first channel's scale
    sizes: Array  # [rows]: the band's rms amplitude over the window
    first_fold: Array  # [rows]: the folds at either end of the samples that a row draws on
    last_fold: Array
    fold: Array  # [rows]: the fold of its present sample
    recorded: Array  # [rows]: False for a copy

    def __getitem__(self, rows: Array) -> "BandExamples":
        return BandExamples(*(getattr(self, each.name)[rows] for each in fields(self)))

    @property
    def weights(self) -> Array:
        """[rows], adding up to 1."""
        powers = self.sizes**2 + QUIET * np.median(self.sizes**2)
        weights = np.where(self.recorded, 1, COPY_WEIGHT) / powers**LEVELLING
        return weights / weights.sum()

    def apart_from(self, fold: int) -> Array:
        """The rows that share no sample with a fold's targets."""
        return (fold < self.first_fold) | (self.last_fold < fold)


def excerpts(stretches: list[Array], band: Passband) -> list[Array]:
    """No more of a long recording than training has a use for, from all over it."""
    enough = np.clip(ENOUGH_SAMPLES / band.ringing, *ENOUGH_RINGINGS) * band.ringing
    if (total := sum(map(len, stretches))) <= enough:
        return stretches
    size = EXCERPT * band.ringing
    parts = [part for x in stretches for part in np.array_split(x, max(len(x) // size, 1))]
    return [parts[k] for k in spread(len(parts), math.ceil(len(parts) * enough / total))]


def examples_of(
    stretches: list[Array], hums: list[Array], layout: BandLayout, band: Passband
) -> BandExamples:
    """`stretches` are [samples, channels]. The windows hold their `hums`, but no target does."""
    span = int(layout.lags[-1])
    kept = [k for k, x in enumerate(stretches) if len(x) > span + band.ringing]
    stretches, hums = [stretches[k] for k in kept], [hums[k] for k in kept]
    usable = np.array([len(x) - span - band.ringing for x in stretches])
    starts, block = np.cumsum(usable) - usable, usable.sum() / FOLDS
    step = max(band.period / ROWS_A_PERIOD, usable.sum() / MAX_ROWS, 1)
    copy_step = max(step, len(LENGTHS) * usable.sum() / MAX_ROWS)
    parts = []
    for x, hum, start, count in zip(stretches, hums, starts, usable, strict=True):
        sources, lines = (x - hum - x.mean(axis=0)) @ layout.mixing, hum @ layout.mixing
        for length in (ORIGINAL, *LENGTHS):
            recorded = length == ORIGINAL
            copy = resample_poly(sources, length, ORIGINAL, padtype="line")
            rows = np.arange(span, len(copy) - band.ringing, step if recorded else copy_step)
            rows = np.unique(rows.astype(int))
            analytic = band.analytic(copy[:, 0])
            powers = uniform_filter1d(np.abs(analytic) ** 2, span, origin=(span - 1) // 2)
            places = (rows + np.array([[-band.ringing], [band.ringing], [0]])) * ORIGINAL / length
            folds = ((start + (places - span).clip(0, count - 1)) // block).astype(int)
            features = layout.features(copy, rows)
            # The mains keep their rate in a copy, so that the filter need only be blind to that.
            if lines.any():
                features += layout.features(lines, span + (rows - span) % count)
            sizes = np.sqrt(np.abs(powers[rows]))
            parts.append((features, analytic[rows], sizes, *folds, np.full(len(rows), recorded)))
    return BandExamples(*map(np.concatenate, zip(*parts, strict=True)))
