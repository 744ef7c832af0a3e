"""Read a table's rows of text into one array, a batch at a time."""

from collections.abc import Iterable, Sequence
from itertools import chain, groupby, islice, pairwise, zip_longest

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.dataset import channels_lie_in_rows
from trainer.readers.names import counted, listing, means_time, printable
from trainer.readers.options import ReadOptions
from trainer.readers.table import Kind, Row, Table, check_count, true_runs
from trainer.readers.text.cells import (
    ClockReader,
    decimal_mark,
    is_comment,
    is_missing,
    is_number,
    read_number,
)
from trainer.readers.text.header import Preamble, read_settings
from trainer.readers.text.layout import HEAD_ROWS, find_layout, is_blank, sample_rows
from trainer.readers.text.programs import recognise

SPACING_ROWS = 2  # this many empty rows together are spacing; more are samples that were lost
UNREAD_SHARE = 0.2  # with more rows spoilt, the text is some spelling of values, not a few faults
FOOTER_ROWS = 20
MAX_LABELS = 100_000  # past this, a text column is free text and tells nothing
_SWITCH = dict.fromkeys(["false", "off", "no"], 0) | dict.fromkeys(["true", "on", "yes"], 1)
BATCH_CELLS = 100_000
PROBED_CELLS = 40  # of a row, to tell whether it holds numbers, and in which spelling


class ColumnReader:
    """Turns one column's cells into numbers, from top to bottom."""

    def __init__(self, kind: Kind, mark: str):
        self.kind = kind
        self.mark = mark
        self.clock = ClockReader()
        self.labels: dict[str, int] = {}

    def read(self, cells: Sequence[str]) -> Array:
        if self.kind is Kind.CLOCK:
            return self.clock.read(cells)
        if self.kind is Kind.LABEL:
            return np.array([self._label(cell.strip()) for cell in cells], float)
        plain = cells
        if self.mark == ",":  # a point must then fail here
            plain = [cell.replace(".", "_.").replace(",", ".") for cell in cells]
        try:
            return np.array([cell or "nan" for cell in plain], float)
        except ValueError:
            return np.array([read_number(cell, self.mark) for cell in cells], float)

    def _label(self, word: str) -> float:
        """0 or 1 for the words of a switch, and a number above those for each other word."""
        if word.casefold() in _SWITCH:
            return _SWITCH[word.casefold()]
        if word and len(self.labels) < MAX_LABELS:
            return self.labels.setdefault(word, 2 + len(self.labels))
        return self.labels.get(word, np.nan)


class Body:
    """Row k of the array is row k under the header, until `tables` drops what is no sample."""

    def __init__(
        self, head: list[Row], options: ReadOptions, delimiter: str | None, known: Preamble | None
    ):
        self.layout = layout = find_layout(head, known)
        probed = sample_rows(head[layout.settings.start :]) + head[layout.start :][: HEAD_ROWS // 4]
        self.mark = decimal_mark([row[:PROBED_CELLS] for row in probed], delimiter, options.decimal)
        self.first_line = layout.start + 1
        # Without delimiters, nothing shows which cell a short row lacks.
        self.ragged_is_lost = delimiter is None
        self.kinds = [column.kind for column in layout.columns]
        self.batches: list[Array] = []
        self.length = 0
        self.blank: list[int] = []
        self.remarks: list[int] = []
        self.headings: list[int] = []
        self.steps: dict[int, float] = {}  # stated anew, from that row on
        self.readers = [ColumnReader(kind, self.mark) for kind in self.kinds]
        self.unread = 0
        self.first_unread = ""

    def add_numbers(self, batch: Array) -> None:
        self.batches.append(batch)
        self.length += len(batch)
        check_count(self.length * len(self.kinds))

    def add_rows(self, rows: list[Row]) -> None:
        width = len(self.kinds)
        if extra := self.layout.extra:
            long = width + extra.stop - extra.start
            rows = [r[: extra.start] + r[extra.stop :] if len(r) == long else r for r in rows]
        batch = np.full((len(rows), width), np.nan)
        for place, column in enumerate(islice(zip_longest(*rows, fillvalue=""), width)):
            batch[:, place] = self.readers[place].read(column)
        odd = np.isnan(batch).any(axis=1) | (np.fromiter(map(len, rows), int) != width)
        for k in np.flatnonzero(odd):
            self._review(rows[k], batch[k], self.length + int(k))
        self.add_numbers(batch)

    def _review(self, row: Row, values: Array, place: int) -> None:
        """Settle a row that is not simply one value a column."""
        if is_blank(row):
            self.blank.append(place)
        elif self.layout.settings.skips(row):
            self.remarks.append(place)
        elif row == self.layout.heading or row[0] in self.layout.keys:
            self.headings.append(place)
            self._review_setting(row, place)
        elif is_comment(row[0]):
            self.remarks.append(place)
        else:
            self._review_sample(row, values, place)
            return
        values[:] = np.nan

    def _review_setting(self, row: Row, place: int) -> None:
        stated = read_settings([row])
        if stated.dt:
            self.steps[place] = stated.dt
        if stated.names and stated.names != self.layout.settings.names:
            raise PhasesyncError(
                f"From line {self.first_line + place:,} it has other channels: "
                f"{listing(stated.names)}. Export each block to a file of its own."
            )

    def _review_sample(self, row: Row, values: Array, place: int) -> None:
        width, line = len(values), self.first_line + place
        unread = [
            k
            for k, cell in enumerate(row[:width])
            if values[k] != values[k] and cell and not is_missing(cell)
            if self.kinds[k] is not Kind.LABEL
        ]
        if unread:
            self._note_unread(row[unread[0]], self.kinds[unread[0]], line)
        if unread[:1] == [0]:  # words in front, as in a row of totals
            values[:] = np.nan
        elif len(row) > width and is_number(row[width]):
            raise PhasesyncError(
                f"Line {line:,} has {len(row)} cells, where the table has {width} columns. "
                "Mend or remove that line."
            )
        elif len(row) < width and self.ragged_is_lost and self.kinds[-1] is not Kind.LABEL:
            values[1:] = np.nan

    def _note_unread(self, cell: str, kind: Kind, line: int) -> None:
        if kind is Kind.NUMBER and is_number(cell):
            raise PhasesyncError(
                f"Line {line:,} has {cell.strip()!r}, but the rest was read with {self.mark!r} as "
                f"the decimal mark. Use one mark throughout, and name it with {option('decimal')}."
            )
        self.unread += 1
        self.first_unread = self.first_unread or f"{printable(cell)!r} on line {line:,}"

    def _samples(self, values: Array) -> Array:
        """Which rows are samples, be they missing ones."""
        keep = np.zeros(len(values), bool)
        keep[self.blank] = True
        for start, stop in true_runs(keep):
            keep[start:stop] = stop - start <= SPACING_ROWS or stop == len(values)
        keep = ~keep
        keep[self.remarks + self.headings] = False
        if self.unread:  # a footer
            keep[len(values) - np.argmax(~np.isnan(values[::-1]).all(axis=1)) :] = False
        return keep

    def tables(self) -> list[Table]:
        """One table, or one for each step that is stated."""
        values = np.empty((self.length, len(self.kinds)))
        stop = self.length
        while self.batches:  # each batch is freed as it is copied
            batch = self.batches.pop()
            values[stop - len(batch) : stop] = batch
            stop -= len(batch)
        keep, settings = self._samples(values), self.layout.settings
        dt, blocks = settings.dt, []
        for start, stop in pairwise([0, *self.headings, self.length]):
            dt = self.steps.get(start, dt)
            if (own := keep[start:stop]).any():
                blocks.append((dt, values[start:stop] if own.all() else values[start:stop][own]))
        notes = [reader.clock.doubt for reader in self.readers if reader.clock.doubt]
        if extra := self.layout.extra:
            notes.append(f"Left out the {extra.stop - extra.start} cells that only some rows have.")
        if self.unread > max(UNREAD_SHARE * self.length, FOOTER_ROWS):
            raise PhasesyncError(
                f"Text stands for a number in {self.unread:,} of its {self.length:,} rows (first "
                f"{self.first_unread}). Write plain numbers, and leave missing ones empty."
            )
        if self.unread:
            notes.append(
                f"Text stands for a number in {counted(self.unread, 'row')}, and was not read "
                f"(first {self.first_unread})."
            )
        columns, unit = self.layout.columns, settings.time_unit
        return [
            settings.finish(Table(columns, [block for _, block in alike], step, unit, notes))
            for step, alike in groupby(blocks, key=lambda block: block[0])
        ] or [Table(columns, [])]


def turned(head: list[Row], options: ReadOptions) -> list[Row] | None:
    """The rows of a table that has one row a channel, turned to one row a sample."""
    uncommented = (row for row in head if row and not is_comment(row[0]))
    rows = [row for row in uncommented if any(map(is_number, row[:PROBED_CELLS]))]
    if not rows or len(head) >= HEAD_ROWS:
        return None
    longest = max(map(len, rows))
    headers = (row for row in head if len(row) >= longest and not any(map(is_number, row)))
    if not options.axes and any(means_time(cell) for row in headers for cell in row[:2]):
        return None
    if not channels_lie_in_rows(len(rows), longest, options):
        return None
    wide = [row for row in rows if 10 * len(row) > longest]
    return [list(cells) for cells in zip_longest(*wide, fillvalue="")]


def read_grid(rows: Iterable[Row], options: ReadOptions, delimiter: str = "\t") -> list[Table]:
    """Read rows that are already one a sample."""
    rest = iter(rows)
    head = list(islice(rest, HEAD_ROWS))
    body = Body(head, options, delimiter, recognise(head))
    rest = chain(head[body.layout.start :], rest)
    while batch := list(islice(rest, BATCH_CELLS // len(body.kinds))):
        body.add_rows(batch)
    return body.tables()
