"""Read Axon ABF files. Each sweep is a trial."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import require
from trainer.readers.limits import MAX_TRIALS, check_count
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.table import Column, Kind, Table


def _step(abf: Any) -> float:
    """pyabf's own rate is cut to a whole number, which is wrong for a step such as 30 µs."""
    if abf.abfVersion["major"] == 1:
        return float(abf._headerV1.fADCSampleInterval) * abf.channelCount / 1e6
    return float(abf._protocolSection.fADCSequenceInterval) / 1e6


def _sweep(abf: Any, number: int, with_command: bool) -> Array:
    columns = []
    for channel in abf.channelList:
        abf.setSweep(number, channel)
        columns.append(abf.sweepY)
    if with_command:
        abf.setSweep(number)
        columns.append(abf.sweepC[: len(abf.sweepY)])
    return np.column_stack(columns)


def recognises(path: Path, start: bytes) -> bool:
    return b"\0" in start and start.startswith((b"ABF ", b"ABF2"))


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("pyabf", "readers", "Reading an Axon file")
    # Importing pyabf changes how numpy prints, which is not ours to change.
    with np.printoptions(), warnings.catch_warnings(action="ignore"):
        import pyabf

        abf = pyabf.ABF(str(path), loadData=False)
        check_count(abf.dataPointCount)
        check_count(abf.sweepCount, MAX_TRIALS, "sweeps")
        columns = [
            Column(printable(name).strip("?"), printable(unit).strip("?"), Kind.CHANNEL)
            for name, unit in zip(abf.adcNames, abf.adcUnits, strict=True)
        ]
        if options.stimulus:  # the protocol's waveform, which costs time to rebuild
            name, unit = printable(abf.dacNames[0]), printable(abf.dacUnits[0])
            columns.append(Column(name, unit, Kind.SPARE, ("command",)))
        sweeps = [_sweep(abf, number, bool(options.stimulus)) for number in abf.sweepList]
    return [Table(columns, sweeps, _step(abf), "s")]
