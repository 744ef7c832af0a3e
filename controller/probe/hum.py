"""Mains hum is steadier than any rhythm, and answers no stimulus. So the probe listens past it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Array

MAINS = (50, 60)  # Hz
TOLERANCE = 0.011  # of the frequency: grids keep within 1%, and a rig's clock adds a little
FITTED_CYCLES = 24  # of the mains: with fewer, a rhythm's harmonics leak into the fit
HARMONICS = np.array([1, 3, 5])  # the strong ones. The second could be a neuron's own rate
FAINT = 0.003  # of a signal's variance: less hum is ignored,
CLEAR = 0.01  # more than this is not just the rhythm leaking into the fit,
STRONG = 0.1  # and more than this could pass for the rhythm
MAX_PERIOD = 5000  # samples, so that a fit never holds up the loop for long


class Line(NamedTuple):
    period: float  # in samples
    share: float  # of the variance, in the signal where that is largest
    whole: bool  # whether there were enough samples to tell
    steady: bool


def mains_periods(dt: float) -> list[float]:
    """In samples, for a plant that is timed in seconds or in ms."""
    periods = [second / hertz / dt for second in (1, 1000) for hertz in MAINS]
    return [period for period in periods if 2 < period < MAX_PERIOD]


def fitted_samples(period: float) -> int:
    return math.ceil(FITTED_CYCLES * period)


@functools.lru_cache(maxsize=16)
def _fit(period: float, count: int) -> tuple[Array, Array]:
    """Waves [samples, terms], and what gives their sizes. The second half change along the way."""
    cycles = (np.arange(count) - (count - 1) / 2) / period
    waves = np.exp(math.tau * 1j * np.outer(cycles, HARMONICS[period > 2 * HARMONICS]))
    waves = np.hstack([waves, cycles[:, None] * waves])
    taper = np.hanning(count + 2)[1:-1]
    return waves, 2 * waves.T.conj() * taper / (taper @ np.abs(waves) ** 2)[:, None]


def _centred(signals: Array) -> Array:
    finite = np.isfinite(signals)
    signals = np.where(finite, signals, 0.0)
    return np.asarray(finite * (signals - signals.sum(axis=0) / np.maximum(finite.sum(axis=0), 1)))


def line_in(signals: Array, period: float) -> Line:
    """What the end of `signals` [samples, n] holds at that period."""
    signals = _centred(signals[-fitted_samples(period) :])
    sizes = _fit(period, len(signals))[1] @ signals
    shares = np.abs(sizes[0]) ** 2 / (2 * signals.var(axis=0) + 1e-300)
    size, change = sizes[[0, len(sizes) // 2], best := shares.argmax()]
    whole = len(signals) == fitted_samples(period)
    return Line(period, shares[best], whole, abs(change) < math.tau * TOLERANCE * abs(size))


def hum_in(lines: list[Line]) -> Line | None:
    """The strongest line that is hum."""
    hums = [line for line in lines if line.whole and line.steady and line.share > FAINT]
    return max(hums, key=lambda line: line.share, default=None)


def without_hum(signals: Array, period: float, count: int) -> Array:
    """The last `count` of `signals` [samples, n], less the hum fitted to each stretch."""
    cleaned, size = signals.astype(float), fitted_samples(period)
    waves, fit = _fit(period, size)
    for end in range(len(signals), len(signals) - count, -size):
        stretch = slice(max(end - size, 0), max(end, size))
        cleaned[stretch] = signals[stretch] - (waves @ (fit @ _centred(signals[stretch]))).real
    return cleaned[-count:]
