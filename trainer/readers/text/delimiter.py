"""Find what separates a text table's cells, and split its lines there."""

import csv
import re
import statistics
from collections.abc import Iterable

from trainer.readers.table import Row
from trainer.readers.text.cells import is_comment, is_number, is_text
from trainer.readers.text.clock import is_clock
from trainer.readers.text.layout import SAMPLE_ROWS

DELIMITERS = "\t;|,"  # the comma is last, because it may be a decimal mark; None is whitespace
PROBED_LETTERS = 2000  # of a line
_GLUED = re.compile(r"\d[,;\t| ]+[-+]?\.?\d")
_VECTOR = re.compile(r"\([-+\d.eE]+ ")
# Quoted words, a date with its time, and a name with its unit are each one cell.
_WORD = re.compile(
    r'"([^"]*)"|('
    r"\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M)?"
    r"|[^\s\d]\S* [(\[][^\d\s]\S*[)\]](?!\S)"
    r"|\S+)"
)


def _split_words(line: str) -> Row:
    if line.startswith('("'):  # a flow solver's list of names
        line = line.strip().strip("()")
    cells = [quoted or plain for quoted, plain in _WORD.findall(line)]
    if (
        "(" in line and _VECTOR.search(line) and is_number(cells[0])
    ):  # a flow solver's vectors: (1 0 0)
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
