"""Find where a table's samples start, and what its columns hold."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from controller.errors import PhasesyncError
from trainer.readers.table import MAX_COLUMNS, Column, Kind, Row, check_count
from trainer.readers.text.cells import (
    is_clock,
    is_comment,
    is_missing,
    is_number,
    is_text,
    read_number,
)
from trainer.readers.text.header import Preamble, name_columns, read_settings, stated_step

HEAD_ROWS = 1000  # the samples must start within these
SAMPLE_ROWS = 60  # enough to outvote a footer
STREAK = 5  # this many rows of numbers together are samples, not a preamble's figures


@dataclass(frozen=True)
class TextLayout:
    start: int  # the first row of samples
    columns: list[Column]
    heading: Row  # the row of names, whose return marks another trial
    settings: Preamble
    keys: frozenset[str] = frozenset()  # such as `Interval=`, whose return marks another trial too
    extra: slice | None = None  # the cells that only some rows have


def is_blank(row: Row) -> bool:
    return not "".join(row).strip()


def sample_rows(head: list[Row]) -> list[Row]:
    """Rows that are surely samples: late ones with numbers in them."""
    found: list[Row] = []
    for row in reversed(head):
        if len(found) < SAMPLE_ROWS and row and not is_comment(row[0]) and any(map(is_number, row)):
            found.append(row)
    if not found:
        raise PhasesyncError(
            f"It has no rows of numbers in its first {HEAD_ROWS:,} lines. "
            "Give a table with one row a sample."
        )
    return found


def kind_of(cells: list[str]) -> Kind:
    votes = Counter(
        Kind.NUMBER if is_number(cell) else Kind.CLOCK if is_clock(cell) else Kind.LABEL
        for cell in cells
        if not is_missing(cell)
    )
    return votes.most_common(1)[0][0] if votes else Kind.NUMBER


def _is_wordy(row: Row, kinds: list[Kind]) -> bool:
    """Whether a row has words where samples have numbers."""
    pairs = zip(row, kinds, strict=False)
    text = [is_text(cell) for cell, kind in pairs if kind is not Kind.LABEL and cell.strip()]
    if is_comment(row[0]) or not text:
        return True
    spoilt = sum(text) == 1 < len(text) and re.search(r"\d[.,:]\d", row[0])  # as in "about 0.01"
    return (text[0] and not spoilt) or 2 * sum(text) > len(text)


def _first_sample(head: list[Row], kinds: list[Kind]) -> int:
    streak: list[int] = []
    longest: list[int] = []
    for place, row in enumerate(head):
        if is_blank(row) or (streak and is_comment(row[0])):
            continue
        streak = [] if _is_wordy(row, kinds) else [*streak, place]
        longest = max(longest, streak, key=len)
        if len(streak) == STREAK:
            break
    return longest[0] if longest else len(head)


def _counts_columns(rows: list[Row]) -> bool:
    """Whether the first row is the header 0,1,2 that pandas gives to unnamed columns."""
    first = [cell.strip() for cell in rows[0]]
    names = first if first[0] else first[1:]
    if names != [str(place) for place in range(len(names))]:
        return False
    if not first[0] or len(names) > 3:
        return True
    full = [row for row in rows if len(row) == len(first)]
    values = np.array([[read_number(cell, ".") for cell in row] for row in full], float)
    steps = np.abs(np.diff(values, axis=0))
    return len(steps) > STREAK and bool(np.any(steps[0] > 3 * steps[1:].max(axis=0)))


def _width(samples: list[Row], above: list[Row]) -> int:
    """The commonest number of cells, or more where rows leave out their empty ends."""
    common = Counter(map(len, samples)).most_common(1)[0][0]
    while common > 1 and all(is_blank(row[common - 1 : common]) for row in samples):
        if any(not is_blank(row[common - 1 :]) for row in above[-1:]):
            break
        common -= 1  # a delimiter at the end of each line
    named = above[-1] if above else []
    fills = len(named) == max(map(len, samples)) and not is_blank(named[common:])
    return len(named) if fills else common


def _is_placeholder(rows: list[Row]) -> bool:
    """Whether the first row is zeros before a counter's 0, or the samples' count with no time."""
    zeros = [[read_number(cell, ".") == 0 for cell in row] for row in rows]
    firsts = [read_number(row[0], ".") if row else None for row in rows]
    if firsts[1:2] == [0] and not rows[0][0].strip():
        return all(cell.strip().isdecimal() for cell in rows[0] if cell.strip())
    return firsts == [0, 0, 1, 2] and all(zeros[0]) and not all(zeros[1])


def _extra_cells(rows: list[Row], width: int) -> slice | None:
    """The cells that a slower sensor adds to lone rows: at their end, or before a time stamp."""
    longer = [k for k, row in enumerate(rows) if k and not is_blank(row[width:])]
    lengths = {len(rows[k]) for k in longer}
    if len(longer) < STREAK or len(lengths) > 1 or min(np.diff(longer)) < 2:
        return None
    before, row = rows[longer[-1] - 1], rows[longer[-1]]
    usual, there, last = (read_number(c, ".") for c in (before[-1], row[width - 1], row[-1]))
    if usual is None or there is None or last is None:
        moved = usual is None and there is not None
    else:
        moved = 1000 * abs(last - usual) < abs(there - usual)
    return slice(width - moved, len(row) - moved)


def find_layout(head: list[Row], known: Preamble | None) -> TextLayout:
    """`known` is what a known program's header says, or a file beside this one."""
    body = head
    if known:  # its header may come again before every sample
        body = [row for row in head[known.start :] if not (known.skips(row) or stated_step(row))]
    samples = sample_rows(body)
    widest = max(map(len, samples))
    check_count(widest, MAX_COLUMNS, "columns")
    cells = [[row[place] for row in samples if place < len(row)] for place in range(widest)]
    kinds = [kind_of(column) for column in cells]
    # A scope may write its settings down the left of its first samples.
    margin = next(place for place, column in enumerate(cells) if not is_blank(column))
    beside = (
        row for row in head if len(row) == widest and is_text(row[0]) and is_number(row[margin])
    )
    if margin > 1 and not known and next(beside, None):
        kinds[:margin] = [Kind.LABEL] * margin
    start = known.start if known else _first_sample(head, kinds)
    above = [row for row in head[:start] if not is_blank(row)]
    settings = known or read_settings(above)
    kinds = kinds[: _width(samples, [known.headings] if known else above)]
    if not known and start < len(head) and _counts_columns(head[start : start + SAMPLE_ROWS]):
        return TextLayout(start + 1, name_columns([], kinds, settings), [], settings)
    columns = name_columns(above, kinds, settings)
    keys = frozenset(
        row[0] for row in above if row[0].endswith("=") or (known and stated_step(row))
    )
    heading = above[-1] if above and any(column.name for column in columns) else []
    start += not known and _is_placeholder(head[start : start + 4])
    extra = None if heading or known else _extra_cells(head[start:], len(kinds))
    return TextLayout(start, columns, heading, settings, keys, extra)
