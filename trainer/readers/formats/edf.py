"""Read EDF, EDF+, BDF and BDF+ with edfio, a batch of data records at a time.

The header's layout is from the specifications at edfplus.info.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, require
from trainer.readers.names import listing, printable
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Clock, RawSignal, read_signals
from trainer.readers.table import Column, Kind, Table
from trainer.readers.text.opening import decoded

BLOCK = 256  # bytes of the header, for the file and for each signal
BATCH_BYTES = 2**23
TRIGGERS = 0xFFFF  # the bits of BioSemi's Status that are inputs. The next one begins an epoch
_BLANKED = bytes.maketrans(bytes([*range(32), 127]), b" " * 33)  # control characters


@dataclass(frozen=True)
class Header:
    text: bytes  # mended, as edfio needs it
    sizes: list[int]  # each signal's bytes in a data record, annotations too
    labels: list[bytes]


def _header(file: IO[bytes]) -> Header:
    """Real headers have NULs for spaces, decimal commas, and points in whole numbers."""
    text = bytearray(file.read(BLOCK).translate(_BLANKED))
    count = int(text[252:BLOCK])
    text += file.read(BLOCK * count).translate(_BLANKED)
    if len(text) < BLOCK * (count + 1):
        raise PhasesyncError("It is cut short within its header. Copy or export it again.")
    text[184:192] = b"%-8d" % len(text)
    ranges, lengths = BLOCK + 104 * count, BLOCK + 216 * count
    numbers = [*range(ranges, ranges + 32 * count, 8), *range(lengths, lengths + 8 * count, 8)]
    for at in (244, *numbers):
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


def _stored(records: Array, header: Header, *labels: bytes) -> Array:
    """[records, bytes] of the first signal that has one of these labels."""
    place = next(k for k, own in enumerate(header.labels) if own in labels)
    return records[:, sum(header.sizes[:place]) :][:, : header.sizes[place]]


def _is_raw(signal: Any) -> bool:
    """edfio gives the counts of a signal that has no scale."""
    return bool(
        signal.physical_min == signal.physical_max or signal.digital_min == signal.digital_max
    )


def _is_status(signal: Any) -> bool:
    unscaled = signal.physical_max == signal.digital_max > TRIGGERS
    return bool(signal.label == "Status" and unscaled)


def _column(signal: Any) -> Column:
    texts = signal.label, signal.physical_dimension
    name, unit = (printable(decoded(text.encode("latin-1"))) for text in texts)
    return Column(
        name, "" if _is_raw(signal) else unit, Kind.SPARE if name == "Status" else Kind.CHANNEL
    )


def _tables(header: Header, records: Array, options: ReadOptions, notes: list[str]) -> list[Table]:
    edf = _parsed(header, b"")
    if not edf.signals:
        raise PhasesyncError("It holds only annotations. Give the file with the signals.")
    duration, lengths = edf.data_record_duration, [s.samples_per_data_record for s in edf.signals]
    onsets, run = np.zeros(1), len(records)
    if edf.reserved[3:5] == "+D":  # with pauses, each record's first annotation is its time
        texts = _stored(records, header, b"EDF Annotations", b"BDF Annotations")
        onsets, run = np.array([float(bytes(text).partition(b"\x14")[0]) for text in texts]), 1
    clocks = {n: Clock(n / duration, onsets - onsets[0], n * run) for n in set(lengths)}

    def samples(rows: slice, places: list[int]) -> Array:
        length, each = lengths[places[0]], max(BATCH_BYTES // records.shape[1], 1)
        span = records[rows.start // length : (rows.stop - 1) // length + 1]
        values = np.empty((len(span) * length, len(places)))
        for first in range(0, len(span), each):
            batch = _parsed(header, span[first : first + each].tobytes()).signals
            for column, own in zip(values.T, (batch[k] for k in places), strict=True):
                found = own.digital & TRIGGERS if _is_status(own) else own.data
                column[first * length :][: len(found)] = found
        return values[rows.start % length :][: rows.stop - rows.start]

    joins = []
    for status in filter(_is_status, edf.signals):
        flags = (_stored(records, header, b"Status")[:, 2::3] & 1).ravel()
        clock = clocks[status.samples_per_data_record]
        joins += [clock.time(int(row) + 1) for row in np.flatnonzero(flags[1:] > flags[:-1])]
    if raw := listing(_column(s).name for s in edf.signals if _is_raw(s)):
        notes.append(f"It gives no physical range for {raw}, so the values are raw counts.")
    signals = [
        RawSignal(_column(s), clocks[lengths[k]], samples, k) for k, s in enumerate(edf.signals)
    ]
    return read_signals(signals, options, notes, joins)


def recognises(path: Path, start: bytes) -> bool:
    """A version, two fields of text, and then a date and a time, all on one line."""
    return bool(
        re.match(rb"0[ \0]{7}[^\n]{160}[ \d]\d\D[ \d]\d\D[^\n]{82}|\xffBIOSEMI", start)
    ) or (path.suffix.lower() == ".edf" and start.startswith(b"0       "))


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("edfio", "readers", "Reading EDF or BDF")
    with path.open("rb") as file:
        header = _header(file)
    count = (path.stat().st_size - len(header.text)) // sum(header.sizes)
    if not count:
        raise PhasesyncError("It is cut short before its first samples. Copy or export it again.")
    stated = int(header.text[236:244].strip() or -1)  # -1 while it is being recorded
    notes = [f"It is cut short: it holds {count:,} of its {stated:,} data records."]
    shape = min(count, stated) if stated > 0 else count, sum(header.sizes)
    records = np.memmap(path, np.uint8, "r", len(header.text), shape)
    return _tables(header, records, options, notes if count < stated else [])
