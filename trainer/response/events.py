"""Cycles that begin at given events: a column that marks them, or their times."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.formats import read_tables
from trainer.readers.names import counted, listing, means_time, means_trial, time_unit
from trainer.readers.options import ReadOptions
from trainer.readers.table import Kind, filled_down
from trainer.recording import Recording
from trainer.response.marks import Run

REMARK = re.compile(rb"%|#(?![A-Z/0]{3})")  # but a spreadsheet's #REF! or #N/A is a cell
TEXT = (".csv", ".tsv", ".txt")
MIN_SAMPLES = 4  # in a cycle: a column that is not zero more often marks no events
OUTSIDE = 0.05  # of the events may lie beyond the recording without a warning


@dataclass(frozen=True)
class Events:
    # On the clock of the recording's time column, or from each trial's start. An event whose time
    # is not known is NaN, and is taken to follow the one that is listed before it.
    times: Array
    trials: Array | None = None  # as the recording's trial column has them, or counted from 1
    name: str = "the events"
    time_unit: str = ""
    from_start: bool = False  # whether they are from each trial's start, whatever its clock
    warnings: list[str] = field(default_factory=list)


def _places(path: Path, marked: Array) -> str:
    """The `marked` rows of a file's table in words: as its lines, where it is plain text."""
    numbers, word = np.arange(1, len(marked) + 1), "event"
    if path.suffix.lower() in TEXT:
        lines = [line.strip(b" \t,;\0") for line in path.read_bytes().splitlines()]
        filled = [k for k, line in enumerate(lines, 1) if line and not REMARK.match(line)]
        if len(filled) - len(marked) in (0, 1):  # with a heading or none
            numbers, word = np.array(filled[-len(marked) :]), "line"
    return f"{word}{'s' * int(marked.sum() > 1)} {listing(numbers[marked])}"


def _trial_labels(path: Path, times: Array, labels: Array) -> Array:
    """A trial may be named in its first row alone. Times that rise within it bear that out."""
    empty, filled = np.isnan(labels), filled_down(labels)
    goes_back = times < np.append(-np.inf, times[:-1])
    if (unplaced := (np.isnan(filled) | (empty & goes_back)) & np.isfinite(times)).any():
        raise PhasesyncError(
            f"{path} has no trial in {_places(path, unplaced)}. Fill in those empty cells."
        )
    return np.asarray(filled)


def read_events(path: Path) -> Events:
    try:
        tables = read_tables(path, ReadOptions())
    except PhasesyncError as refusal:
        raise PhasesyncError(f"Cannot use {path}. {refusal}") from refusal
    columns, rows = tables[0].columns, np.vstack(tables[0].blocks)
    trials = [k for k, column in enumerate(columns) if means_trial(column.name)]
    others = [k for k in range(len(columns)) if k not in trials]
    times = others if len(others) == 1 else [k for k in others if means_time(columns[k].name)]
    if len(tables) > 1 or len(times) != 1 or len(trials) > 1:
        raise PhasesyncError(
            f"Cannot tell the event times in {path}, which has the columns "
            f"{listing(map(tables[0].name, range(len(columns))))}. Call them t and, if there are "
            "several trials, trial."
        )
    if any(columns[k].kind in (Kind.LABEL, Kind.CLOCK) for k in times + trials):
        raise PhasesyncError(f"{path} has text or clock times. Give times and trials as numbers.")
    values, clock = rows[:, times[0]], columns[times[0]]
    labels = _trial_labels(path, values, rows[:, trials[0]]) if trials else None
    warnings = list(tables[0].notes)
    if (unread := ~np.isfinite(values)).any():
        warnings.append(
            f"{path.name} has no time that can be read in {_places(path, unread)}, so the cycles "
            "on both sides were left out."
        )
    return Events(values, labels, path.name, time_unit(clock.name, clock.unit), warnings=warnings)


def _since_start(times: Any, signal: Any, unit: str) -> Array:
    """Neo's times, which have a unit, and are on the same clock as Neo's signals."""
    since = times.times - getattr(signal, "t_start", getattr(times, "t_start", 0 * times.units))
    return np.asarray((since.rescale(unit) if unit else since).magnitude, float)


def from_neo(times: Any, signals: Any, recording: Recording) -> Events | None:
    """None unless they are a SpikeTrain or an Event, or a list with one for each trial.

    `signals` is what the recording was read from.
    """
    trains = [times] if hasattr(times, "times") else list(times) if np.iterable(times) else []
    if not trains or not all(hasattr(own, "times") for own in trains):
        return None
    each = list(signals) if isinstance(signals, list | tuple) else [signals]
    if len(each) != len(trains):  # one train runs through all trials, or they are not Neo's
        starts = [getattr(own, "t_start", None) for own in each]
        if len(trains) == 1 and all(start is not None for start in starts):
            trains = [trains[0].time_slice(own.t_start, own.t_stop) for own in each]
        else:
            each = [None] * len(trains)
    unit = recording.time_unit
    if not hasattr(each[0], "t_start") and any(rows.zero for rows in recording.rows):
        own = [train.times.rescale(unit) if unit else train.times for train in trains]
        return events_of(own if len(own) > 1 else own[0])
    since = [_since_start(own, signal, unit) for own, signal in zip(trains, each, strict=True)]
    return replace(events_of(since if len(since) > 1 else since[0]), from_start=True)


def events_of(times: Any) -> Events:
    """From an array of times, a list with one for each trial, or a frame with `t` and `trial`."""
    try:
        if hasattr(times, "keys"):
            labels = np.asarray(times["trial"], float) if "trial" in times else None
            return Events(np.asarray(times["t"], float), labels)
        if not len(times) or not np.ndim(next(iter(times))):
            return Events(np.asarray(times, float))
        each = [np.asarray(own, float).ravel() for own in times]
    except (KeyError, TypeError, ValueError) as error:
        raise PhasesyncError(
            "events must be a column's name, a file, an array of times, a list with one for each "
            "trial, or a frame with the columns t and trial."
        ) from error
    return Events(np.concatenate(each), np.repeat(1.0 + np.arange(len(each)), [*map(len, each)]))


def column_runs(recording: Recording, name: str) -> list[Run]:
    """Where the last channel leaves zero, in each trajectory."""
    marks = [np.flatnonzero(np.diff(x[:, -1] != 0, prepend=0) > 0) for x in recording.trajectories]
    marked = sum(np.count_nonzero(x[:, -1]) for x in recording.trajectories)
    samples = sum(map(len, recording.trajectories))
    if 2 * marked > samples or MIN_SAMPLES * sum(map(len, marks)) > samples:
        raise PhasesyncError(
            f"{name} is not zero in {marked / samples:.0%} of the samples, so it does not mark "
            f"events. If it is a waveform, give it to {option('columns')}, and leave out "
            f"{option('events')}."
        )
    return [(index, own.astype(float)) for index, own in enumerate(marks)]


def _trial_names(recording: Recording, events: Events, whole: bool) -> list[float]:
    """What the events call each of the recording's trials."""
    assert events.trials is not None
    used, labels = set(events.trials), [rows.label for rows in recording.rows]
    numbers = [float(rows.trial) for rows in recording.rows]
    distinct = len({*labels} - {None}) == len(labels)
    if distinct and (not whole or len(used & {*labels}) >= len(used & {*numbers})):
        return [float(label or 0) for label in labels]
    return [number - (0 in used) for number in numbers]


def _unbroken(times: Array) -> list[Array]:
    """In order, and cut after each time that is followed by one which is not known."""
    known = np.isfinite(times)
    ordered, ends = np.unique(times[known]), np.unique(times[:-1][known[:-1] & ~known[1:]])
    return np.split(ordered, np.searchsorted(ordered, ends, side="right"))


def timed_runs(recording: Recording, events: Events, whole: bool) -> tuple[list[Run], list[str]]:
    """The events in each trajectory, and warnings. `whole` if nothing was left out."""
    if events.time_unit and recording.time_unit and events.time_unit != recording.time_unit:
        raise PhasesyncError(
            f"The times in {events.name} are in {events.time_unit}, and those in {recording.name} "
            f"in {recording.time_unit}. Use one unit."
        )
    spans = sorted(
        (rows.zero + rows.times[0], rows.zero + rows.times[-1]) for rows in recording.rows
    )
    if events.trials is None:
        if any(later[0] < earlier[1] for earlier, later in pairwise(spans)):
            raise PhasesyncError(
                f"{recording.name} has {len(spans)} trials, but {events.name} does not say in "
                "which each event is. Give it a column called trial."
            )
        own = dict.fromkeys((rows.trial for rows in recording.rows), events.times)
    else:
        names = zip(recording.rows, _trial_names(recording, events, whole), strict=True)
        own = {rows.trial: events.times[events.trials == name] for rows, name in names}
    zeros = {rows.trial: rows.zero * (not events.from_start) for rows in recording.rows}
    parts, runs = {trial: _unbroken(times) for trial, times in own.items()}, []
    for index, (origin, x) in enumerate(
        zip(recording.origins, recording.trajectories, strict=True)
    ):
        for times in parts[origin.trial]:
            samples = (times - zeros[origin.trial] - origin.start) / recording.dt
            runs.append((index, samples[(samples >= 0) & (samples <= len(x))]))
    outside = int(np.isfinite(events.times).sum()) - sum(len(marks) for _, marks in runs)
    warning = (
        f"Left out {counted(outside, 'event')} of {len(events.times):,} that lie outside the "
        f"trials of {recording.name}. Check that both have the same clock, unit and trial numbers."
    )
    return runs, events.warnings + [warning] * (whole and outside > OUTSIDE * len(events.times))
