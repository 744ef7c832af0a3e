"""Read .xlsx workbooks. Sheets with the same columns are trials."""

import datetime
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError, option, require
from trainer.readers.names import listing, printable
from trainer.readers.options import ReadOptions
from trainer.readers.steps.selection import has_columns
from trainer.readers.table import MAX_WORKBOOK_BYTES, Row, Table, check_archive
from trainer.readers.text.body import read_grid, turned
from trainer.readers.text.cells import is_number
from trainer.readers.text.layout import HEAD_ROWS

MINOR_SHARE = 0.1  # a sheet with under this share of the longest one's rows holds notes


def _rows(sheet: Any) -> Iterator[Row]:
    """A clock that runs past midnight with no date comes as the calendar's first days."""
    sheet.reset_dimensions()  # many programs state them wrongly
    first_day = max(sheet.parent.epoch, datetime.datetime(1899, 12, 31))
    clocks: set[int] = set()
    for values in sheet.iter_rows(values_only=True):
        row = []
        for place, value in enumerate(values):
            if isinstance(value, datetime.time):
                clocks.add(place)
            elif place in clocks and isinstance(value, datetime.datetime):
                value -= first_day
            row.append("" if value is None else str(value))
        yield row or [""]


def _read_sheet(sheet: Any, options: ReadOptions) -> Table | None:
    rest = _rows(sheet)
    head = list(islice(rest, HEAD_ROWS))
    if not any(is_number(cell) for row in head for cell in row):
        return None
    width = max(map(len, head))
    head = [row + [""] * (width - len(row)) for row in head]
    margin = next(k for k in range(width) if any(row[k] for row in head))
    head, rest = [row[margin:] for row in head], (row[margin:] or [""] for row in rest)
    table, *others = read_grid(turned(head, options) or chain(head, rest), options)
    if others:
        raise PhasesyncError("A sheet's blocks differ in their step. Give each a sheet of its own.")
    return table


def _recordings(sheets: dict[str, Table], hidden: set[str], options: ReadOptions) -> list[Table]:
    """A hidden sheet is read only if no other has the columns."""
    asked = {title: table for title, table in sheets.items() if has_columns(table, options)}
    asked = asked or sheets
    asked = {title: table for title, table in asked.items() if title not in hidden} or asked
    lengths = {title: sum(map(len, table.blocks)) for title, table in asked.items()}
    headings = {title: [c.name.casefold() for c in table.columns] for title, table in asked.items()}
    main = max(lengths, key=lengths.__getitem__)
    alike = [title for title in asked if headings[title] == headings[main]]
    if any(lengths[title] >= MINOR_SHARE * lengths[main] for title in asked if title not in alike):
        raise PhasesyncError(
            f"Its sheets ({listing(asked)}) have different columns. "
            f"Choose among them by naming the channels with {option('columns')}."
        )
    if main in hidden:
        asked[main].notes.append(f"Read the hidden sheet {main}.")
    others = [title for title in sheets if title not in alike]
    for what, is_hidden in (("sheets with other columns", False), ("hidden sheets", True)):
        if titles := [title for title in others if (title in hidden) == is_hidden]:
            asked[main].notes.append(f"Left out the {what}: {listing(titles)}.")
    return [asked[title] for title in alike]


def recognises(path: Path, start: bytes) -> bool:
    if not start.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(member.startswith("xl/") for member in archive.namelist())


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("openpyxl", "readers", "Reading a workbook")
    import openpyxl

    check_archive(path, MAX_WORKBOOK_BYTES)
    with path.open("rb") as file:  # an open file is read whatever its suffix
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        found = {printable(sheet.title): _read_sheet(sheet, options) for sheet in book.worksheets}
    sheets = {title: table for title, table in found.items() if table}
    if not sheets:
        raise PhasesyncError("None of its sheets holds numbers. Give one row a sample.")
    hidden = {printable(each.title) for each in book.worksheets if each.sheet_state != "visible"}
    return _recordings(sheets, hidden, options)
