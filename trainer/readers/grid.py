"""Read rows of cells, from text or from a workbook, whichever way round they lie."""

from collections.abc import Iterable
from itertools import chain, islice, zip_longest

from trainer.readers.axes import channels_lie_in_rows
from trainer.readers.body import Body
from trainer.readers.cells import decimal_mark, is_comment, is_number
from trainer.readers.layout import HEAD_ROWS, Layout, find_layout, sample_rows
from trainer.readers.options import ReadOptions
from trainer.readers.table import Row, Table

BATCH_CELLS = 100_000
PROBED_CELLS = 40  # of a row, to tell whether it holds numbers, and in which spelling


def turned(head: list[Row], options: ReadOptions) -> list[Row] | None:
    """The rows of a table that has one row a channel, turned to one row a sample."""
    rows = [
        row
        for row in head
        if row and not is_comment(row[0]) and any(map(is_number, row[:PROBED_CELLS]))
    ]
    if not rows or len(head) >= HEAD_ROWS:
        return None
    if not channels_lie_in_rows(len(rows), max(map(len, rows)), options):
        return None
    longest = max(map(len, rows))
    wide = [row for row in rows if 10 * len(row) > longest]
    return [list(cells) for cells in zip_longest(*wide, fillvalue="")]


def find_mark(head: list[Row], layout: Layout, delimiter: str | None, options: ReadOptions) -> str:
    rows = sample_rows(head) + head[layout.start : layout.start + HEAD_ROWS // 4]
    return decimal_mark([row[:PROBED_CELLS] for row in rows], delimiter, options.decimal)


def read_grid(rows: Iterable[Row], options: ReadOptions, delimiter: str | None = None) -> Table:
    """Read rows that are already one a sample."""
    rest = iter(rows)
    head = list(islice(rest, HEAD_ROWS))
    layout = find_layout(head)
    body = Body(layout, find_mark(head, layout, delimiter, options), layout.start + 1)
    rest = chain(head[layout.start :], rest)
    while batch := list(islice(rest, BATCH_CELLS // len(layout.columns))):
        body.add_rows(batch)
    return body.table()
