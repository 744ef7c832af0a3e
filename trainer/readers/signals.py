"""Make a table of signals that each have a rate of their own, and read only those that are chosen.

A format lists its signals from its header, reads the `places` and `span` that a `Choice` gives,
and hands the samples to `Choice.table`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.limits import MAX_COLUMNS, check_count
from trainer.readers.names import listing
from trainer.readers.options import ReadOptions
from trainer.readers.steps.mending import held
from trainer.readers.steps.sampling import nothing_chosen
from trainer.readers.steps.selection import find_columns, named_columns, renamed
from trainer.readers.steps.timing import EVEN, PAUSE_STEPS
from trainer.readers.table import Column, Kind, Table

Samples = tuple[Array, Array]  # times in seconds, and values


@dataclass(frozen=True)
class Signal:
    column: Column
    rate: float  # samples a second
    clock: object = None  # signals were sampled together if they agree in this and in their rate


def _interpolated(times: Array, values: Array, grid: Array) -> Array:
    """A channel at other times. It is missing where it has no samples near."""
    if len(times) < 2:
        return np.full(len(grid), np.nan)
    steps = np.diff(times)
    step = np.median(steps)
    found = np.interp(grid, times, values)
    paused = steps[np.clip(np.searchsorted(times, grid, "right") - 1, 0, len(steps) - 1)]
    found[(grid < times[0] - step) | (grid > times[-1] + step) | (paused > PAUSE_STEPS * step)] = (
        np.nan
    )
    return found


class Choice:
    """The signals that the options name or else a model needs, or else the fastest ones."""

    def __init__(self, signals: list[Signal], options: ReadOptions):
        self.signals, self.options, self.notes = signals, options, []
        listed = renamed(Table([signal.column for signal in signals], []), options)
        self.inputs = find_columns(listed, options.stimulus_names, "--stimulus")
        needed = [named_columns(listed, name) for name in options.wanted]
        channels = find_columns(listed, options.column_names, "--columns")
        channels = channels or ([k for found in needed for k in found] if all(needed) else [])
        offered = [k for k, signal in enumerate(signals) if signal.column.kind is Kind.CHANNEL]
        rivals = [k for k in channels or offered if k not in self.inputs]
        if not rivals:
            raise PhasesyncError(
                "None of its signals is left as a channel. Name one with --columns."
            )
        self.fastest = max(rivals, key=lambda k: signals[k].rate)
        self.rate = signals[self.fastest].rate
        self.places = sorted({*self.inputs, *(channels or filter(self._in_step, rivals))})
        check_count(len(self.places), MAX_COLUMNS, "channels")
        left = [k for k in range(len(signals)) if k not in self.places and not channels]
        others = [k for k in rivals if channels and not self._in_step(k)]
        rated = [f"{listed.name(k)} ({s.rate:.6g} Hz)" for k, s in enumerate(signals)]
        if apart := listing(rated[k] for k in left if k in offered):
            self.notes.append(
                f"Left out what was not sampled together with {rated[self.fastest]}: {apart}. "
                "To read those, give --columns."
            )
        if spare := listing(listed.name(k) for k in left if k not in offered):
            self.notes.append(f"Left out what is not a measured signal: {spare}.")
        if others:
            resampled = listing(rated[k] for k in others)
            self.notes.append(f"Resampled {resampled} to the times of {rated[self.fastest]}.")

    def _in_step(self, place: int) -> bool:
        own, fastest = self.signals[place], self.signals[self.fastest]
        return (own.rate, own.clock) == (fastest.rate, fastest.clock)

    @property
    def step(self) -> float:
        return self.options.step or 1 / self.rate

    def span(self, records: int, length: int = 1) -> range:
        """Which records cover --start to --stop. Each holds `length` of the fastest samples."""
        duration, options = length * self.step, self.options
        if (options.start or 0) > (records * length - 1 + EVEN) * self.step and records:
            raise nothing_chosen((records * length - 1) * self.step)
        first = max(int((options.start or 0) / duration) - 1, 0)
        stop = math.ceil(min((options.stop or math.inf) / duration + 1, records))
        check_count((stop - first) * length * len(self.places))
        return range(first, stop)

    def table(
        self, read: Mapping[int, Samples], start: float = 0.0, stamped: bool = False
    ) -> Table:
        """`start` is the first row's time in the trial. `stamped` times may be uneven."""
        grid = read[self.fastest][0]
        check_count(len(grid) * len(self.places))
        block = np.empty((len(grid), len(self.places) + stamped))
        for k, place in enumerate(self.places):
            times, values = read[place]
            if self._in_step(place) or not len(grid):
                block[:, k] = values[: len(grid)]
            elif place in self.inputs:
                end = times.max(initial=grid[0]) + 1 / self.signals[place].rate
                block[:, k] = held(times, values, end, np.append(grid, grid[-1] + 1 / self.rate))
            else:
                block[:, k] = _interpolated(times, values, grid)
        columns = [replace(self.signals[k].column, kind=Kind.CHANNEL) for k in self.places]
        numbers = [place + 1 for place in self.places]
        if stamped:
            block[:, -1] = grid
            columns, numbers = [*columns, Column("time", "s", Kind.TIME)], [*numbers, 0]
        return Table(
            columns, [block], 1 / self.rate, "s", list(self.notes), start=start, numbers=numbers
        )
