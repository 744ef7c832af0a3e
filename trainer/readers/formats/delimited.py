"""Read CSV, TSV and whitespace tables."""

import re
from pathlib import Path
from typing import IO

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.limits import MAX_LINE_BYTES, check_bytes, check_count
from trainer.readers.options import ReadOptions
from trainer.readers.table import Kind, Table
from trainer.readers.text.bids import sidecar
from trainer.readers.text.body import Body, read_grid, turned
from trainer.readers.text.delimiter import find_delimiter, split_lines
from trainer.readers.text.layout import HEAD_ROWS
from trainer.readers.text.opening import CHUNK_BYTES, open_text
from trainer.readers.text.programs import recognise, rows_passed_over

MAX_HEAD_BYTES = 4 * MAX_LINE_BYTES  # a table with one row a channel is split all at once
QUOTED_LINES = 4  # the most lines that one quoted cell may run over


def _whole_rows(lines: list[str]) -> list[str]:
    """Join a row whose quoted cell holds line breaks. Comments keep the count of lines."""
    for first, line in enumerate(lines):
        if '"' in line and line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line):
            following = range(first + 1, min(first + QUOTED_LINES, len(lines)))
            last = next((k for k in following if lines[k].count('"') % 2), first)
            joined = " ".join(part.rstrip("\n") for part in lines[first : last + 1])
            lines[first : last + 1] = [joined + "\n"] + ["# continued\n"] * (last - first)
    return lines


def _read_head(file: IO[str]) -> list[str]:
    head: list[str] = []
    size, rows = 0, HEAD_ROWS
    while len(head) < rows and (line := file.readline()):
        head.append(line)
        size, rows = size + len(line), max(rows, HEAD_ROWS + rows_passed_over(line))
        check_bytes(size, MAX_HEAD_BYTES, f"has in its first {HEAD_ROWS:,} lines")
    if not "".join(head).strip():
        raise PhasesyncError("It is empty. Give a file with samples in it.")
    return _whole_rows(head)


def _plain_numbers(lines: list[str], delimiter: str | None, body: Body) -> Array | None:
    """The lines' values if they hold numbers and nothing else, which numpy reads much faster."""
    if any(kind is not Kind.NUMBER for kind in body.kinds):
        return None
    if body.mark == ",":
        if delimiter == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), len(body.kinds)) else None


def recognises(path: Path, start: bytes) -> bool:
    return True  # text has no mark of its own


def read(path: Path, options: ReadOptions) -> list[Table]:
    with open_text(path) as (file, line_count):
        head = _read_head(file)
        delimiter = find_delimiter(head, options.decimal)
        rows = split_lines(head, delimiter)
        known = sidecar(path, rows[0]) or recognise(rows)
        if not known and (upright := turned(rows, options)):
            tables = read_grid(upright, options, delimiter or " ")
            tables[0].notes.append(
                f"Each row was read as a channel. If that is wrong, give {option('axes')}."
            )
            return tables
        body = Body(rows, options, delimiter, known)
        check_count(line_count * len(body.kinds))
        lines = head[body.layout.start :] or file.readlines(CHUNK_BYTES)
        while lines:
            values = _plain_numbers(lines, delimiter, body)
            if values is None:
                body.add_rows(split_lines(_whole_rows(lines), delimiter))
            else:
                body.add_numbers(values)
            lines = file.readlines(CHUNK_BYTES)
    return body.tables()
