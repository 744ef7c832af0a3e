"""What one cell of a table holds: a number in some spelling, a clock time, nothing, or text."""

import math
import re
from collections.abc import Iterable

from controller.errors import PhasesyncError
from trainer.readers.clock import is_clock

_MISSING = re.compile(r"|[-–—.?]|-+|n/?a|n\.a\.|nan|nat|null|none|missing|<na>|#[a-z/0]+[!?]?|#n/a")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e"})  # Fortran writes 1.0D-3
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


def decimal_mark(cells: Iterable[str], delimiter: str | None, stated: str | None) -> str:
    """The mark under which more of the cells are numbers."""
    if stated:
        return "," if stated == "comma" else "."
    lead, doubtful = 0, ""
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = read_number(cell, "."), read_number(cell, ",")
            lead += (comma is not None) - (point is not None)
            if "," in cell and point is not None and comma is not None:
                doubtful = cell
    if lead or not doubtful:
        return "," if lead > 0 else "."
    if delimiter == ";":  # which is used because the comma is the decimal mark
        return ","
    raise PhasesyncError(
        f"In {doubtful.strip()!r} the comma may mark decimals or thousands. "
        "Say which with --decimal comma or --decimal point."
    )
