"""From files or arrays to a `Recording`: collect and mend the chosen trials of each table."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError, option
from trainer.readers.formats import read_tables
from trainer.readers.memory import is_described, read_memory
from trainer.readers.names import counted, listing, printable, split_trial, time_unit
from trainer.readers.options import ReadOptions
from trainer.readers.steps.calendar import with_dates
from trainer.readers.steps.mending import Mender, without_markers
from trainer.readers.steps.roles import Roles, find_roles
from trainer.readers.steps.selection import (
    distinctly_named,
    match_channels,
    renamed,
    useful_columns,
)
from trainer.readers.steps.timing import EVEN
from trainer.readers.steps.trials import Trial, split_trials, time_trial
from trainer.readers.table import MAX_TRIALS, Column, Table, check_count
from trainer.recording import Origin, Recording, Rows

MAX_STEP_RATIO = 20  # steps that differ by more are probably in different units
DEFAULTS = ReadOptions()


class Assembly:
    """`add` each table in order, then ask for the `recording`."""

    def __init__(self, options: ReadOptions):
        self.options = options
        self.spans = options.trial_spans
        self.columns: list[Column] = []  # channels, then inputs
        self.channels = 0
        self.time_unit = ""
        self.trials: dict[int, Trial] = {}
        self.seen = 0
        self.values = 0
        self.duration = 0.0
        self.names: dict[str, None] = {}  # of every column, after renaming
        self.notes: list[str] = []

    def add(self, table: Table, prefix: str = "") -> None:
        if not any(map(len, table.blocks)):
            raise PhasesyncError("It holds no samples.")
        table = renamed(with_dates(table), self.options)
        notes = list(table.notes)
        roles = find_roles(table, self.options, notes)
        for view, own in self._views(table, roles, notes):
            self.names |= dict.fromkeys(map(view.name, own.channels + own.inputs))
            self._agree(view, own, notes)
            for block, stamps in split_trials(view, own, self.options, notes):
                self.seen += 1
                check_count(self.seen, MAX_TRIALS, "trials")
                if not self.spans or any(self.seen in span for span in self.spans):
                    self._keep(time_trial(block, stamps, view, own, self.options), notes)
        self.notes += [prefix + note for note in notes]

    def _views(self, table: Table, roles: Roles, notes: list[str]) -> Iterator[tuple[Table, Roles]]:
        """The table itself or, where its columns are sweeps, one view of it for each."""
        parts = [split_trial(table.name(place)) for place in roles.channels]
        numbered = all(number is not None and rest == parts[0][1] for number, rest in parts)
        stated = len(table.blocks) == 1 and sorted(self.options.axis_order) == ["samples", "trials"]
        if len(parts) < 2 or not (stated or (numbered and not self.options.axes)):
            yield table, roles
            return
        notes.append(
            "Each column was read as a trial. If they are channels, give "
            f"{option('axes', 'samples,channels')}."
        )
        name = (numbered and parts[0][1]) or "x1"
        for place in roles.channels:
            columns = list(table.columns)
            columns[place] = replace(columns[place], name=self.options.new_names.get(name, name))
            yield replace(table, columns=columns), replace(roles, channels=[place])

    def _agree(self, table: Table, roles: Roles, notes: list[str]) -> None:
        """Put the table's columns in the order of the model's, or of the first table's."""
        names = self.options.wanted or [column.name for column in self.columns[: self.channels]]
        if self.options.wanted:
            roles.inputs = []
        if names and list(names) != [table.name(place) for place in roles.channels]:
            chosen = bool(self.options.columns)
            roles.channels = match_channels(table, roles.channels, names, chosen, notes)
        own = [replace(table.columns[k], name=table.name(k)) for k in roles.channels + roles.inputs]
        clock = table.columns[roles.times[0]] if roles.times and not self.options.step else None
        unit = time_unit(clock.name, clock.unit) if clock else table.time_unit
        if not self.columns:
            self.columns, self.channels, self.time_unit = own, len(roles.channels), unit
        new, old = ([c.name.casefold() for c in cs[self.channels :]] for cs in (own, self.columns))
        if new != old:
            raise PhasesyncError(
                f"Its stimulus ({listing(new) or 'none'}) is not that of the first file "
                f"({listing(old) or 'none'}). Give files with the same inputs."
            )
        units = [(c.name, c.unit, first.unit) for c, first in zip(own, self.columns, strict=True)]
        for name, here, before in [*units, ("time", unit, self.time_unit)]:
            if here and before and here.casefold() != before.casefold():
                raise PhasesyncError(
                    f"It has {name} in {here}, where the first file has {before}. Use one unit."
                )

    def _keep(self, trial: Trial, notes: list[str]) -> None:
        self.duration = max(self.duration, trial.duration)
        if not len(trial.values):
            return
        self.values += trial.values.size
        check_count(self.values)
        names = [column.name for column in self.columns[: self.channels]]
        self.trials[self.seen] = replace(trial, values=without_markers(trial.values, names, notes))
        if trial.timing.note:
            notes.append(trial.timing.note)

    def _step(self) -> float:
        """The step of the trial in the middle, to which the others are resampled."""
        steps = sorted(t.timing.dt for t in self.trials.values() if not math.isnan(t.timing.dt))
        if not steps:
            raise PhasesyncError("It holds no trial with more than one sample.")
        middle = float(f"{steps[(len(steps) - 1) // 2]:.12g}")
        if steps[-1] > MAX_STEP_RATIO * steps[0]:
            raise PhasesyncError(
                f"Its trials have steps from {steps[0]:.6g} to {steps[-1]:.6g}. Give time in one "
                f"unit, or choose among them with {option('trials')}."
            )
        drifts = (abs(t.timing.dt / middle - 1) * len(t.values) for t in self.trials.values())
        if any(drift > 2 * EVEN for drift in drifts):
            self.notes.append(
                f"Trials with steps from {steps[0]:.6g} to {steps[-1]:.6g} were resampled "
                f"to {middle:.6g}."
            )
        return middle

    def recording(self, name: str) -> Recording:
        if (last := max((span[-1] for span in self.spans), default=0)) > self.seen:
            raise PhasesyncError(
                f"It has {counted(self.seen, 'trial')}, so {option('trials')} cannot take {last}."
            )
        for old, new in self.options.new_names.items():
            if printable(new) not in self.names:
                raise PhasesyncError(
                    f"It has no channel {old!r} to rename. "
                    f"Give {option('rename')} one of: {listing(self.names)}."
                )
        if not self.trials:
            raise PhasesyncError(
                f"No sample lies between {option('start')} and {option('stop')}. Its longest trial "
                f"lasts {self.duration:.6g}, counted from the first sample."
            )
        dt = self._step()
        places = list(range(len(self.columns)))
        if not self.options.wanted:  # a model needs its channels, whatever they hold
            blocks, chosen = (
                [own.values for own in self.trials.values()],
                bool(self.options.columns),
            )
            places = useful_columns(blocks, self.columns, self.channels, chosen, self.notes)
        channels = distinctly_named([self.columns[k] for k in places if k < self.channels])
        inputs = [self.columns[k] for k in places if k >= self.channels]
        mender, pieces = Mender(dt, len(channels)), []
        for number, trial in self.trials.items():
            kept = trial.values if len(places) == len(self.columns) else trial.values[:, places]
            pieces += [(Origin(number, start), x) for start, x in mender.pieces(trial.timing, kept)]
        if not pieces:
            raise PhasesyncError(
                "It has no stretch in which every channel has values. "
                f"Choose among them with {option('columns')}."
            )
        return Recording(
            trajectories=[piece[:, : len(channels)] for _, piece in pieces],
            dt=dt,
            channels=[column.name for column in channels],
            units=[column.unit for column in channels],
            stimuli=[piece[:, len(channels) :] for _, piece in pieces if inputs],
            inputs=[column.name for column in inputs],
            name=name,
            warnings=list(dict.fromkeys(self.notes + mender.notes())),
            time_unit=self.time_unit,
            origins=[origin for origin, _ in pieces],
            rows=[Rows(k, t.timing.times, t.zero, t.rows, t.label) for k, t in self.trials.items()],
            input_units=[column.unit for column in inputs],
        )


@contextmanager
def _about(name: str) -> Iterator[None]:
    """Refusals below say "it". This says what that is."""
    try:
        yield
    except PhasesyncError as refusal:
        raise PhasesyncError(f"Cannot use {name}. {refusal}") from refusal


def read_recording(
    paths: str | Path | Sequence[str | Path],
    options: ReadOptions = DEFAULTS,
    channels: Sequence[str] | None = None,
) -> Recording:
    """Read files as separate trials of one oscillator.

    Given a model's `channels`, read just those, in that order, and no stimulus.
    """
    files = [Path(paths)] if isinstance(paths, str | Path) else [Path(path) for path in paths]
    if not files:
        raise PhasesyncError("No recording was given. Name at least one file.")
    options = replace(options, wanted=channels or ())
    assembly = Assembly(options)
    for file in files:
        with _about(str(file)):
            for table in read_tables(file, options):
                assembly.add(table, f"{printable(file.name)}: " if len(files) > 1 else "")
    name = listing(printable(file.name) for file in files)
    with _about(name):
        return assembly.recording(name)


def recording_from_arrays(
    x: Any,
    options: ReadOptions,
    names: Sequence[str] | None = None,
    stimulus: Any = None,
    inputs: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
    assumed_dt: float | None = None,
) -> Recording:
    """Like `read_recording`, for data in memory: see `memory.py`.

    `names` are those of its channels, and `inputs` those of the columns of `stimulus`.
    `assumed_dt` serves where neither the data nor the options give a step.
    """
    name = "the data" if is_described(x) else "the array"
    options = replace(options, wanted=channels or ())
    assembly = Assembly(options)
    with _about(name):
        if not (options.step or assumed_dt or is_described(x)):
            raise PhasesyncError(
                f"Its sampling step is not known. Give {option('dt')} or {option('rate')}."
            )
        for table in read_memory(x, options, names, stimulus, inputs):
            assembly.add(replace(table, dt=table.dt or assumed_dt))
        return assembly.recording(name)
