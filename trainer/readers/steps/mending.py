"""Make one trial even and finite: bridge short holes, split at long ones, resample jitter."""

import re
from collections import Counter

import numpy as np

from controller.arrays import Array
from trainer.readers.names import counted
from trainer.readers.steps.timing import EVEN, PROBED_ROWS, Timing, mean_squared_change
from trainer.readers.table import check_count, true_runs

# A hole is bridged if the signal changes little across it. That is judged by the mean squared
# change over that many samples, as a share of the variance: 0.75 is a seventh of a sine's cycle.
BRIDGES = (3, 5, 8, 12, 20, 32, 50)
BRIDGE_CHANGE = 0.75
MAX_VALUE = 1e30  # models compute in float32, and some programs mark a missing value so
MAX_FILL = 32  # rows: a slower sensor on the same board reports at least so often
MIN_READINGS = 20  # of that sensor: fewer could not pass for a rhythm to train on
_NINES = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?")


def _nines(column: Array) -> float | None:
    """A value such as -9999, if it lies further from the others than those are spread."""
    for extreme in (np.fmin.reduce(column), np.fmax.reduce(column)):
        if _NINES.fullmatch(f"{extreme:.7g}"):
            rest = column[np.isfinite(column) & (column != extreme)]
            if len(rest) and 0 < np.ptp(rest) < np.abs(rest - extreme).min():
                return float(extreme)
    return None


def _is_zero_filled(column: Array) -> bool:
    """Whether it is zero but for lone samples at a short, regular spacing."""
    gaps = np.diff(np.flatnonzero(column[:PROBED_ROWS]))
    if len(gaps) < MIN_READINGS or not 2 <= (usual := np.median(gaps)) <= MAX_FILL:
        return False
    close = gaps.min() > 1 and np.quantile(gaps, 0.8) <= gaps.min() + 2
    return bool(close or np.mean(np.abs(gaps / usual - 1) < 0.25) > 0.8)


def without_markers(values: Array, channels: list[str], notes: list[str]) -> Array:
    """NaN in place of the numbers that stand for a missing one."""
    missing = (values > MAX_VALUE) | (values < -MAX_VALUE)
    filled = [_is_zero_filled(column) for column in values.T[: len(channels)]]
    for place, name in enumerate(channels):
        column = values[:, place]
        # Pulses of one height, with nothing beside them, are the signal itself.
        readings = column[np.flatnonzero(column[:PROBED_ROWS])]
        varied = len(readings) > MAX_FILL and np.any(readings != readings[0])
        zeros = filled[place] and (varied or not all(filled))
        if (marker := 0 if zeros else _nines(column)) is not None:
            missing[:, place] |= column == marker
            notes.append(f"In {name}, {marker:g} was read as a missing value.")
    return np.where(missing, np.nan, values) if missing.any() else values


def _longest_bridge(channels: Array) -> int:
    """How many missing samples together can be drawn as a straight line."""
    probe = np.ma.masked_invalid(channels[:PROBED_ROWS])
    allowed = BRIDGE_CHANGE * probe.var(axis=0)
    longest = BRIDGES[0]
    for lag in BRIDGES[1:]:
        if 2 * lag > len(probe) or np.ma.any(mean_squared_change(probe, lag) > allowed):
            break
        longest = lag
    return longest


def _bridge(times: Array, values: Array, channels: int, reach: float) -> tuple[Array, Array]:
    """The values with their holes filled, and which rows lie in no hole longer than `reach`."""
    values, usable = values.copy(), np.ones(len(times), bool)
    for place, column in enumerate(values.T):
        known = np.isfinite(column)
        if known.all():
            continue
        if not known.any():
            return values, known
        edges = np.concatenate([[-np.inf], times[known], [np.inf]])
        before = np.cumsum(known)[~known]
        usable[~known] &= edges[before + 1] - edges[before] <= reach
        if place < channels:
            column[~known] = np.interp(times[~known], times[known], column[known])
        else:  # a stimulus is held
            column[~known] = column[known][np.maximum(before - 1, 0)]
    return values, usable


def held(times: Array, values: Array, end: float, edges: Array) -> Array:
    """A stimulus over the steps between `edges`, with its integral kept.

    Each value is held from its time to the next, and the last until `end`. Outside it is 0.
    """
    changes = np.append(times, end)
    slack = 1e-6 * np.diff(edges)
    first = np.searchsorted(changes, edges[:-1] + slack, "right")
    levels = np.pad(values.astype(float), 1)
    means = levels[first]  # exact, where the stimulus does not change within the step
    last = np.searchsorted(changes, edges[1:] - slack, "right")
    breaks = np.append(0, np.cumsum(levels[1:] != levels[:-1]))
    if (mixed := breaks[first] != breaks[last]).any():
        integral = np.append(0, np.nancumsum(values * np.diff(changes)))
        means[mixed] = np.diff(np.interp(edges, changes, integral))[mixed] / np.diff(edges)[mixed]
        lost = np.append(0, np.cumsum(np.isnan(levels)))
        means[lost[last + 1] != lost[first]] = np.nan
    return means


def _resample(times: Array, values: Array, channels: int, dt: float) -> Array:
    count = int((times[-1] - times[0]) / dt + EVEN) + 1
    check_count(count * values.shape[1])
    grid = times[0] + dt * np.arange(count + 1)
    even = np.empty((count, values.shape[1]))
    for place, column in enumerate(values.T):
        if place < channels:
            even[:, place] = np.interp(grid[:-1], times, column)
        else:
            even[:, place] = held(times, column, times[-1] + 2 * dt, grid)
    return even


class Mender:
    """Mends trials to the step `dt`, and counts what it did."""

    def __init__(self, dt: float, channels: int):
        self.dt = dt
        self.channels = channels
        self.done: Counter[str] = Counter()

    def pieces(self, timing: Timing, values: Array) -> list[tuple[float, Array]]:
        """Each unbroken stretch's start and samples."""
        times, finite = timing.times, np.isfinite(values).all(axis=1)
        if finite.all() and self._is_even(times):
            return [(float(times[0]), values)]
        longest = (_longest_bridge(values[:, : self.channels]) + 1.5) * timing.dt
        reach = max(longest, timing.longest_step)
        values, usable = _bridge(times, values, self.channels, reach)
        self.done["bridged"] += int(np.count_nonzero(usable & ~finite))
        self.done["lost"] += int(np.count_nonzero(~usable))
        joined = usable[:-1] & usable[1:] & (np.diff(times) <= reach)
        runs = true_runs(joined)
        self.done["splits"] += max(len(runs) - 1, 0)
        parts = ((times[start : stop + 1], values[start : stop + 1]) for start, stop in runs)
        return [(float(own[0]), self._even(own, x, timing)) for own, x in parts]

    def _is_even(self, times: Array) -> bool:
        offsets = np.arange(len(times), dtype=float)  # worked in place, since it may be gigabytes
        offsets *= self.dt
        offsets -= times
        return bool(np.ptp(offsets) <= 2 * EVEN * self.dt)

    def _even(self, times: Array, values: Array, timing: Timing) -> Array:
        if self._is_even(times):
            return values
        places = (times - times[0]) / timing.dt
        if timing.steady and np.all(np.abs(places - np.round(places)) <= 2 * EVEN):
            places = np.round(places)
            times = times[0] + timing.dt * places
            self.done["bridged"] += int(np.sum(np.maximum(np.diff(places) - 1, 0)))
        else:
            self.done["resampled"] += 1
        fresh = np.diff(times, append=np.inf) > 0  # of rows with one time, the last holds
        self.done["repeated"] += int(np.count_nonzero(~fresh))
        return _resample(times[fresh], values[fresh], self.channels, self.dt)

    def notes(self) -> list[str]:
        done = self.done
        sentences = {
            "resampled": "The time steps are uneven (jitter), and were resampled.",
            "repeated": f"Left out {counted(done['repeated'], 'row')} with a repeated time.",
            "bridged": f"Bridged {counted(done['bridged'], 'missing sample')} in short runs.",
            "lost": f"Left out {counted(done['lost'], 'row')} with missing values, in long runs "
            "or at a trial's ends.",
            "splits": f"Split into separate trials at {counted(done['splits'], 'gap')}.",
        }
        return [sentence for what, sentence in sentences.items() if done[what]]
