"""Read EDF, EDF+, BDF and BDF+ with edfio, a batch of data records at a time.

The header's layout is from the specifications at edfplus.info.
"""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, require
from trainer.readers.limits import check_count
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Choice, Signal
from trainer.readers.steps.sampling import nothing_chosen
from trainer.readers.table import Column, Kind, Table

BLOCK = 256  # bytes of the header, for the file and for each signal
BATCH_BYTES = 2**23


@dataclass(frozen=True)
class Header:
    text: bytes  # mended, as edfio needs it
    sizes: list[int]  # each signal's bytes in a data record, annotations too
    labels: list[bytes]


def _header(file: IO[bytes]) -> Header:
    """Real headers have NULs for spaces, decimal commas, and points in whole numbers."""
    text = bytearray(file.read(BLOCK).replace(b"\0", b" "))
    count = int(text[252:BLOCK])
    text += file.read(BLOCK * count).replace(b"\0", b" ")
    if len(text) < BLOCK * (count + 1):
        raise PhasesyncError("It is cut short within its header. Copy or export it again.")
    text[184:192] = b"%-8d" % len(text)
    ranges, lengths = BLOCK + 104 * count, BLOCK + 216 * count
    for at in [
        244,
        *range(ranges, ranges + 32 * count, 8),
        *range(lengths, lengths + 8 * count, 8),
    ]:
        number = text[at : at + 8].replace(b",", b".").strip()
        float(number)  # edfio would take a range that is no number to mean no calibration
        text[at : at + 8] = re.sub(rb"\.0*$", b"", number).ljust(8)
    width = 3 if text[0] == 0xFF else 2
    sizes = [width * int(text[lengths + 8 * k :][:8]) for k in range(count)]
    labels = [bytes(text[BLOCK + 16 * k :][:16].strip()) for k in range(count)]
    return Header(bytes(text), sizes, labels)


def _parsed(header: Header, records: bytes) -> Any:
    import edfio

    parse = edfio.read_bdf if header.text[0] == 0xFF else edfio.read_edf
    text = header.text[:236] + b"0".ljust(8) + header.text[244:]  # edfio counts the records
    return parse(io.BytesIO(text + records), header_encoding="latin-1")


def _decoded(text: str) -> str:
    """The standard allows only ASCII, but µ and ° come in UTF-8 or in Latin-1."""
    try:
        return printable(text.encode("latin-1").decode())
    except UnicodeDecodeError:
        return printable(text)


def _signal(signal: Any) -> Signal:
    name = _decoded(signal.label)
    kind = Kind.SPARE if name == "Status" else Kind.CHANNEL  # BDF's triggers and flags
    unit = _decoded(signal.physical_dimension)
    return Signal(Column(name, unit, kind), signal.sampling_frequency)


def _onsets(file: IO[bytes], header: Header, records: int) -> Array:
    """In a recording with pauses, each record's first annotation is its time."""
    place = next(k for k, label in enumerate(header.labels) if label.endswith(b"DF Annotations"))
    first, size = len(header.text) + sum(header.sizes[:place]), sum(header.sizes)
    onsets = np.empty(records)
    for record in range(records):
        file.seek(first + record * size)
        onsets[record] = float(file.read(header.sizes[place]).partition(b"\x14")[0])
    return onsets - onsets[0]


def _batches(file: IO[bytes], header: Header, span: range) -> Iterator[Any]:
    size = sum(header.sizes)
    each = max(BATCH_BYTES // size, 1)
    file.seek(len(header.text) + span.start * size)
    for first in span[::each]:
        yield _parsed(header, file.read(min(each, span.stop - first) * size)).signals


def recognises(path: Path, start: bytes) -> bool:
    """A version, two fields of text, and then a date and a time, all on one line."""
    return bool(
        re.match(rb"0[ \0]{7}[^\n]{160}[ \d]\d\D[ \d]\d\D[^\n]{82}|\xffBIOSEMI", start)
    ) or (path.suffix.lower() == ".edf" and start.startswith(b"0       "))


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("edfio", "readers", "Reading EDF or BDF")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        header = _header(file)
        records = (path.stat().st_size - len(header.text)) // sum(header.sizes)
        if not records:
            raise PhasesyncError(
                "It is cut short before its first samples. Copy or export it again."
            )
        stated = int(header.text[236:244].strip() or -1)  # -1 while it is being recorded
        records = min(records, stated) if stated > 0 else records
        edf = _parsed(header, b"")
        if not edf.signals:
            raise PhasesyncError("It holds only annotations. Give the file with the signals.")
        choice = Choice([_signal(signal) for signal in edf.signals], options)
        length = edf.signals[choice.fastest].samples_per_data_record
        paused = edf.reserved.endswith("+D") and not options.step
        if paused:
            every, duration = _onsets(file, header, records), edf.data_record_duration
            bounds = [(options.start or 0) - duration, options.stop or np.inf]
            if not (span := range(*np.searchsorted(every, bounds))):
                raise nothing_chosen(every[-1] + duration)
            check_count(len(span) * length * len(choice.places))
            onsets, start = every[span.start : span.stop], every[span.start]
        else:
            span = choice.span(records, length)
            onsets, start = (
                np.array(span) * edf.data_record_duration,
                span.start * length * choice.step,
            )
        parts: dict[int, list[Array]] = {place: [] for place in choice.places}
        for signals in _batches(file, header, span):
            for place, own in parts.items():
                own.append(signals[place].data)
    lengths = {k: edf.signals[k].samples_per_data_record for k in choice.places}
    times = {
        count: np.add.outer(onsets, np.arange(count) * edf.data_record_duration / count).ravel()
        for count in set(lengths.values())
    }
    samples = {k: (times[lengths[k]], np.concatenate(parts.pop(k))) for k in choice.places}
    table = choice.table(samples, float(start), stamped=paused)
    if records < stated:
        table.notes.append(f"It is cut short: it holds {records:,} of its {stated:,} data records.")
    return [table]
