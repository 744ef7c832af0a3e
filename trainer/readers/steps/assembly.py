"""Collect the chosen trials of several tables into one recording."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.limits import MAX_TRIALS, check_count
from trainer.readers.names import counted, listing, split_trial, time_unit
from trainer.readers.options import ReadOptions
from trainer.readers.steps.mending import Mender
from trainer.readers.steps.roles import Roles, find_roles
from trainer.readers.steps.selection import distinctly_named, match_channels, useful_columns
from trainer.readers.steps.timing import EVEN
from trainer.readers.steps.trials import Trial, split_trials, time_trial
from trainer.readers.table import Column, Table
from trainer.recording import Origin, Recording, Rows

SAME_STEP = 0.01  # steps that differ by less than this share are not worth a warning
MAX_STEP_RATIO = 20  # steps that differ by more are probably in different units
LARGEST_VALUE = 1e30  # models compute in float32, and some programs mark a missing value so


def _without_markers(values: Array) -> Array:
    huge = (values > LARGEST_VALUE) | (values < -LARGEST_VALUE)
    return np.where(huge, np.nan, values) if huge.any() else values


class Assembly:
    """`add` each table in order, then ask for the `recording`. `wanted` are a model's channels."""

    def __init__(self, options: ReadOptions, wanted: Sequence[str] | None):
        self.options = options
        self.wanted = wanted
        self.spans = options.trial_spans
        self.columns: list[Column] = []  # channels, then inputs
        self.channels = 0
        self.time_unit = ""
        self.trials: dict[int, Trial] = {}
        self.seen = 0
        self.values = 0
        self.notes: list[str] = []

    def add(self, table: Table, prefix: str = "") -> None:
        if not any(map(len, table.blocks)):
            raise PhasesyncError("It holds no samples.")
        roles = find_roles(table, self.options)
        notes = table.notes + roles.notes
        for view, own in self._views(table, roles, notes):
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
            "Each column was read as a trial. If they are channels, give --axes samples,channels."
        )
        for place in roles.channels:
            columns = list(table.columns)
            columns[place] = replace(columns[place], name=(numbered and parts[0][1]) or "x1")
            yield replace(table, columns=columns), replace(roles, channels=[place])

    def _agree(self, table: Table, roles: Roles, notes: list[str]) -> None:
        """Put the table's columns in the order of the model's, or of the first table's."""
        names = self.wanted or [column.name for column in self.columns[: self.channels]]
        if self.wanted:
            roles.inputs = []
        if names and names != [table.name(place) for place in roles.channels]:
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
        self.values += trial.values.size
        check_count(self.values)
        self.trials[self.seen] = trial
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
                "unit, or choose among them with --trials."
            )
        if steps[-1] > (1 + SAME_STEP) * steps[0]:
            self.notes.append(
                f"Trials with steps from {steps[0]:.6g} to {steps[-1]:.6g} were resampled "
                f"to {middle:.6g}."
            )
        return middle

    def _stretches(self, dt: float) -> dict[int, tuple[Array, Array]]:
        """Each trial's times and values from --start up to --stop."""
        bounds = np.array([self.options.start or 0, self.options.stop or np.inf]) - EVEN * dt
        stretches = {}
        for number, trial in self.trials.items():
            rows = slice(*np.searchsorted(trial.timing.times, bounds))
            if len(values := trial.values[rows]):
                stretches[number] = trial.timing.times[rows], _without_markers(values)
        if not stretches:
            longest = max(trial.timing.times.max(initial=0) for trial in self.trials.values())
            raise PhasesyncError(
                f"No sample lies between --start and --stop. Its longest trial lasts "
                f"{longest:.6g}, counted from the first sample."
            )
        return stretches

    def _useful(self, blocks: list[Array]) -> list[int]:
        """Places of the columns to keep. A model needs its channels, whatever they hold."""
        if self.wanted:
            return list(range(len(self.columns)))
        places, notes = useful_columns(
            blocks, self.columns, self.channels, bool(self.options.columns)
        )
        self.notes += notes
        return places

    def _mended(
        self, stretches: dict[int, tuple[Array, Array]], places: list[int], mender: Mender
    ) -> list[tuple[Origin, Array]]:
        pieces = []
        for number, (times, values) in stretches.items():
            kept = values if len(places) == len(self.columns) else values[:, places]
            timing = replace(self.trials[number].timing, times=times)
            pieces += [
                (Origin(number, start), piece) for start, piece in mender.pieces(timing, kept)
            ]
        if not pieces:
            raise PhasesyncError(
                "It has no stretch in which every channel has values. "
                "Choose among them with --columns."
            )
        self.notes += mender.notes()
        return pieces

    def recording(self, name: str) -> Recording:
        if (last := max((span[-1] for span in self.spans), default=0)) > self.seen:
            raise PhasesyncError(
                f"It has {counted(self.seen, 'trial')}, so --trials cannot take {last}."
            )
        dt = self._step()
        stretches = self._stretches(dt)
        places = self._useful([values for _, values in stretches.values()])
        channels = distinctly_named([self.columns[k] for k in places if k < self.channels])
        inputs = [self.columns[k].name for k in places if k >= self.channels]
        pieces = self._mended(stretches, places, Mender(dt, len(channels)))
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
            rows=[Rows(k, times, self.trials[k].zero) for k, (times, _) in stretches.items()],
        )
