"""Which past samples a band's window holds, and the few features that it is reduced to."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.model.manifest import MAX_LAG
from trainer.causal.window.layout import VALUES_AT_ONCE, crowded, hats
from trainer.rhythm.band import MIN_WINDOW
from trainer.rhythm.passband import Passband

WINDOW = 4.0  # times the filter's ringing; older samples say nothing more
MAX_WINDOW = 25  # periods, however narrow the band
LOST_SHARE = 0.35  # of a short trial, at most, while its window fills
MAX_COLUMNS = 4096  # of a state: each costs the daemon time on every tick
# Lags that skip samples fold broadband noise into the band, so every sample is read up to the most.
MAX_LAGS = 1024
BINS = 64  # local means, crowded towards the present
MIN_BINS_A_PERIOD = 5  # in a long window
MIN_LAGS_A_BIN = 2  # however many channels there are
MAX_HELPERS = 4  # mixtures of the other channels


@dataclass(frozen=True)
class Layout:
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


def _bin_means(lags: Array, nodes: Array) -> Array:
    """[lags, bins]: a local mean about each node, where it has any lags."""
    shares = hats(lags, nodes) * np.gradient(lags.astype(float))[:, None]
    shares = shares[:, shares.any(axis=0)]
    return shares / shares.sum(axis=0)


def _mixing(analytic: Array, scale: Array) -> Array:
    """The helpers are the leading components of the other channels' bands."""
    others = analytic[:, 1:] / scale[1:]
    powers, axes = np.linalg.eigh((others.conj().T @ others).real / (2 * len(others)))
    kept = np.flatnonzero(powers > 1e-6)[::-1][:MAX_HELPERS]
    mixing = np.zeros((len(scale), 1 + len(kept)))
    mixing[0, 0], mixing[1:, 1:] = 1, axes[:, kept] / np.sqrt(powers[kept])
    return mixing / scale[:, None]


def layout_for(band: Passband, lengths: list[int], analytic: Array, scale: Array) -> Layout:
    """`analytic` is [samples, channels], and `scale` each channel's size in the band."""
    typical = np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf")
    wanted = np.clip(LOST_SHARE * typical, MIN_WINDOW * band.ringing, WINDOW * band.ringing)
    span = int(min(wanted, MAX_WINDOW * band.period, MAX_LAG))
    bins = max(BINS, math.ceil(MIN_BINS_A_PERIOD * span / band.period))
    count = np.clip(MAX_COLUMNS // len(scale), MIN_LAGS_A_BIN * bins, MAX_LAGS)
    lags = crowded(span, int(count))
    means = _bin_means(lags, crowded(span, bins))
    steps = np.diff(means[:, ::-1])
    return Layout(lags, steps, (lags @ means)[-2::-1], _mixing(analytic, scale))
