"""Read a WFDB record, as PhysioNet keeps them, from its header or from its file of samples."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from controller.errors import PhasesyncError, require
from trainer.readers.limits import check_bytes
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Choice, Signal
from trainer.readers.table import Column, Kind, Table

MAX_HEADER_BYTES = 2**24
# A sample's bytes in each format that is not compressed, from the manual page signal(5).
_BYTES = {"8": 1, "80": 1, "16": 2, "61": 2, "160": 2, "24": 3, "32": 4, "212": 1.5, "310": 4 / 3}


def _lines(header: Path) -> list[list[str]]:
    """The fields of the record's line and of each signal's. The last, a name, may have spaces."""
    check_bytes(header.stat().st_size, MAX_HEADER_BYTES, "has a header of")
    raw = header.read_bytes()
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return [line.split(None, 8) for line in text.splitlines() if re.match(r"\s*[^#\s]", line)]


def _described(header: Path, record: Any) -> tuple[list[Signal], list[float]]:
    """The signals, and what to add to each one's values.

    The wfdb package drops the µ of µV. It also loses its place in a line after a unit such as
    `a.u.`, and with it the name and the converter's zero.
    """
    signals, shifts = [], []
    for place, own in enumerate(_lines(header)[1 : 1 + record.n_sig]):
        _, _, gain, _, zero, _, _, _, name = own + [""] * (9 - len(own))
        unit = gain.partition("/")[2] or record.units[place]
        rate = float(record.fs) * (record.samps_per_frame[place] or 1)
        signals.append(Signal(Column(printable(name), printable(unit), Kind.CHANNEL), rate))
        missed = int(zero) - record.baseline[place] if zero and "(" not in gain.split("/")[0] else 0
        shifts.append(-missed / record.adc_gain[place])
    return signals, shifts


def _frames(folder: Path, record: Any, places: list[int]) -> int | None:
    """How many frames the files of these signals hold, as far as their sizes tell."""
    counts = []
    for name in {record.file_name[place] for place in places}:
        own = [k for k, other in enumerate(record.file_name) if other == name]
        if sample := _BYTES.get(record.fmt[own[0]]):
            size = (folder / name).stat().st_size - (record.byte_offset[own[0]] or 0)
            frame = sample * sum(record.samps_per_frame[k] or 1 for k in own)
            counts.append(max(int(size / frame + 1e-6), 0))
    return min(counts, default=None)


def recognises(path: Path, start: bytes) -> bool:
    header = path.with_suffix(".hea")
    if (
        (is_header := path.suffix.lower() == ".hea")
        or not header.is_file()
        or path.suffix == ".mat"
    ):
        return is_header
    return any(fields[0] == path.name for fields in _lines(header)[1:])


def _read(header: Path, options: ReadOptions) -> Table:
    import wfdb

    name = str(header.absolute().with_suffix(""))
    record = first = wfdb.rdheader(name)
    if segments := getattr(record, "seg_name", None):  # the first one lists the signals
        header = header.with_name(f"{next(own for own in segments if own != '~')}.hea")
        first = wfdb.rdheader(str(header.absolute().with_suffix("")))
    if not first.n_sig:
        raise PhasesyncError("It lists no signals. Give the header of a record that has some.")
    signals, shifts = _described(header, first)
    choice = Choice(signals, options)
    stated, there = (
        record.sig_len,
        None if segments else _frames(header.parent, record, choice.places),
    )
    frames = min((count for count in (stated or None, there) if count is not None), default=0)
    if not frames:
        raise PhasesyncError("Its file of samples is empty or cut short. Copy it again.")
    length = round(choice.rate / record.fs)
    span = choice.span(frames, length)
    stop = span.stop if stated else None  # wfdb can stop early only if the header has a length
    read = wfdb.rdrecord(name, span.start, stop, choice.places, smooth_frames=False)
    rates = {signals[place].rate for place in choice.places}
    counts = {rate: round(rate / record.fs) * len(span) for rate in rates}
    times = {rate: np.arange(count) / rate for rate, count in counts.items()}
    samples = {}
    for place, values in zip(choice.places, read.e_p_signal, strict=True):
        values += shifts[place]
        samples[place] = times[signals[place].rate], values[: counts[signals[place].rate]]
    table = choice.table(samples, span.start * length * choice.step)
    if stated and frames < stated:
        table.notes.append(f"It is cut short: it holds {frames:,} of its {stated:,} samples.")
    return table


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("wfdb", "readers", "Reading a WFDB record")
    try:
        with warnings.catch_warnings(action="ignore"):  # about its own use of pandas
            return [_read(path.with_suffix(".hea"), options)]
    except FileNotFoundError as error:
        missing = printable(Path(error.filename or str(error)).name)
        raise PhasesyncError(
            f"It needs the file {missing}. Put that in the same folder."
        ) from error
