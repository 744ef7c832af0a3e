"""Cycles that begin at given events: a column that marks them, or their times."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.formats import read_tables
from trainer.readers.names import counted, listing, means_time, means_trial, time_unit
from trainer.readers.options import ReadOptions
from trainer.readers.table import Kind
from trainer.recording import Recording

LEAST_SAMPLES = 4  # in a cycle: a column that is not zero more often marks no events
OUTSIDE = 0.05  # of the events may lie beyond the recording without a warning


@dataclass(frozen=True)
class Events:
    times: Array  # on the clock of the recording's time column, or from each trial's start
    trials: Array | None = None  # as the recording's trial column has them, or counted from 1
    name: str = "the events"
    time_unit: str = ""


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
    rows, clock = rows[np.isfinite(rows[:, times + trials]).all(axis=1)], columns[times[0]]
    labels = rows[:, trials[0]] if trials else None
    return Events(rows[:, times[0]], labels, path.name, time_unit(clock.name, clock.unit))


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


def column_marks(recording: Recording, name: str) -> list[Array]:
    """Where the last channel leaves zero, in each trajectory."""
    marks = [np.flatnonzero(np.diff(x[:, -1] != 0, prepend=0) > 0) for x in recording.trajectories]
    marked = sum(np.count_nonzero(x[:, -1]) for x in recording.trajectories)
    samples = sum(map(len, recording.trajectories))
    if 2 * marked > samples or LEAST_SAMPLES * sum(map(len, marks)) > samples:
        raise PhasesyncError(
            f"{name} is not zero in {marked / samples:.0%} of the samples, so it does not mark "
            "events. If it is a waveform, give it to --columns, and leave out --events."
        )
    return [own.astype(float) for own in marks]


def _trial_names(recording: Recording, events: Events, whole: bool) -> list[float]:
    """What the events call each of the recording's trials."""
    assert events.trials is not None
    used, labels = set(events.trials), [rows.label for rows in recording.rows]
    numbers = [float(rows.trial) for rows in recording.rows]
    distinct = len({*labels} - {None}) == len(labels)
    if distinct and (not whole or len(used & {*labels}) >= len(used & {*numbers})):
        return [float(label or 0) for label in labels]
    return [number - (0 in used) for number in numbers]


def timed_marks(recording: Recording, events: Events, whole: bool) -> tuple[list[Array], list[str]]:
    """The events of each trajectory, in samples, and warnings. `whole` if nothing was left out."""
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
        own = dict.fromkeys((rows.trial for rows in recording.rows), np.unique(events.times))
    else:
        names = zip(recording.rows, _trial_names(recording, events, whole), strict=True)
        own = {rows.trial: np.unique(events.times[events.trials == name]) for rows, name in names}
    zeros, marks = {rows.trial: rows.zero for rows in recording.rows}, []
    for origin, x in zip(recording.origins, recording.trajectories, strict=True):
        samples = (own[origin.trial] - zeros[origin.trial] - origin.start) / recording.dt
        marks.append(samples[(samples >= 0) & (samples <= len(x))])
    outside = len(events.times) - sum(map(len, marks))
    warning = (
        f"Left out {counted(outside, 'event')} of {len(events.times):,} that lie outside the "
        f"trials of {recording.name}. Check that both have the same clock, unit and trial numbers."
    )
    return marks, [warning] * (whole and outside > OUTSIDE * len(events.times))
