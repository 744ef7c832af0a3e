"""Read CSV, TSV and whitespace tables: find what separates the cells, and split the lines there."""

import csv
import re
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.options import ReadOptions
from trainer.readers.table import MAX_LINE_BYTES, Kind, Row, Table, check_bytes, check_count
from trainer.readers.text.body import Body, read_grid, turned
from trainer.readers.text.cells import is_clock, is_comment, is_number, is_text
from trainer.readers.text.layout import HEAD_ROWS, SAMPLE_ROWS
from trainer.readers.text.opening import CHUNK_BYTES, open_text
from trainer.readers.text.programs import recognise, rows_passed_over, sidecar

DELIMITERS = "\t;|,"  # the comma is last, because it may be a decimal mark; None is whitespace
PROBED_LETTERS = 2000  # of a line
_GLUED = re.compile(r"\d[,;\t| ]+[-+]?\.?\d")
_VECTOR = re.compile(r"\([-+\d.eE]+ ")  # as a flow solver writes (1 0 0)
# Quoted words, a date with its time, and a name with its unit are each one cell.
_WORD = re.compile(
    r'"([^"]*)"|('
    r"\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M)?"
    r"|[^\s\d]\S* [(\[][^\d\s]\S*[)\]](?!\S)"
    r"|\S+)"
)
MAX_HEAD_BYTES = 4 * MAX_LINE_BYTES  # a table with one row a channel is split all at once
QUOTED_LINES = 4  # the most lines that one quoted cell may run over


def _split_words(line: str) -> Row:
    if line.startswith('("'):  # a flow solver's list of names
        line = line.strip().strip("()")
    cells = [quoted or plain for quoted, plain in _WORD.findall(line)]
    if "(" in line and _VECTOR.search(line) and is_number(cells[0]):
        return line.replace("(", " ").replace(")", " ").split()
    return cells


def split_lines(lines: Iterable[str], delimiter: str | None) -> list[Row]:
    """One row a line."""
    if delimiter is None:
        return [_split_words(line) for line in lines]
    return [
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.rstrip("\n").split(delimiter)
        for line in lines
    ]


def _separates(delimiter: str, lines: list[str]) -> bool:
    """It must split most lines, and leave no numbers stuck together."""
    rows = split_lines(lines, delimiter)
    glued = [
        any(_GLUED.search(cell) and (is_text(cell) or _is_spaced(cell, delimiter)) for cell in row)
        for row in rows
    ]
    has_numbers = any(is_number(cell) for row in rows for cell in row)
    return statistics.median(map(len, rows)) > 1 and 2 * sum(glued) < len(rows) and has_numbers


def _is_spaced(cell: str, delimiter: str) -> bool:
    """`1 234` is one number between semicolons, but between commas it is from `0,1 234,5`."""
    return delimiter == "," and " " in cell.strip() and not is_clock(cell)


def _is_one_column(lines: list[str], head: list[str]) -> bool:
    """Whether lines such as `12,05` are one number each, and not two whole numbers."""
    pairs = [re.fullmatch(r"[-−+]?\d+(,\d+([eE][-+]?\d+)?)?", line.strip()) for line in lines]
    if 10 * sum(map(bool, pairs)) < 9 * len(pairs):
        return False
    words = [line for line in head if re.search(r"[^\W\deE]", line) and not is_comment(line)]
    if words:
        return "," not in words[-1]
    return any(re.search(r",0\d|^[-−]0,|^[^,]*\d$", line.strip()) for line in head)


def find_delimiter(head: list[str], decimal: str | None) -> str | None:
    lines = [
        line[:PROBED_LETTERS] for line in head if re.search(r"\d", line) and not is_comment(line)
    ]
    lines = lines[-SAMPLE_ROWS:]
    found = next((mark for mark in DELIMITERS if lines and _separates(mark, lines)), None)
    quoted = any('"' in line for line in lines)
    may_be_decimal = found == "," and not quoted and decimal != "point"
    if may_be_decimal and (decimal == "comma" or _is_one_column(lines, head)):
        found = None
    one_column = found is None and all(len(row) == 1 for row in split_lines(lines, None))
    return "\t" if one_column else found  # a lone column's name may have spaces in it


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
