"""Read Axon ABF files with pyabf. Each sweep is a trial."""

from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option, require
from trainer.readers.formats.abf_command import BLOCK, Uncertain, command, outputs
from trainer.readers.names import listing, printable
from trainer.readers.options import ReadOptions
from trainer.readers.steps.selection import named_columns, renamed
from trainer.readers.table import MAX_TRIALS, Column, Kind, Table, check_count

VARIABLE_LENGTH, EPISODIC = 1, 5  # nOperationMode


def _step(abf: Any) -> float:
    """pyabf's own rate is cut to a whole number, which is wrong for a step such as 30 µs."""
    if abf.abfVersion["major"] > 1:
        return float(abf._protocolSection.fADCSequenceInterval) / 1e6
    first, second = np.fromfile(abf.abfFilePath, "<f4", 2, offset=122)
    if abf.nOperationMode == EPISODIC and second not in (0, first):
        raise PhasesyncError(
            "Its sampling rate changes within each sweep. Export it from Clampfit as text."
        )
    return float(first) * abf.channelCount / 1e6


def _sweeps(abf: Any) -> list[Array]:
    """Each [samples, channels]. pyabf's own way takes time in the square of their number."""
    abf.setSweep(0)
    lengths = np.full(abf.sweepCount, abf.sweepPointCount)
    if abf.abfVersion["major"] > 1:
        stated = np.array(abf._synchArraySection.lLength, int)
    elif abf.nOperationMode == VARIABLE_LENGTH:
        at, count = abf._headerV1.lSynchArrayPtr * BLOCK, abf._headerV1.lSynchArraySize
        stated = np.fromfile(abf.abfFilePath, "<i4", 2 * count, offset=at)[1::2]
    else:
        stated = np.array([])
    if len(stated) == abf.sweepCount and stated.sum() == abf.dataPointCount:
        lengths = stated // abf.channelCount
    return np.split(abf.data.T, np.cumsum(lengths))[:-1]


def _commands(abf: Any, names: list[str]) -> list[tuple[Column, list[Array]]]:
    """The outputs that are named. `command` stands for all that have a waveform."""
    if abf.nOperationMode != EPISODIC:
        raise Uncertain("it was not recorded in sweeps under a waveform protocol")
    every = sorted(outputs(abf), key=lambda output: not output.source)
    columns = [
        Column(printable(o.name), printable(o.unit), Kind.SPARE, ("command",) * bool(o.source))
        for o in every
    ]
    table = Table(columns, [])
    places = {place for name in names for place in named_columns(table, name)}
    if any(name.isdecimal() for name in names):  # places count on through the active outputs
        places |= {k for k, output in enumerate(every) if output.source}
    if not every[0].source:
        raise Uncertain("none of its analog outputs has a waveform")
    return [(columns[k], command(abf, every[k])) for k in sorted(places)]


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("pyabf", "readers", "Reading an Axon file")
    # Importing pyabf changes how numpy prints, which is not ours to change.
    with np.printoptions():
        import pyabf

        abf = pyabf.ABF(str(path), loadData=False)
        check_count(abf.dataPointCount)
        check_count(abf.sweepCount, MAX_TRIALS, "sweeps")
        if path.stat().st_size < abf.dataByteStart + abf.dataPointCount * abf.dataPointByteSize:
            raise PhasesyncError("It is cut short within its samples. Copy it again.")
        columns = [
            Column(printable(name).strip("?"), printable(unit).strip("?"), Kind.CHANNEL)
            for name, unit in zip(abf.adcNames, abf.adcUnits, strict=True)
        ]
        recorded, sweeps = renamed(Table(columns, []), options), _sweeps(abf)
        places = [str(place + 1) for place in range(len(columns))]
        names = [
            n for n in options.stimulus_names if n not in places and not named_columns(recorded, n)
        ]
        try:
            commands = _commands(abf, options.in_file(names)) if names else []
        except Uncertain as cause:
            channels = (f"{recorded.name(k)} ({c.unit})" for k, c in enumerate(columns))
            advice = (
                f"Give {option('stimulus')} the channel that recorded it, from: "
                f"{listing(channels)}."
                if len(columns) > 1
                else f"Its only channel is {next(channels)}: record the stimulus on a second one."
            )
            raise PhasesyncError(
                f"Its command cannot be rebuilt for certain: {cause}. {advice}"
            ) from cause
    if commands:
        sweeps = list(map(np.column_stack, zip(sweeps, *(c for _, c in commands), strict=True)))
    return [Table(columns + [column for column, _ in commands], sweeps, _step(abf), "s")]
