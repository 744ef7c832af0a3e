"""Make tables of signals that each have a clock of their own, and read only what is chosen.

A format lists its signals from its header, each with a way to read some of its rows.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.names import listing
from trainer.readers.options import ReadOptions
from trainer.readers.steps.mending import BRIDGES, held
from trainer.readers.steps.selection import find_columns, named_columns, renamed
from trainer.readers.steps.timing import PAUSE_STEPS
from trainer.readers.table import MAX_COLUMNS, MAX_TRIALS, Column, Kind, Table, check_count

Reader = Callable[[slice, list[int]], Array]  # from rows and places, to [rows, places]
MAX_PAUSE_SHARE = 0.1  # with more long steps than this, a stimulus is stamped only as it changes


class Hold(Enum):
    """How long a stimulus keeps each value."""

    SAMPLE = auto()  # until the next is due, so it is missing in a dropout
    LEVEL = auto()  # until the next comes, and it is 0 before the first
    EVENT = auto()  # for one sample of the recording


class Clock:
    """When samples were taken: in unbroken runs, of one sample each unless `counts` is given."""

    def __init__(self, rate: float, onsets: Array | float, counts: Array | int = 1):
        self.onsets = np.atleast_1d(np.asarray(onsets, float))
        self.counts = np.broadcast_to(counts, self.onsets.shape)
        self.firsts = np.append(0, np.cumsum(self.counts, dtype=int))
        self.count = int(self.firsts[-1])
        self.rate = rate or self.count / (np.ptp(self.onsets) or 1)  # the mean, if none is stated
        self.goes_back = bool(np.any(np.diff(self.onsets) < 0))

    def is_with(self, other: "Clock") -> bool:
        """Channels that one converter takes in turn start and end within a step of each other."""
        if (self.rate, self.onsets.shape) != (other.rate, other.onsets.shape):
            return False
        near = np.abs(self.onsets - other.onsets) * self.rate < 0.999
        return bool(np.all(near & (np.abs(self.counts - other.counts) <= 1)))

    def row(self, time: float) -> int:
        """How many samples come before this time."""
        run = max(int(np.searchsorted(self.onsets, time)) - 1, 0)
        first, stop = self.firsts[run : run + 2]
        return int(np.clip(first + np.ceil((time - self.onsets[run]) * self.rate), first, stop))

    def cuts(self, joins: Iterable[float]) -> list[int]:
        """The rows that bound the trials, from the times at which they begin, to a half sample."""
        return sorted({0, *(self.row(time - 0.25 / self.rate) for time in joins), self.count})

    def around(self, begin: float, end: float) -> slice:
        """The rows between two times, and their neighbours."""
        if self.goes_back:
            return slice(0, self.count)
        return slice(max(self.row(begin) - 2, 0), min(self.row(end) + 1, self.count))

    def parts(self, rows: slice) -> Iterator[tuple[int, range, slice]]:
        """Each run that has some of these rows, which of its own they are, and which of these."""
        edges = np.clip(self.firsts, rows.start, rows.stop)
        for run in np.flatnonzero(np.diff(edges)).tolist():
            own = edges[run : run + 2]
            yield run, range(*own - self.firsts[run]), slice(*own - rows.start)

    def times(self, rows: slice) -> Array:
        counts = np.diff(np.clip(self.firsts, rows.start, rows.stop))
        since = np.arange(rows.start, rows.stop) - np.repeat(self.firsts[:-1], counts)
        return since / self.rate + np.repeat(self.onsets, counts)

    def time(self, row: int) -> float:
        return float(self.times(slice(row, row + 1))[0])


@dataclass(frozen=True)
class RawSignal:
    column: Column
    clock: Clock  # signals that were sampled together share one
    read: Reader
    place: int = 0  # as `read` counts
    hold: Hold = Hold.SAMPLE
    outside: float = np.nan  # a sampled stimulus, before its first sample and after its last


def marks(column: Column, times: Array, values: Array, hold: Hold) -> RawSignal:
    """A stimulus that is stored as its events or its changes."""
    return RawSignal(column, Clock(0, times), lambda rows, _: values[rows, None], hold=hold)


def _interpolated(times: Array, values: Array, grid: Array) -> Array:
    """A channel at other times. It is missing where it has no samples near."""
    if len(times) < 2:
        return np.full(len(grid), np.nan)
    steps = np.diff(times)
    step = np.median(steps)
    paused = steps[np.clip(np.searchsorted(times, grid, "right") - 1, 0, len(steps) - 1)]
    missing = (grid < times[0] - step) | (grid > times[-1] + step) | (paused > PAUSE_STEPS * step)
    return np.where(missing, np.nan, np.interp(grid, times, values))


def _applied(signal: RawSignal, times: Array, values: Array, grid: Array, step: float) -> Array:
    """A stimulus from each time of the grid to the next."""
    edges = np.append(grid, grid[-1] + step)
    if signal.clock.goes_back:
        raise PhasesyncError(f"The times of {signal.column.name} go back. Choose another stimulus.")
    if signal.hold is Hold.LEVEL:
        return held(times, values, max(edges[-1], times[-1]), edges)
    if signal.hold is Hold.EVENT:
        rows = np.searchsorted(edges, times + 1e-6 * step) - 1
        seen = (rows >= 0) & (rows < len(grid)) & (times - edges[rows] < BRIDGES[-1] * step)
        found = np.zeros(len(grid))
        found[rows[seen]] = values[seen]
        return found / np.maximum(np.round(np.diff(edges) / step), 1)  # a bridge repeats its row
    own_step, steps = 1 / signal.clock.rate, np.diff(times)
    pauses = np.flatnonzero(steps > PAUSE_STEPS * np.median(steps)) if len(steps) else steps
    if 0 < len(pauses) < MAX_PAUSE_SHARE * len(steps):
        own_step = np.median(steps)
        times = np.insert(times, pauses + 1, times[pauses] + own_step)
        values = np.insert(values.astype(float), pauses + 1, np.nan)
    begin, end = (times[0], times[-1] + own_step) if len(times) else (edges[0], edges[0])
    found = held(times, values, end, edges)
    if np.isnan(signal.outside):
        found[(grid + step / 2 < begin) | (grid + step / 2 >= end)] = np.nan
    return found


class _Choice:
    """The signals that the options name or else a model needs, or else the fastest ones."""

    def __init__(self, signals: list[RawSignal], options: ReadOptions):
        self.signals, self.notes = signals, []
        listed = renamed(Table([signal.column for signal in signals], []), options)
        self.inputs = find_columns(listed, options.stimulus_names, "stimulus")
        needed = [named_columns(listed, name) for name in options.wanted]
        channels = find_columns(listed, options.column_names, "columns")
        channels = channels or ([k for found in needed for k in found] if all(needed) else [])
        offered = [k for k, signal in enumerate(signals) if signal.column.kind is Kind.CHANNEL]
        rivals = [k for k in channels or offered if k not in self.inputs]
        if not rivals:
            raise PhasesyncError(
                f"None of its signals is left as a channel. Name one with {option('columns')}."
            )
        fastest = max(rivals, key=lambda k: (k in offered, signals[k].clock.rate))
        self.clock = signals[fastest].clock
        together = [k for k in rivals if signals[k].clock is self.clock]
        self.places = sorted({*self.inputs, *(channels or together)})
        check_count(len(self.places), MAX_COLUMNS, "channels")
        left = [k for k in range(len(signals)) if k not in self.places and not channels]
        rated = [f"{listed.name(k)} ({s.clock.rate:.6g} Hz)" for k, s in enumerate(signals)]
        if apart := listing(rated[k] for k in left if k in offered):
            self.notes.append(
                f"Left out what was not sampled together with {rated[fastest]}: {apart}. "
                f"To read those, give {option('columns')}."
            )
        if spare := listing(listed.name(k) for k in left if k not in offered):
            self.notes.append(f"Left out what is not a measured signal: {spare}.")
        if others := listing(rated[k] for k in rivals if channels and k not in together):
            self.notes.append(f"Resampled {others} to the times of {rated[fastest]}.")

    def table(self, rows: slice, start: float) -> Table:
        """`start` is the first row's time in its trial."""
        grid, step = self.clock.times(rows), 1 / self.clock.rate
        chosen, stamped = [self.signals[k] for k in self.places], len(self.clock.onsets) > 1
        block = np.empty((len(grid), len(chosen) + stamped))
        groups = defaultdict(list)
        for k, signal in enumerate(chosen):
            groups[signal.clock, signal.read].append(k)
        for (clock, read), group in groups.items():
            places = [chosen[k].place for k in group]
            if clock is self.clock:
                block[:, group] = read(rows, places)
                continue
            own = clock.around(grid.min(), grid.max() + step)
            check_count((own.stop - own.start) * len(group))
            times = clock.times(own)
            for k, values in zip(group, read(own, places).T, strict=True):
                if self.places[k] in self.inputs or chosen[k].column.kind is Kind.SPARE:
                    block[:, k] = _applied(chosen[k], times, values, grid, step)
                else:
                    block[:, k] = _interpolated(times, values, grid)
        columns = [replace(signal.column, kind=Kind.CHANNEL) for signal in chosen]
        numbers = [place + 1 for place in self.places]
        if stamped:
            block[:, -1] = grid
            columns, numbers = [*columns, Column("time", "s", Kind.TIME)], [*numbers, 0]
        return Table(columns, [block], step, "s", start=start, numbers=numbers)


def read_signals(
    signals: list[RawSignal],
    options: ReadOptions,
    notes: Iterable[str] = (),
    joins: Iterable[float] = (),
) -> list[Table]:
    """A table for each trial, from --start to --stop. `joins` are the times of new trials."""
    choice = _Choice(signals, options)
    clock = choice.clock
    if not clock.count:
        raise PhasesyncError("It holds no samples: it is empty or cut short. Copy it again.")
    ruler = Clock(1 / options.step, 0, clock.count) if options.step else clock
    cuts = clock.cuts(joins)
    check_count(len(cuts) - 1, MAX_TRIALS, "trials")
    parts = []
    for first, stop in pairwise(cuts):
        zero = ruler.time(first)
        rows = ruler.around(zero + (options.start or 0), zero + (options.stop or np.inf))
        rows = slice(min(max(rows.start, first), stop - 1), min(rows.stop, stop))
        parts.append((rows, ruler.time(rows.start) - zero))
    check_count(sum(rows.stop - rows.start for rows, _ in parts) * len(choice.places))
    tables = [choice.table(*part) for part in parts]
    tables[0].notes.extend([*choice.notes, *notes])
    return tables
