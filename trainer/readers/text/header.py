"""What stands above a table's samples: the step, and the columns' names and units."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest

from trainer.readers.names import is_unit, means_index, means_time, printable, split_unit, words
from trainer.readers.table import Column, Kind, Row, Table
from trainer.readers.text.cells import is_clock, is_comment, is_number, read_number, uncommented

_VALUE = (
    r"\s*(?:[(\[](?P<before>[\w/]+)[)\]])?[\s=:]+(?:ch\d:)?"
    r"(?P<number>\d*[.,]?\d+(?:e[-+]?\d+)?)\s*(?P<after>[^\W\d][\w/]*)?"
)
_RATE = re.compile(rf"(?:\bsampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|^\W*fs){_VALUE}", re.I)
_STEP = re.compile(
    rf"(?:\bsampl(?:e|ing)[ _]?(?:interval|period)|^interval|^delta_x|\btinc){_VALUE}", re.I
)
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s(?:ec)?)")
_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "": 1, "k": 1e3, "M": 1e6, "G": 1e9}
_STEP_UNIT = re.compile(r"([nuµm]?)s(?:ec(?:onds?)?)?")
_NAMES = re.compile(r"channels?( (titles?|names?|labels?))?|source")
_UNITS = re.compile(r"unit ?names?|(vertical )?units?")
NEAREST_ROWS = 3  # a header ends within this many rows of the samples
_SETTING = re.compile(r'\w*=".*|.*[:=]')  # as in `Model: x`, `Probe =` or `TITLE = "x"`


@dataclass(frozen=True)
class Preamble:
    dt: float | None = None
    time_unit: str = ""
    names: Row = field(default_factory=list)  # of the last columns; time may come before them
    units: Row = field(default_factory=list)  # of those or, without names, of the headings
    # Only from a known program:
    headings: Row = field(default_factory=list)
    start: int = 0  # the row after its header
    skipped: str = ""
    finish: Callable[[Table], Table] = lambda table: table

    def skips(self, row: Row) -> bool:
        line = "\t".join(map(str.strip, row)).rstrip()
        return bool(self.skipped and re.match(self.skipped, line))


def step_of(text: str, unit: str, is_rate: bool) -> tuple[float, str] | None:
    """The step and its unit, from a rate or a step as it is written."""
    number = read_number(text, "," if "," in text else ".")
    known = (_RATE_UNIT if is_rate else _STEP_UNIT).fullmatch(unit)
    grouped = re.fullmatch(r"[1-9]\d*,\d{3}", text)  # 1,000 can be either
    if not (number and number > 0) or grouped or (unit and not known):
        return None
    number *= _PREFIXES[known[1].replace("K", "k")] if known else 1
    return (1 / number if is_rate else number), ("s" if known else "")


def stated_step(row: Row) -> tuple[float, str] | None:
    """The step that a line such as `Sample rate = 250 Hz` gives, and its unit."""
    line = " ".join(row[:12])[:200]
    if not (found := _RATE.search(line) or _STEP.search(line)):
        return None
    return step_of(found["number"], found["before"] or found["after"] or "", found.re is _RATE)


def _listed(above: list[Row], key: re.Pattern[str]) -> Row:
    row = next((row for row in above if key.fullmatch(words(row[0]))), [""])
    cells = [printable(cell) for cell in row[1:]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_settings(above: list[Row]) -> Preamble:
    """The settings in the rows above the samples."""
    steps = set(filter(None, map(stated_step, above)))
    dt, unit = steps.pop() if len(steps) == 1 else (None, "")
    names, units = _listed(above, _NAMES), _listed(above, _UNITS)
    ranges = [cell.rpartition(" ")[2] for cell in _listed(above, re.compile("range"))]
    pairs = zip_longest(units, (own if is_unit(own) else "" for own in ranges), fillvalue="")
    units = [own.strip("*") or ranged for own, ranged in pairs]
    if any(read_number(name, ".") is not None for name in names):  # as in `Channels,2`
        names = []
    return Preamble(dt, unit, names, units if len(units) == len(names) else [])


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


def _stated_columns(kinds: list[Kind], settings: Preamble) -> list[Column]:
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


def name_columns(above: list[Row], kinds: list[Kind], settings: Preamble) -> list[Column]:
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
