"""Cut a table into its trials, and give each its times."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.limits import MAX_TRIALS, check_count
from trainer.readers.names import counted
from trainer.readers.options import ReadOptions
from trainer.readers.steps.roles import SETBACK_SHARE, Roles
from trainer.readers.steps.timing import Timing, mend_times
from trainer.readers.table import Kind, Table

RESTART_STEPS = 4  # time that falls by more than this many steps has started again
COUNTER_SIZES = (16, 256, 65_536)  # where devices' sample counters wrap


@dataclass(frozen=True)
class Trial:
    values: Array  # [rows, channels and then inputs], NaN where missing
    timing: Timing
    zero: float  # the time column's first value


def _filled_down(labels: Array) -> Array:
    """A trial's number is often written only in its first row."""
    return labels[np.maximum.accumulate(np.where(np.isnan(labels), 0, np.arange(len(labels))))]


def _by_label(block: Array, places: list[int]) -> list[Array]:
    """Each trial's rows, in order of appearance. They may take turns with other trials' rows."""
    if not places:
        return [block]
    labels = np.nan_to_num(_filled_down(block[:, places[0]]))
    codes = np.unique(labels, return_inverse=True)[1]
    if np.count_nonzero(np.diff(codes)) > len(codes) / 2:
        order = np.argsort(codes, kind="stable")
        block, codes = block[order], codes[order]
    edges = np.flatnonzero(np.diff(codes)) + 1
    check_count(len(edges), MAX_TRIALS, "trials")
    return [part for rows in np.split(block, edges) for part in _by_label(rows, places[1:])]


def _stamps(block: Array, roles: Roles) -> Array | None:
    """The time column or else the index, with what is missing filled in."""
    if not (places := roles.times or roles.index):
        return None
    stamps = block[:, places].sum(axis=1, dtype=float)
    if not roles.times and np.nanmax(stamps, initial=0) + 1 in COUNTER_SIZES:
        known = np.isfinite(stamps)
        stamps[known] = np.unwrap(stamps[known], period=np.nanmax(stamps) + 1)
    rows = np.flatnonzero(np.isfinite(stamps))
    if len(rows) < 2:
        return np.zeros(len(stamps))
    if len(rows) < len(stamps):
        every = np.arange(len(stamps))
        beyond = every - np.clip(every, rows[0], rows[-1])
        step = np.median(np.diff(stamps[rows]) / np.diff(rows))
        stamps = np.interp(every, rows, stamps[rows]) + beyond * step
    return stamps


def _restarts(stamps: Array) -> Array:
    """The rows at which time starts again. A single wild stamp is mended in place instead."""
    steps = np.diff(stamps)
    if steps.min(initial=0) >= 0 or steps.max() <= 0:
        return np.array([], int)
    fall = RESTART_STEPS * np.median(steps[steps > 0])
    across = steps[:-1] + steps[1:]
    wild = np.flatnonzero((np.abs(steps[:-1]) > fall) & (across >= 0) & (across < fall)) + 1
    stamps[wild] = (stamps[wild - 1] + stamps[wild + 1]) / 2
    return np.flatnonzero(np.diff(stamps) < -fall) + 1


def split_trials(
    table: Table, roles: Roles, options: ReadOptions, notes: list[str]
) -> Iterator[tuple[Array, Array | None]]:
    """Each trial's rows of the table, and their stamps."""
    for block in (part for whole in table.blocks for part in _by_label(whole, roles.trials)):
        if roles.times and np.isnan(block[:, roles.times[0]]).any():
            block = block[~np.isnan(block).all(axis=1)]
        stamps = _stamps(block, roles)
        if stamps is None or len(block) < 2:
            yield block, stamps
            continue
        steps = np.diff(stamps)
        if roles.times and steps.max() <= 0 > steps.min():
            block, stamps = block[::-1], stamps[::-1].copy()
            notes.append("The newest sample comes first, so the rows were read in reverse.")
        restarts = _restarts(stamps)
        if len(restarts) > SETBACK_SHARE * len(block):
            if roles.times and not options.step:
                raise PhasesyncError(
                    f"Its time column runs backwards {counted(len(restarts), 'time')}. "
                    "Sort the rows by time or, if they are in order, give --dt or --rate."
                )
            yield block, None
            continue
        if len(restarts) and not roles.trials:
            column = "time" if roles.times else "index"
            notes.append(f"Where the {column} starts again, a new trial was begun.")
        yield from zip(np.split(block, restarts), np.split(stamps, restarts), strict=True)


def time_trial(
    block: Array, stamps: Array | None, table: Table, roles: Roles, options: ReadOptions
) -> Trial:
    places = roles.channels + roles.inputs
    whole = places == list(range(block.shape[1]))
    values = np.ascontiguousarray(block if whole else block[:, places], dtype=float)
    if stamps is not None and roles.times and not options.step:
        clock = table.columns[roles.times[0]].kind is Kind.CLOCK
        zero = 0.0 if clock or not len(stamps) else float(stamps[0])
        if len(stamps) < 2:
            return Trial(values, Timing(stamps - stamps, np.nan), zero)
        repeats = np.flatnonzero(np.diff(stamps) == 0)
        duplicated = np.all(values[repeats] == values[repeats + 1], axis=1).sum() > 0.9 * len(
            repeats
        )
        return Trial(values, mend_times(stamps, duplicated), zero)
    dt = options.step or table.dt
    if not dt:
        raise PhasesyncError(
            "It has no time column and states no sampling rate. Give the step with --dt, "
            "or the samples a second with --rate."
        )
    counts = np.arange(len(block), dtype=float)
    if stamps is not None and not roles.times and np.all(np.diff(stamps) > 0) and len(block) > 1:
        counts = (stamps - stamps[0]) / np.median(np.diff(stamps))  # rows that were lost show
    return Trial(values, Timing(counts * dt, dt), 0.0)
