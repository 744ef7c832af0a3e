"""Name a table's columns from whatever stands above its samples."""

import re
from collections import Counter
from itertools import zip_longest

from trainer.readers.names import is_unit, means_index, means_time, printable, split_unit, words
from trainer.readers.table import Column, Kind, Row
from trainer.readers.text.cells import is_comment, is_number, uncommented
from trainer.readers.text.clock import is_clock
from trainer.readers.text.settings import Settings

NEAREST_ROWS = 3  # a header ends within this many rows of the samples
_SETTING = re.compile(r'\w*=".*|.*[:=]')  # as in `Model: x`, `Probe =` or `TITLE = "x"`


def _leads_header(cell: str) -> bool:
    return means_time(cell) or means_index(cell) or words(cell) in ("x", "x value")


def _fitted(row: Row, width: int) -> Row | None:
    """A row above the samples as one cell a column, if it can be that."""
    comment = is_comment(row[0])
    cells = [uncommented(row[0]), *row[1:]]
    if comment and not cells[0].strip():  # a comment's mark, or # as the name of an index
        cells = cells[1:] if len(cells) > width else row[:]
    while len(cells) > width and not cells[-1].strip():
        cells.pop()
    if len(cells) == 1 < width:  # names and samples are not always separated alike
        parts = cells[0].split("," if "," in cells[0] else None) or [""]
        cells = parts if comment or _leads_header(parts[0]) else []
    if not comment and len(cells) == width - 1 > 1:  # R leaves out the name of its index
        cells = ["", *cells]
    if not comment and len(cells) > width > 1 and _leads_header(cells[0]):  # names for nothing
        cells = cells[:width]
    setting = any(map(_SETTING.fullmatch, row[:2])) or (comment and " = " in row[0])
    if len(cells) != width or row[0].startswith("@") or setting:
        return None
    return [printable(cell).strip("'\"") for cell in cells]


def _header_rows(above: list[Row], width: int) -> list[Row]:
    """The rows that describe the columns, lowest first. Comments serve only if no others do."""
    for candidates in ([row for row in above if not is_comment(row[0])], above):
        rows: list[Row] = []
        for height, row in enumerate(reversed(candidates)):
            cells = _fitted(row, width)
            prose = is_comment(row[0]) and len(row) == 1 < width and height > 0 and not rows
            if cells and prose and not _leads_header(cells[0]):
                cells = None
            if cells is None and (rows or height + 1 >= NEAREST_ROWS):
                break
            if cells and not all(set(cell) <= set("-=_") for cell in cells):
                rows.append(cells)
        while rows and width > 1 and not any(rows[-1][1:]):  # a title, padded with empty cells
            rows.pop()
        if rows:
            return rows
    return []


def _names_time(row: Row) -> bool:
    named = any(means_time(cell) and not is_unit(cell) for cell in row)
    return named and not any(map(is_clock, row))  # as in `Date,2024-03-04`


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return not _names_time(row) and 2 * sum(map(is_unit, cells)) >= len(cells)


def _spread(row: Row) -> Row:
    """A merged cell names the empty ones to its right."""
    cells = list(row)
    for place in range(2, len(cells)):
        cells[place] = cells[place] or cells[place - 1]
    return cells


def distinct_names(rows: list[Row], width: int) -> Row:
    """The lowest names, with those above them wherever that is needed to tell columns apart."""
    names = [""] * width
    for height, row in enumerate(rows):
        if height > 1 and all(map(is_number, row[1:])):  # settings, such as each probe's gain
            break
        if height and all(names) and len(set(row[1:])) == 1 < width - 1:
            continue
        uses = Counter(names)
        names = [
            "_".join(filter(None, [upper, name])) if not name or uses[name] > 1 else name
            for upper, name in zip(_spread(row) if height else row, names, strict=True)
        ]
    return names


def _stated_columns(kinds: list[Kind], settings: Settings) -> list[Column]:
    """From a known program's header."""
    lead = [""] * (len(kinds) - len(settings.names)) if settings.names else []
    cells = zip_longest(
        kinds, settings.headings, lead + settings.names, lead + settings.units, fillvalue=""
    )
    columns = []
    for kind, (_, heading, name, unit) in zip(kinds, cells, strict=False):
        own, own_unit = split_unit(heading)
        unit = "s" if kind is Kind.CLOCK else unit.strip("()") or own_unit
        columns.append(Column(name or own, unit, kind, (heading,)))
    return columns


def name_columns(above: list[Row], kinds: list[Kind], settings: Settings) -> list[Column]:
    """`above` holds the rows over the samples that are not blank."""
    if settings.headings:
        return _stated_columns(kinds, settings)
    rows = _header_rows(above, len(kinds))
    # Rows of units, types or ranges may stand between the names and the samples.
    complete = (k for k, row in enumerate(rows) if _names_time(row) and len(set(row)) == len(row))
    lowest = next(complete, int(len(rows) > 1 and _is_units(rows[0])))
    units = next(filter(_is_units, rows[:lowest]), [""] * len(kinds))
    headings, lead = distinct_names(rows[lowest:], len(kinds)), len(kinds) - len(settings.names)
    own = rows[lowest][lead:] if rows else []
    # The instrument's list of channels serves where the header does not tell them apart.
    listed = lead >= 0 and (len(set(own)) < len(set(settings.names)) or all(map(is_unit, own)))
    columns = []
    for place, heading in enumerate(headings):
        name, unit = split_unit(heading)
        if listed and place >= lead:
            name, below = settings.names[place - lead], own[place - lead] if own else ""
            unit = settings.units[place - lead] if settings.units else unit
            unit = below if is_unit(below) and not unit else unit
        unit = "s" if kinds[place] is Kind.CLOCK else units[place].strip("()[]-") or unit
        columns.append(Column(name, unit, kinds[place], (heading, *(row[place] for row in rows))))
    return columns
