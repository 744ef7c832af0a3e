"""What one cell of a table holds: a number in some spelling, a clock time, nothing, or text."""

import math
import re
from itertools import zip_longest

from controller.errors import PhasesyncError, option
from trainer.readers.names import NARROW
from trainer.readers.text.clock import is_clock

_MISSING = re.compile(r"|[-–—.?]|-+|n/?a|n\.a\.|nan|nat|null|none|missing|<na>|#[a-z/0]+[!?]?|#n/a")
_SPELLINGS = NARROW | str.maketrans("−–Dd", "--ee")  # Fortran writes 1.0D-3
_LEDGER_MINUS = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{groups}'’ \xa0\u202f]\d{{3}})+(\{mark}\d*)?")
    for mark, groups in {".": ",", ",": "."}.items()
}
_COMMENT_MARKS = ("#", "%", "//", "!", "@")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip().lower()))


def is_comment(cell: str) -> bool:
    return cell.lstrip().startswith(_COMMENT_MARKS) and not is_missing(cell)


def uncommented(text: str) -> str:
    return text.lstrip("".join(_COMMENT_MARKS) + " ") if is_comment(text) else text


def read_number(cell: str, mark: str) -> float | None:
    """The number that a cell spells with this decimal mark, NaN if it is empty, or else None."""
    # A leading apostrophe and ="…" are how spreadsheets keep a number as text.
    text = cell.strip().lstrip("'=").strip('"').translate(_SPELLINGS)
    if negative := _LEDGER_MINUS.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-\d{mark}]", "", text)
    elif "_" in text or (mark == "," and "." in text):
        return math.nan if is_missing(cell) else None
    try:
        return float(text.replace(mark, "."))
    except ValueError:
        return math.nan if is_missing(cell) else None


def is_number(cell: str) -> bool:
    return not is_missing(cell) and any(read_number(cell, mark) is not None for mark in ".,")


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or is_clock(cell))


def _may_group_by_points(cells: list[str]) -> bool:
    """Whether a column reads like 812, 1.336, 2.904: whole numbers, with points from 1000 up."""
    small = [cell for cell in cells if re.fullmatch(r"-?\d{1,3}", cell)]
    large = [cell for cell in cells if "." in cell and _GROUPED[","].fullmatch(cell)]
    hundreds = any(abs(int(cell)) >= 100 for cell in small)
    return bool(large) and hundreds and len(small) + len(large) == len(cells)


def decimal_mark(rows: list[list[str]], delimiter: str | None, stated: str | None) -> str:
    """The mark under which more of the cells are numbers."""
    if stated:
        return "," if stated == "comma" else "."
    lead, doubtful = 0, ""
    for column in zip_longest(*rows, fillvalue=""):
        cells = [cell.strip() for cell in column if cell.strip()]
        grouped = delimiter == ";" and _may_group_by_points(cells)
        for cell in (cell for cell in cells if "," in cell or "." in cell):
            point, comma = read_number(cell, "."), read_number(cell, ",")
            lead += (comma is not None) - (point is not None)
            if point is not None and comma is not None and ("," in cell or grouped):
                doubtful = cell
    if lead or not doubtful:
        return "," if lead > 0 else "."
    if delimiter == ";" and "," in doubtful:  # semicolons are used where commas mark decimals
        return ","
    raise PhasesyncError(
        f"In {doubtful!r} the mark may set off decimals or thousands. "
        f"Name the decimal mark with {option('decimal', 'comma')} or {option('decimal', 'point')}."
    )
