"""Cut a table into its trials, each with its time stamps."""

from collections.abc import Iterable, Iterator

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.limits import MAX_TRIALS, check_count
from trainer.readers.names import counted
from trainer.readers.options import ReadOptions
from trainer.readers.steps.roles import SETBACK_SHARE, Roles
from trainer.readers.table import Kind, Table, filled_down
from trainer.readers.text.clock import DAY

Stamped = tuple[Array, Array | None]  # rows of a table, and their times or index
RESTART_STEPS = 4  # time that falls by more than this many steps has started again
COUNTER_SIZES = (16, 256, 65_536)  # where devices' sample counters wrap
DIALS = (24, 24 * 60, DAY, 1000 * DAY, 2**32)  # a day in its units, and a 32-bit timer
MIN_WRAPS = 5  # enough for the signal to show whether it runs on across them
SAME_STATE = 0.02  # of a channel's range: a solver that resumes repeats itself so closely


def _by_label(block: Array, places: list[int]) -> list[Array]:
    """Each trial's rows, in order of appearance. They may take turns with other trials' rows."""
    if not places:
        return [block]
    labels = np.nan_to_num(filled_down(block[:, places[0]]))
    codes = np.unique(labels, return_inverse=True)[1]
    if np.count_nonzero(np.diff(codes)) > len(codes) / 2:
        order = np.argsort(codes, kind="stable")
        block, codes = block[order], codes[order]
    edges = np.flatnonzero(np.diff(codes)) + 1
    check_count(len(edges), MAX_TRIALS, "trials")
    return [part for rows in np.split(block, edges) for part in _by_label(rows, places[1:])]


def _unwrapped_clock(stamps: Array) -> Array:
    """A clock passes midnight if it falls by a day, to before its first time. Trials do not."""
    steps = np.diff(stamps)
    falls = np.flatnonzero(steps < 0)
    if not len(falls) or stamps[falls[0] + 1] >= stamps[0]:
        return stamps
    for dial in DIALS:
        if 0 < steps[falls[0]] + dial <= min(RESTART_STEPS * np.median(steps), dial / 4):
            return stamps + dial * np.append(0, np.cumsum(steps < -dial / 2))
    return stamps


def _unwrapped_counter(counts: Array, channels: Array) -> Array:
    """A counter wraps if the signal runs on across its falls. Otherwise they begin trials."""
    steps = np.diff(counts)
    falls = steps < 0
    if not falls.any():
        return counts
    size = np.ptp(counts) + np.median(steps)
    if np.count_nonzero(falls) < MIN_WRAPS:
        wraps = size in COUNTER_SIZES
    else:
        jumps = np.nan_to_num(np.abs(np.diff(channels, axis=0)))
        wraps = np.mean(jumps[falls].mean(axis=0) <= 3 * jumps.mean(axis=0)) > 0.5
    return np.unwrap(counts, period=size) if wraps else counts


def _stamps(block: Array, roles: Roles) -> Array | None:
    """The time column or else the index, with what is missing filled in."""
    if not (places := roles.times or roles.index):
        return None
    stamps = block[:, places[0]].astype(float)
    if len(places) > 1:
        stamps = stamps % DAY + block[:, places[1]]
    known = np.isfinite(stamps)
    stamps[known] = (
        _unwrapped_clock(stamps[known])
        if roles.times
        else _unwrapped_counter(stamps[known], block[np.ix_(known, roles.channels)])
    )
    rows = np.flatnonzero(known)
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


def _runs(table: Table, roles: Roles, options: ReadOptions, notes: list[str]) -> Iterator[Stamped]:
    """The stretches in which time runs forwards."""
    for block in (part for whole in table.blocks for part in _by_label(whole, roles.trials)):
        if roles.times and np.isnan(block[:, roles.times[0]]).any():
            block = block[~np.isnan(block[:, roles.times + roles.channels]).all(axis=1)]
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
                    f"Its time column runs backwards {counted(len(restarts), 'time')}. Sort the "
                    f"rows by time or, if they are in order, give {option('dt')} or "
                    f"{option('rate')}."
                )
            yield block, None
            continue
        yield from zip(np.split(block, restarts), np.split(stamps, restarts), strict=True)


def _resumes(earlier: tuple[Array, Array], block: Array, stamps: Array, places: list[int]) -> bool:
    """Whether the rows take up an earlier stretch, with the values that it had there."""
    rows, times = earlier
    count = min(np.searchsorted(stamps, times[-1], "right"), RESTART_STEPS)
    if not count:
        return False
    before = np.array([np.interp(stamps[:count], times, rows[:, k]) for k in places]).T
    misses = np.abs(before - block[:count, places])
    spans = (np.fmax.reduce(rows) - np.fmin.reduce(rows))[places]
    return bool(
        np.any(np.isfinite(misses) & (spans > 0)) and not np.any(misses > SAME_STATE * spans)
    )


def _joined(parts: list[tuple[Array, Array]]) -> Iterator[Stamped]:
    if len(parts) > 1:
        yield np.vstack([rows for rows, _ in parts]), np.hstack([times for _, times in parts])
    else:
        yield from parts


def _without_repeats(runs: Iterable[Stamped], roles: Roles, notes: list[str]) -> Iterator[Stamped]:
    """A run that resumed from a checkpoint is one trial, whose later rows replace the earlier."""
    parts: list[tuple[Array, Array]] = []
    for block, stamps in runs:
        if stamps is None or not len(stamps):
            yield from [*_joined(parts), (block, stamps)]
            parts = []
            continue
        last = next((k for k in reversed(range(len(parts))) if parts[k][1][0] <= stamps[0]), 0)
        midway = parts and stamps[0] > parts[0][1][:RESTART_STEPS].max()
        if midway and _resumes(parts[last], block, stamps, roles.channels):
            notes.append(
                f"Time goes back from {parts[-1][1][-1]:g} to {stamps[0]:g}, and the rows repeat, "
                "as after a restart. The later ones were kept."
            )
            rows, times = parts[last]
            kept = times < stamps[0] - np.ptp(times) / len(times) / 2
            parts[last:] = [(rows[kept], times[kept])] if kept.any() else []
        else:
            if parts and stamps[0] < parts[-1][1][-1]:
                column = "time" if roles.times else "index"
                notes.append(f"Where the {column} starts again, a new trial was begun.")
            yield from _joined(parts)
            parts = []
        parts.append((block, stamps))
    yield from _joined(parts)


def split_trials(
    table: Table, roles: Roles, options: ReadOptions, notes: list[str]
) -> Iterator[Stamped]:
    runs = _runs(table, roles, options, notes)
    stated = roles.trials or table.columns[roles.channels[0]].kind is Kind.CHANNEL
    return runs if stated else _without_repeats(runs, roles, notes)
