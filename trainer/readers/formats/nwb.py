"""Read the time series of an NWB 2 file, as the NWB schema lays them out in HDF5."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.formats.hdf5 import MAGIC, open_hdf5
from trainer.readers.formats.nwb_series import Pairs, Series, series_in
from trainer.readers.names import listing, split_trial, words
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Clock, RawSignal, read_signals
from trainer.readers.table import MAX_TRIALS, Column, Kind, Table, check_count
from trainer.readers.variables import MINOR_SHARE

Named = dict[str, Series]  # one trial's series, by the name of their channel


def _is_named(path: str, names: list[str]) -> bool:
    """By the end of its path, or by one of its columns, as `lfp_2`."""
    parts = path.split("/")
    own = {words("/".join(parts[k:])) for k in range(len(parts))}
    return any({words(name), words(re.sub(r"_\d+$", "", name))} & own - {""} for name in names)


def _sweeps(responses: list[Series], names: list[str], notes: list[str]) -> list[Named]:
    """Patch-clamp series are trials of `voltage` or `current`, a channel for each electrode."""
    several = len({own.electrode for own in responses}) > 1
    named = [(own.quantity + f"_{own.electrode}" * several, own) for own in responses]
    asked = set(map(words, names))
    chosen = [
        (name, own)
        for name, own in named
        if asked & {words(name), own.quantity} or _is_named(own.path, names)
    ]
    if not chosen:
        chosen = [(name, own) for name, own in named if own.quantity == "voltage"] or named
        if left := [own.name for name, own in named if own.quantity != chosen[0][1].quantity]:
            notes.append(f"Left out the voltage-clamp sweeps {listing(left)}. Those are `current`.")
    if len(chosen) == 1 and words(chosen[0][0]) not in asked:
        return [{chosen[0][1].name: chosen[0][1]}]
    numbered = all(own.sweep is not None for _, own in chosen)
    trials: list[Named] = []
    last = None
    for name, own in sorted(chosen, key=lambda item: (numbered and item[1].sweep, item[1].start)):
        key = own.sweep if numbered else own.start
        if key != last or name in trials[-1]:
            trials.append({})
        trials[-1][name], last = own, key
    return trials


def _plain(series: list[Series], asked: bool, notes: list[str]) -> list[Named]:
    """Other series are the channels of one trial, unless they are named as `sweep_1` is."""
    trials: dict[int, Named] = defaultdict(dict)
    for own in series:
        number, rest = split_trial(own.name)
        name = own.name if number is None else rest or "x"
        trials[number or 0][own.path if name in trials[number or 0] else name] = own
    for trial in () if asked else trials.values():
        main = max(trial.values(), key=lambda own: own.count)
        apart = [name for name, own in trial.items() if own.clock != main.clock]
        if any(trial[name].count >= MINOR_SHARE * main.count for name in apart):
            raise PhasesyncError(
                f"Its series were not sampled together: {listing(trial)}. "
                f"Name the ones to read with {option('columns')}."
            )
        if left := [trial.pop(name).name for name in apart]:
            notes.append(f"Left out the shorter series: {listing(left)}.")
    return [trials[number] for number in sorted(trials)]


def _signals(
    name: str, series: Series, kind: Kind, clock: Clock, invalid: Array
) -> list[RawSignal]:
    width, parts = math.prod(series.node["data"].shape[1:]), series.path.split("/")
    general = "stimulus" if name.startswith("stimulus_") else ""
    own = [series.quantity] if kind is Kind.CHANNEL else [general]
    if series.count:
        own += ["/".join(parts[k:]) for k in range(len(parts))]
    names = [f"{name}_{k + 1}" for k in range(width)] if width > 1 else [name]
    columns = [Column(each, series.unit, kind, (name, *own)) for each in names]

    def samples(rows: slice, places: list[int]) -> Array:
        values = series.values(rows, places)
        for begin, end in invalid - 1e-6 / clock.rate if kind is Kind.CHANNEL else ():
            first, stop = (max(clock.row(time) - rows.start, 0) for time in (begin, end))
            values[first:stop] = np.nan
        return values

    return [
        RawSignal(c, clock, samples, k, series.hold, series.outside) for k, c in enumerate(columns)
    ]


def _table(trial: Named, inputs: Named, invalid: Array, options: ReadOptions) -> Table:
    clocks: dict[object, Clock] = {}
    signals = []
    for named, kind in ((trial, Kind.CHANNEL), (inputs, Kind.SPARE)):
        for name, own in named.items():
            # Stimuli that begin and end together may still differ in between.
            key = own if own.stamped and kind is Kind.SPARE else own.clock
            signals += _signals(name, own, kind, clocks.setdefault(key, own.times()), invalid)
    return read_signals(signals, options)[0]


def _commands(
    trials: list[Named], pairs: Pairs, others: list[Series], notes: list[str]
) -> list[Named]:
    """Each trial's stimuli. A sweep without one keeps its number, and its samples are left out."""
    found = {own: pairs.stimulus(own, notes) for trial in trials for own in trial.values()}
    if not any(found.values()):
        recorded = listing(own.name for own in others if not own.quantity and not own.is_command)
        raise PhasesyncError(
            "None of its sweeps has a stimulus that is certainly its own, by the file's tables, "
            "sweep numbers and times. "
            + (
                f"Give {option('stimulus')} the series that recorded it, from: {recorded}."
                if recorded
                else "Pair them in intracellular_recordings."
            )
        )
    if unpaired := [own.name for own, stimulus in found.items() if not stimulus]:
        notes.append(f"Left out the sweeps with no certain stimulus: {listing(unpaired)}.")
    return [
        {
            "stimulus" + f"_{own.electrode}" * (len(trial) > 1): found[own]
            or replace(own, count=0, unit="", outside=np.nan)
            for own in trial.values()
        }
        for trial in trials
    ]


def _tables(file: Any, options: ReadOptions) -> list[Table]:
    acquired, presented = series_in(file, "acquisition"), series_in(file, "stimulus/presentation")
    every = acquired + series_in(file, "processing")
    names = options.in_file(options.column_names or options.wanted)
    asked, notes = options.in_file(options.stimulus_names), list[str]()
    clamped = any(own.quantity for own in every)
    given = [own for own in presented + every if _is_named(own.path, asked)]
    given = [own for own in given if not (clamped and own.is_command)]  # those go by their pairs
    measured = [own for own in every if own not in given and not own.is_command]
    series = (
        [s for s in measured if _is_named(s.path, names) or split_trial(s.name)[1] in names]
        or [own for own in measured if own.quantity]
        or [own for own in measured if own.path.startswith("acquisition")]
        or measured
    )
    if not series:
        raise PhasesyncError("It holds no time series under acquisition or processing.")
    if not names and (left := set(measured) - set(series)):
        notes.append(
            f"Left out {listing(sorted(s.name for s in left))}. Those need {option('columns')}."
        )
    pairs, is_sweeps = Pairs(file, presented + every), all(own.quantity for own in series)
    if is_sweeps:
        trials = _sweeps([part for own in series for part in pairs.parts(own)], names, notes)
    else:
        trials = _plain(series, bool(names), notes)
    check_count(len(trials), MAX_TRIALS, "trials")
    check_count(sum(own.count for trial in trials[1:] for own in trial.values()))
    inputs = [{own.name: own for own in given}] * len(trials)
    if not all(
        any(_is_named(own.path, options.in_file([name])) for own in given)
        for name in options.stimulus_names
    ):
        offered = {
            own.name if presented[1:] else "stimulus": own for own in presented if own not in given
        }
        more = (
            _commands(trials, pairs, presented + every, notes)
            if is_sweeps
            else [offered] * len(trials)
        )
        inputs = [own | added for own, added in zip(inputs, more, strict=True)]
    invalid = np.empty((0, 2))
    if table := file.get("intervals/invalid_times"):
        invalid = np.column_stack([table["start_time"], table["stop_time"]])
        notes.append("What its table invalid_times marks was read as missing.")
    tables = [_table(*own, invalid, options) for own in zip(trials, inputs, strict=True)]
    tables[0].notes.extend(notes)
    return tables


def recognises(path: Path, start: bytes) -> bool:
    if not start.startswith(MAGIC):
        return False
    with open_hdf5(path) as file:
        return "nwb_version" in file.attrs


def read(path: Path, options: ReadOptions) -> list[Table]:
    with open_hdf5(path) as file:
        return _tables(file, options)
