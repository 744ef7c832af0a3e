"""Turn bytes into text: a header, or a file that may be gzipped, within the limits on size."""

import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError
from trainer.readers.table import MAX_LINE_BYTES, check_bytes, check_count

GZIP_MAGIC = b"\x1f\x8b"
DEFLATE_RATIO = 1032  # the most that gzip can pack
CHUNK_BYTES = 2**20
# A table has too few words to tell code pages apart: among all of them, a lone µ reads as Thai.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def _as_text(file: Any) -> io.TextIOWrapper:
    import chardet

    start = file.read(CHUNK_BYTES).replace(bytes(8), b"")  # loggers pad their files with zeros
    file.seek(0)
    if not (encoding := chardet.detect(start, include_encodings=ENCODINGS)["encoding"]):
        raise PhasesyncError(
            "It is in no format that phasesync reads. Save it as a CSV, TSV or whitespace table, "
            ".xlsx, .npy, .npz, .mat, HDF5, .abf, NWB, EDF, BDF, WFDB, XDF or WAV. EEGLAB, "
            "BrainVision, Intan, Open Ephys, Spike2, Blackrock and Neuralynx files are read too."
        )
    return io.TextIOWrapper(file, encoding, errors="replace")


def decoded(header: bytes) -> str:
    """The standards allow only ASCII in a header, but µ and ° come in UTF-8 or Latin-1."""
    return _as_text(io.BytesIO(header)).read()


def _count_lines(file: io.BufferedIOBase) -> int:
    """One quick pass, so that too large a file is refused before any of it is parsed."""
    size = lines = unbroken = 0
    while chunk := file.read(CHUNK_BYTES):
        ends = chunk.count(b"\n") or chunk.count(b"\r")
        size, lines = size + len(chunk), lines + ends
        unbroken = 0 if ends else unbroken + len(chunk)
        check_bytes(size)
        check_bytes(unbroken, MAX_LINE_BYTES, "has a line of")
        check_count(lines, what="lines or more")
    return lines


@contextmanager
def open_text(path: Path) -> Iterator[tuple[io.TextIOWrapper, int]]:
    """The text, and its number of lines."""
    with path.open("rb") as raw:
        packed = raw.read(2) == GZIP_MAGIC
        size = raw.seek(max(path.stat().st_size - 4, 0))
        stated = int.from_bytes(raw.read(), "little")  # gzip's unpacked size, modulo 4 GiB
    if packed and stated <= DEFLATE_RATIO * size:
        check_bytes(stated, verb="is cut short, or else unpacks to")
    with gzip.open(path) if packed else path.open("rb") as file:
        text, lines = _as_text(file), _count_lines(file)
        file.seek(0)
        yield text, lines
