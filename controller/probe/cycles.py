"""Count cycles without a model, by swings from the bottom of a channel's range to its top.

This is cheap enough for the control loop. It sets the probe's defaults and shows its progress;
training finds the cycles again, with care.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.probe.waves import PURITY, Swells, is_smooth, peak_period, purities

LOW, HIGH = 0.35, 0.65  # of the range: far enough apart that noise does not cross both
HEARD_CYCLES = 3  # so many intervals must agree,
AGREEMENT = 0.2  # to within this share of their mean
FEWEST_SAMPLES = 10  # in a cycle; anything shorter is noise
FADED = 0.25  # of its first range: an oscillation this small has stopped,
FLAT = 0.01  # and one that waxes and wanes, at this
COUNTED_PERIODS = 2  # cycles are counted in batches this long
# So many times less pure than it was heard, a batch is unclear. As much rougher too, it is lost.
CHANGED = 4


def rises(signals: Array, was_high: Array) -> tuple[Array, Array]:
    """Where each column of [samples, n] goes from low to high, and whether it ends high."""
    bottom, top = np.fmin.reduce(signals), np.fmax.reduce(signals)
    high, low = signals > bottom + HIGH * (top - bottom), signals < bottom + LOW * (top - bottom)
    high, decided = np.vstack([was_high, high]), np.vstack([np.ones_like(was_high), high | low])
    latest = np.maximum.accumulate(decided * np.arange(len(high))[:, None])
    is_high = np.take_along_axis(high, latest, axis=0)
    return is_high[1:] & ~is_high[:-1], is_high[-1]


def _repeats(signal: Array, period: float) -> bool:
    """The few largest swings of a wave that waxes and wanes can be evenly spaced by chance."""
    centred, lag = np.nan_to_num(signal - np.nanmean(signal)), round(period)
    repeated = np.mean(centred[lag:] * centred[:-lag]) > PURITY * np.mean(centred**2)
    return bool(repeated) or not is_smooth(signal)


def _period(signal: Array) -> float:
    """In samples, or 0 if the swings are few or irregular."""
    intervals = np.diff(np.flatnonzero(rises(signal[:, None], np.array([True]))[0]))
    if len(intervals) < HEARD_CYCLES or intervals.min() < FEWEST_SAMPLES:
        return 0.0
    period = float(intervals.mean())
    return period if intervals.std() < AGREEMENT * period and _repeats(signal, period) else 0.0


def _ranges(signals: Array) -> Array:
    return np.fmax.reduce(signals) - np.fmin.reduce(signals)


def _roughness(signals: Array) -> Array:
    return np.asarray(np.mean(np.diff(signals, 2, axis=0) ** 2, axis=0))


@dataclass
class CycleCounter:
    period: float  # in samples
    channel: int
    spread: Array  # [channels]: standard deviations, for a typical oscillator
    first_range: float
    purity: float
    roughness: float
    # These are [oscillators].
    was_high: Array
    counts: Array
    stopped: Array
    clear: Array  # whether the last batch showed the rhythm
    lost: Array  # whether it showed noise in its place
    swells: Swells | None  # for a smooth wave, which may turn out to wax and wane
    wanes: bool = False  # then its cycles are counted by the clock

    def count(self, signals: Array) -> Array:
        """Take in the next [samples, oscillators] of `channel`, which span more than a period.

        Returns [samples, oscillators]: by what part of a step a cycle began before each, or NaN.
        """
        size = int(COUNTED_PERIODS * self.period)  # the newest part, if the blocks are long
        self.clear = CHANGED * purities(signals[-size:], self.period) > self.purity
        self.lost = ~self.clear & (_roughness(signals) > CHANGED * self.roughness)
        self.wanes = self.wanes or bool(self.swells and self.swells.seen(signals, self.period))
        ranges = _ranges(signals)
        self.stopped = ranges < (FLAT if self.wanes else FADED) * self.first_range
        if self.wanes:
            self.counts += len(signals) / self.period * (ranges > 0) * ~(self.stopped | self.lost)
            return np.full(signals.shape, np.nan)
        rising, self.was_high = rises(signals, self.was_high)
        rising &= ~(self.stopped | self.lost)
        self.counts += rising.sum(axis=0)
        samples, owners = np.nonzero(rising)
        after, before = signals[samples, owners], signals[np.maximum(samples - 1, 0), owners]
        level = (np.fmin.reduce(signals) + HIGH * ranges)[owners]
        earlier = np.full(rising.shape, np.nan)
        earlier[rising] = np.where(after > before, (after - level) / (after - before), 0.5)
        return earlier


def hear_rhythm(probed: Array, oscillators: int) -> CycleCounter | None:
    """A counter for all, if a rhythm shows yet in [samples, a few oscillators, channels]."""
    periods = np.apply_along_axis(_period, 0, probed)
    # A channel may turn twice a cycle, so the slowest one is counted.
    typical = np.median(periods, axis=0)
    channel = int(np.argmax(typical > 0.75 * typical.max()))
    if wanes := not typical[channel]:  # a band's rhythm is that of the first channel
        channel, periods[:] = 0, 0
        periods[0, 0] = is_smooth(probed[:, 0, 0]) and peak_period(probed[:, 0, 0])
    if not (regular := periods[:, channel] > 0).any():
        return None
    smooth = is_smooth(probed[:, np.argmax(regular), channel])
    healthy = np.ma.masked_invalid(probed[:, regular])
    period, signals = float(np.median(periods[regular, channel])), probed[:, regular, channel]
    size = int(COUNTED_PERIODS * period)
    batches = signals[len(signals) % size :].reshape(-1, size, signals.shape[1]).swapaxes(0, 1)
    return CycleCounter(
        period=period,
        channel=channel,
        spread=np.ma.median(healthy.std(axis=0), axis=0).filled(0),
        first_range=float(np.median(_ranges(signals))),
        purity=float(np.median(np.nan_to_num(purities(batches, period)))),
        roughness=float(np.median(_roughness(signals))),
        was_high=np.ones(oscillators, bool),
        counts=np.zeros(oscillators),
        stopped=np.zeros(oscillators, bool),
        clear=np.ones(oscillators, bool),
        lost=np.zeros(oscillators, bool),
        swells=Swells(oscillators) if smooth else None,
        wanes=wanes,
    )
