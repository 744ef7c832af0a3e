"""Count cycles without a model, by swings from the bottom of a channel's range to its top.

The spectrum says at what scale to look. If the swings there are regular, they are the cycles. If
not, a sure peak is a rhythm that waxes and wanes. This is cheap enough for the control loop. It
sets the probe's defaults and shows its progress; training finds the cycles again, with care.
"""

import math

import numpy as np
from scipy.special import chdtri

from controller.arrays import Array, mean_angle
from controller.probe.spectrum import MIN_CYCLES, PURITY, Swells, find_peak, is_smooth, purities

LOW, HIGH = 0.35, 0.65  # of the range: far enough apart that noise does not cross both
HEARD_CYCLES = 3  # so many intervals must agree,
AGREEMENT = 0.2  # to within this share of their mean
MIN_SAMPLES = 10  # in a cycle; anything shorter is noise
FADED = 0.25  # of its first range: an oscillation this small has stopped,
FLAT = 0.01  # and one that waxes and wanes, at this
COUNTED_PERIODS = 2  # cycles are counted in batches this long
# A batch is unclear if its purity has fallen by this factor, and lost if it is as much rougher too.
CHANGED = 4
# A burst, or a second hump, crosses some levels more often than others, until it is smoothed.
OTHER_LEVELS = ((0.15, 0.4), (0.55, 0.8))
# Smoothing makes waves of noise too, so there cycles must agree closely, in length and in shape.
SMOOTHED_AGREEMENT, SMOOTHED_LIKENESS = 0.08, 0.9
SURE = 0.995  # of the bound on the cycles' own scatter
KEPT = 0.2  # of the variance, at least, after smoothing


def _rises(signals: Array, was_high: Array, low: float, high: float) -> tuple[Array, Array]:
    """Where each column of [samples, n] goes from low to high, and whether it ends high."""
    bottom, ranges = np.fmin.reduce(signals), _ranges(signals)
    above, below = signals > bottom + high * ranges, signals < bottom + low * ranges
    decided = np.vstack([np.ones_like(was_high), above | below])
    latest = np.maximum.accumulate(decided * np.arange(len(decided))[:, None])
    is_high = np.take_along_axis(np.vstack([was_high, above]), latest, axis=0)
    return is_high[1:] & ~is_high[:-1], is_high[-1]


def _starts(signal: Array, levels: tuple[float, float] = (LOW, HIGH)) -> Array:
    return np.flatnonzero(_rises(signal[:, None], np.array([True]), *levels)[0])


def _timed(signals: Array, rising: Array) -> Array:
    """[samples, n]: by what part of a step a cycle began before each sample, or NaN."""
    samples, owners = np.nonzero(rising)
    after, before = signals[samples, owners], signals[np.maximum(samples - 1, 0), owners]
    level = (np.fmin.reduce(signals) + HIGH * _ranges(signals))[owners]
    earlier = np.full(rising.shape, np.nan)
    earlier[rising] = np.where(after > before, (after - level) / (after - before), 0.5)
    return earlier


def _smoothed(signals: Array, width: int) -> Array:
    """The mean of each `width` samples in a row, so `width` − 1 fewer. Lost ones are left out."""
    if width == 1:
        return signals
    known = np.isfinite(signals)
    sums = np.cumsum([np.where(known, signals, 0), known], axis=1, dtype=float)
    sums[:, width:] -= sums[:, :-width].copy()
    return np.asarray(sums[0, width - 1 :] / sums[1, width - 1 :])


def _likeness(signal: Array, period: float) -> float:
    """Of a signal to itself, a period later."""
    centred, lag = np.nan_to_num(signal - np.nanmean(signal)), round(period)
    return float(np.mean(centred[lag:] * centred[:-lag]) / np.mean(centred**2))


def _period(signal: Array) -> float:
    """In samples, or 0 if the swings are few or irregular."""
    intervals = np.diff(_starts(signal))
    if len(intervals) < HEARD_CYCLES or intervals.min() < MIN_SAMPLES:
        return 0.0
    if intervals.std() >= AGREEMENT * (period := float(intervals.mean())):
        return 0.0
    # The few largest swings of a wave that waxes and wanes can be evenly spaced by chance.
    return period if _likeness(signal, period) > PURITY or not is_smooth(signal) else 0.0


def _swings_once(signal: Array) -> bool:
    """Whether it has regular cycles, which are the same at any level."""
    count = len(_starts(signal))
    others = (len(_starts(signal, levels)) for levels in OTHER_LEVELS)
    return bool(_period(signal)) and all(abs(other - count) <= 1 for other in others)


def _width(signal: Array, scale: float) -> int:
    """The least smoothing, up to `scale` samples, that leaves one swing a cycle, or else 1."""
    if _swings_once(signal):
        return 1
    # The means of short blocks, over the last few dozen cycles, tell as much as all the samples.
    block, least = 1 + int(scale / 64), KEPT * np.nanvar(signal)
    means = _smoothed(signal[-int(64 * scale) :], block)[::block]
    for width in np.unique(np.geomspace(2, max(scale / block, 2), 11).astype(int)):
        intervals = np.diff(_starts(smooth := _smoothed(means, width)))
        if (
            np.nanvar(smooth) > least
            and len(intervals) >= MIN_CYCLES
            and intervals.std() < SMOOTHED_AGREEMENT * intervals.mean()
            and _likeness(smooth, intervals.mean()) > SMOOTHED_LIKENESS
            and _swings_once(smooth)
        ):
            return int(width * block)
    return 1


def _max_scatter(signals: Array, period: float) -> float:
    """In rad rms: a bound on how much the cycles of [samples, n] vary, which is wide for few."""
    earlier = _timed(signals, _rises(signals, np.ones(signals.shape[1], bool), LOW, HIGH)[0])
    marks = np.arange(len(earlier)) - earlier.T
    changes = np.concatenate([np.diff(own[np.isfinite(own)], 2) for own in marks])
    if not len(changes):
        return math.inf
    return math.tau / period * math.sqrt(changes @ changes / 2 / chdtri(len(changes), SURE))


def _peak_phase(signal: Array, starts: Array) -> float:
    """From the start of a cycle to its highest sample."""
    cycles = np.split(np.nan_to_num(signal, nan=-np.inf), starts)[1:-1]
    return mean_angle(np.array([math.tau * own.argmax() / len(own) for own in cycles]))


def _ranges(signals: Array) -> Array:
    return np.fmax.reduce(signals) - np.fmin.reduce(signals)


def _roughness(signals: Array) -> Array:
    return np.asarray(np.mean(np.diff(signals, 2, axis=0) ** 2, axis=0))


class CycleCounter:
    """Counts the cycles of all `oscillators` in one `channel`. Times are in samples."""

    def __init__(
        self, heard: Array, channel: int, period: float, width: int, wanes: bool, oscillators: int
    ):
        """`heard` [samples, n, channels] has the rhythm, once it is smoothed over `width`."""
        self.channel, self.period, self._width = channel, period, width
        self.wanes = wanes  # then its cycles are counted by the clock
        signals, size = heard[:, :, channel], int(COUNTED_PERIODS * period)
        batches = signals[len(signals) % size :].reshape(-1, size, signals.shape[1]).swapaxes(0, 1)
        self._range = float(np.median(_ranges(signals)))
        self._purity = float(np.median(np.nan_to_num(purities(batches, period))))
        self._roughness = float(np.median(_roughness(signals)))
        # [channels]: standard deviations, for a typical oscillator
        self.spread = np.ma.median(np.ma.masked_invalid(heard).std(axis=0), axis=0).filled(0)
        counted = _smoothed(signals, width)
        self.max_scatter = math.inf if wanes else _max_scatter(counted, period)
        self.peak = _peak_phase(signals[width - 1 :, 0], _starts(counted[:, 0]))
        # Only a smooth wave may turn out to wax and wane.
        self.swells = Swells(oscillators) if is_smooth(signals[:, 0]) else None
        self.counts, self.stopped = np.zeros(oscillators), np.zeros(oscillators, bool)
        # Whether the last batch showed the rhythm, or noise in its place.
        self.clear, self.lost = np.ones(oscillators, bool), np.zeros(oscillators, bool)
        self._was_high = np.ones(oscillators, bool)
        self._last: Array | None = None  # the samples before this batch, for the smoothing

    def _smooth(self, signals: Array) -> Array:
        last = signals[:1].repeat(self._width - 1, axis=0) if self._last is None else self._last
        joined = np.concatenate([last, signals])
        self._last = joined[len(signals) :]
        return _smoothed(joined, self._width)

    def count(self, signals: Array) -> Array:
        """Take in the next [samples, oscillators] of `channel`, which span more than a period.

        Returns [samples, oscillators]: by what part of a step a cycle began before each, or NaN.
        """
        size = int(COUNTED_PERIODS * self.period)  # the newest part, if the blocks are long
        self.clear = CHANGED * purities(signals[-size:], self.period) > self._purity
        self.lost = ~self.clear & (_roughness(signals) > CHANGED * self._roughness)
        self.wanes = self.wanes or bool(self.swells and self.swells.seen(signals, self.period))
        ranges = _ranges(signals)
        self.stopped = ranges < (FLAT if self.wanes else FADED) * self._range
        if self.wanes:
            self.counts += len(signals) / self.period * (ranges > 0) * ~(self.stopped | self.lost)
            return np.full(signals.shape, np.nan)
        smooth = self._smooth(signals)
        rising, self._was_high = _rises(smooth, self._was_high, LOW, HIGH)
        rising &= ~(self.stopped | self.lost)
        self.counts += rising.sum(axis=0)
        return _timed(smooth, rising)


def hear_rhythm(probed: Array, oscillators: int) -> CycleCounter | None:
    """A counter for all, if a rhythm shows yet in [samples, a few oscillators, channels]."""
    peak = find_peak(probed[:, 0, 0])
    width = _width(probed[:, 0, 0], peak.scale)
    periods = np.apply_along_axis(_period, 0, _smoothed(probed, width))
    # A channel may turn twice a cycle, so the slowest one is counted.
    typical = np.median(periods, axis=0)
    channel = int(np.argmax(typical > 0.75 * typical.max()))
    if wanes := not typical[channel]:  # a band's rhythm is that of the first channel
        channel, periods[:] = 0, 0
        periods[0, 0] = is_smooth(probed[:, 0, 0]) and peak.sure_period
    if not (regular := periods[:, channel] > 0).any():
        return None
    period = float(np.median(periods[regular, channel]))
    return CycleCounter(probed[:, regular], channel, period, width, wanes, oscillators)
