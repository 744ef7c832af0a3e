"""Read a WFDB record, as PhysioNet keeps them, from its header or from its file of samples.

The wfdb package decodes the samples. The header is read here, by the manual page header(5), since
that package drops exponents and the µ of µV, and loses its place after a unit such as `a.u.`.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, require
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Clock, RawSignal, read_signals
from trainer.readers.table import Column, Kind, Table, check_bytes, check_count
from trainer.readers.text.opening import decoded

MAX_HEADER_BYTES = 2**24
DEFAULT_RATE, DEFAULT_GAIN = 250.0, 200.0
_LAYOUT = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_SCALE = re.compile(r"([^(/]*)(?:\((.*?)\))?/?(.*)")


@dataclass(frozen=True)
class Lead:
    """One signal's line. The fields from `file_name` to `init_value` have wfdb's names."""

    file_name: str
    fmt: str
    samps_per_frame: int
    skew: int
    byte_offset: int
    init_value: int
    gain: float
    baseline: int
    column: Column


def _lines(header: Path) -> list[list[str]]:
    """The fields of each line, with "" for those left off. The last, a name, may have spaces."""
    check_bytes(header.stat().st_size, MAX_HEADER_BYTES, "has a header of")
    lines = [line.split(None, 8) for line in decoded(header.read_bytes()).splitlines()]
    return [own + [""] * (9 - len(own)) for own in lines if own and not own[0].startswith("#")]


def _leads(header: Path) -> list[Lead]:
    record, *lines = _lines(header)
    leads = []
    for file, layout, scale, _, zero, first, _, _, name in lines[: int(record[1])]:
        form, length, skew, offset = _LAYOUT.findall(layout)[0]
        gain, baseline, unit = _SCALE.findall(scale)[0]
        stored = int(length or 1), int(skew or 0), int(offset or 0), int(first or zero or 0)
        scaled = float(gain or 0) or DEFAULT_GAIN, int(baseline or zero or 0)
        column = Column(printable(name), printable(unit) or "mV", Kind.CHANNEL)
        leads.append(Lead(file, form, *stored, *scaled, column))
    return leads


def _frames(folder: Path, leads: list[Lead]) -> int | None:
    """How many frames the files hold, as far as their sizes tell."""
    from wfdb.io._signal import BYTES_PER_SAMPLE

    counts = []
    for lead in leads:
        if (file := folder / lead.file_name).is_file() and BYTES_PER_SAMPLE.get(lead.fmt):
            width = sum(own.samps_per_frame for own in leads if own.file_name == lead.file_name)
            size = max(file.stat().st_size - lead.byte_offset, 0)
            counts.append(int(size / BYTES_PER_SAMPLE[lead.fmt] / width + 1e-6))
    return min(counts, default=None)


def _values(folder: Path, leads: list[Lead], places: list[int], frames: int, rows: range) -> Array:
    """[rows, places] of one segment."""
    from wfdb.io._signal import INVALID_SAMPLE_VALUE, _rd_segment

    chosen, length = [leads[k] for k in places], leads[places[0]].samps_per_frame
    differences = any(lead.fmt == "8" for lead in chosen)  # those add up from the start
    first, stop = 0 if differences else rows.start // length, (rows.stop - 1) // length + 1
    check_count(stop - first)
    stored = {key: [getattr(own, key) for own in leads] for key in list(vars(leads[0]))[:6]}
    span = {"sig_len": frames, "sampfrom": first, "sampto": stop, "ignore_skew": False}
    where = {"dir_name": str(folder.absolute()), "pn_dir": None}
    every = _rd_segment(n_sig=len(leads), channels=places, **stored, **span, **where)
    values = np.empty((len(rows), len(places)))
    for column, lead, counts in zip(values.T, chosen, every, strict=True):
        column[:] = counts[rows.start - first * length :][: len(rows)]
        column[column == INVALID_SAMPLE_VALUE[lead.fmt]] = np.nan
        column[:] = (column - lead.baseline) / lead.gain
    return values


def recognises(path: Path, start: bytes) -> bool:
    header = path.with_suffix(".hea")
    if path.suffix.lower() == ".hea":
        return bool(start)
    beside = header.is_file() and path.suffix != ".mat"
    return beside and any(fields[0] == path.name for fields in _lines(header)[1:])


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("wfdb", "readers", "Reading a WFDB record")
    header, notes = path if path.suffix.lower() == ".hea" else path.with_suffix(".hea"), []
    record, *lines = _lines(header)
    rate, stated = float(record[2].partition("/")[0] or DEFAULT_RATE), int(record[3] or 0)
    if "/" in record[0]:  # it lists segments, and `~` is a gap
        kept = [k for k, line in enumerate(lines) if line[0] != "~"]
        headers = [header.with_name(f"{lines[k][0]}.hea") for k in kept]
        sizes = np.array([int(line[1]) for line in lines])
        onsets, frames = (np.cumsum(sizes) - sizes)[kept] / rate, sizes[kept]
    else:
        there = _frames(header.parent, _leads(header))
        count = stated if there is None else min(stated or there, there)
        headers, onsets, frames = [header], np.zeros(1), np.array([count])
        if count < stated:
            notes.append(f"It is cut short: it holds {count:,} of its {stated:,} samples.")
    if not (listed := _leads(headers[0])):
        raise PhasesyncError("It lists no signals. Give the header of a record that has some.")
    if by_name := len(frames) > 1 and not frames[0]:  # the first only lists the others' signals
        headers, onsets, frames = headers[1:], onsets[1:], frames[1:]
    clocks = {n: Clock(n * rate, onsets, n * frames) for n in {s.samps_per_frame for s in listed}}

    def samples(rows: slice, places: list[int]) -> Array:
        values = np.full((rows.stop - rows.start, len(places)), np.nan)
        for run, own, filled in clocks[listed[places[0]].samps_per_frame].parts(rows):
            leads = _leads(headers[run])
            named = {lead.column.name: k for k, lead in enumerate(leads)}
            homes = [named.get(listed[k].column.name) if by_name else k for k in places]
            found = {k: home for k, home in enumerate(homes) if home is not None}
            for k, home in found.items():
                column, unit = listed[places[k]].column, leads[home].column.unit
                if unit != column.unit:
                    raise PhasesyncError(
                        f"It has {column.name} in {column.unit}, but in {unit} in the segment "
                        f"{headers[run].name}. Give one segment's header."
                    )
            if found:
                part = _values(header.parent, leads, [*found.values()], int(frames[run]), own)
                values[filled, [*found]] = part
        return values

    signals = [
        RawSignal(s.column, clocks[s.samps_per_frame], samples, k) for k, s in enumerate(listed)
    ]
    return read_signals(signals, options, notes)
