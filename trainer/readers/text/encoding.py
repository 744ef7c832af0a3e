"""Open a text file, gzipped or not, in whichever encoding it was saved."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from controller.errors import PhasesyncError
from trainer.readers.limits import MAX_LINE_BYTES, check_bytes, check_count

GZIP_MAGIC = b"\x1f\x8b"
DEFLATE_RATIO = 1032  # the most that gzip can pack
CHUNK_BYTES = 2**20
STRAY_BYTES = 8  # more control codes than this at the start show a binary file
_CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x19]")
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8. Only names and units depend on this guess at their code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("phasesync-windows", _as_windows_text)


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == GZIP_MAGIC
    return cast(IO[bytes], gzip.open(path)) if packed else path.open("rb")


def _check_stated_size(path: Path) -> None:
    """A gzip file ends with its unpacked size, modulo 4 GiB."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        stated = int.from_bytes(file.read(), "little")
    if stated <= DEFLATE_RATIO * path.stat().st_size:
        check_bytes(stated, verb="is cut short, or else unpacks to")


def count_lines(path: Path) -> int:
    """One quick pass, so that too large a file is refused before any of it is parsed."""
    size = lines = unbroken = 0
    with _open_bytes(path) as file:
        if isinstance(file, gzip.GzipFile):
            _check_stated_size(path)
        while chunk := file.read(CHUNK_BYTES):
            ends = chunk.count(b"\n") or chunk.count(b"\r")
            size, lines = size + len(chunk), lines + ends
            unbroken = 0 if ends else unbroken + len(chunk)
            check_bytes(size)
            check_bytes(unbroken, MAX_LINE_BYTES, "has a line of")
            check_count(lines, what="lines or more")
    return lines


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > min(even, odd) * 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(_CONTROL_BYTE.findall(start[:4096].rstrip(b"\0"))) > STRAY_BYTES:
        raise PhasesyncError(
            "It is in no format that phasesync reads. Save it as a CSV, TSV or whitespace table, "
            ".xlsx, .npy, .npz, .mat, HDF5, .abf, NWB, EDF, BDF, WFDB, XDF or WAV."
        )
    return "utf-8"


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    with _open_bytes(path) as file:
        encoding = _encoding(file.read(CHUNK_BYTES))
        file.seek(0)
        yield io.TextIOWrapper(file, encoding, errors="phasesync-windows")
