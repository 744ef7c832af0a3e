"""Collect the chosen trials of several tables into one recording."""

import math
from collections.abc import Iterator
from dataclasses import replace

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.limits import MAX_TRIALS, check_count
from trainer.readers.names import counted, listing, printable, split_trial, time_unit
from trainer.readers.options import ReadOptions
from trainer.readers.steps.calendar import with_dates
from trainer.readers.steps.mending import Mender, without_markers
from trainer.readers.steps.roles import Roles, find_roles
from trainer.readers.steps.sampling import Trial, time_trial
from trainer.readers.steps.selection import (
    distinctly_named,
    match_channels,
    renamed,
    useful_columns,
)
from trainer.readers.steps.timing import EVEN
from trainer.readers.steps.trials import split_trials
from trainer.readers.table import Column, Table
from trainer.recording import Origin, Recording, Rows

MAX_STEP_RATIO = 20  # steps that differ by more are probably in different units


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
        roles = find_roles(table, self.options)
        notes = table.notes + roles.notes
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
        numbered = (
            all(number is not None for number, _ in parts) and len({p[1] for p in parts}) == 1
        )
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
            roles.channels, said = match_channels(table, roles.channels, names, chosen)
            notes += said
        own = [replace(table.columns[k], name=table.name(k)) for k in roles.channels + roles.inputs]
        clock = table.columns[roles.times[0]] if roles.times and not self.options.step else None
        unit = time_unit(clock.name, clock.unit) if clock else table.time_unit
        if not self.columns:
            self.columns, self.channels, self.time_unit = own, len(roles.channels), unit
        inputs = [
            [c.name.casefold() for c in each[self.channels :]] for each in (own, self.columns)
        ]
        if inputs[0] != inputs[1]:
            raise PhasesyncError(
                f"Its stimulus ({listing(inputs[0]) or 'none'}) is not that of the first file "
                f"({listing(inputs[1]) or 'none'}). Give files with the same inputs."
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
        if any(
            abs(t.timing.dt / middle - 1) * len(t.values) > 2 * EVEN for t in self.trials.values()
        ):
            self.notes.append(
                f"Trials with steps from {steps[0]:.6g} to {steps[-1]:.6g} were resampled "
                f"to {middle:.6g}."
            )
        return middle

    def _useful(self) -> list[int]:
        """Places of the columns to keep. A model needs its channels, whatever they hold."""
        if self.options.wanted:
            return list(range(len(self.columns)))
        blocks = [trial.values for trial in self.trials.values()]
        places, notes = useful_columns(
            blocks, self.columns, self.channels, bool(self.options.columns)
        )
        self.notes += notes
        return places

    def _mended(self, places: list[int], mender: Mender) -> list[tuple[Origin, Array]]:
        pieces = []
        for number, trial in self.trials.items():
            kept = trial.values if len(places) == len(self.columns) else trial.values[:, places]
            mended = mender.pieces(trial.timing, kept)
            pieces += [(Origin(number, start), piece) for start, piece in mended]
        if not pieces:
            raise PhasesyncError(
                "It has no stretch in which every channel has values. "
                f"Choose among them with {option('columns')}."
            )
        self.notes += mender.notes()
        return pieces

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
        places = self._useful()
        channels = distinctly_named([self.columns[k] for k in places if k < self.channels])
        inputs = [self.columns[k].name for k in places if k >= self.channels]
        pieces = self._mended(places, Mender(dt, len(channels)))
        return Recording(
            trajectories=[piece[:, : len(channels)] for _, piece in pieces],
            dt=dt,
            channels=[column.name for column in channels],
            units=[column.unit for column in channels],
            stimuli=[piece[:, len(channels) :] for _, piece in pieces if inputs],
            inputs=inputs,
            name=name,
            warnings=list(dict.fromkeys(self.notes)),
            time_unit=self.time_unit,
            origins=[origin for origin, _ in pieces],
            rows=[Rows(k, t.timing.times, t.zero, t.rows, t.label) for k, t in self.trials.items()],
            input_units=[self.columns[k].unit for k in places if k >= self.channels],
        )
