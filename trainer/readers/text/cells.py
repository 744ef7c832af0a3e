"""What one cell of a table holds: a number in some spelling, a clock time, nothing, or text.

Clock times become seconds, of which only the differences mean anything. dateutil reads the date, AM
or PM, and the zone. They seldom change, so it is seldom called.
"""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache
from itertools import zip_longest

import numpy as np
from dateutil import parser

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.names import NARROW

DAY = 86_400
CENTURY = 36_525  # days
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(  # the date, the time's three fields and fraction, and what follows them
    r"(.{0,40}?)(?<![\d:])(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?\s?((?:[A-Za-z+-].{0,60})?)"
)
_DATE = re.compile(  # dateutil would also take a bare number or a month's name
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(\d\d)?|\d{4}[-/](0[1-9]|1[0-2])|\d{8}"
    rf"|(?=.*(\d{{4}}|\d\D+\d\d))[\w ,./-]{{0,20}}({'|'.join(MONTHS)})[\w ,./-]{{0,20}}",
    re.IGNORECASE,
)
_SUMMER_TIME = re.compile(r"\w+DT|[CEW]EST|BST")
_MISSING = re.compile(r"|[-–—.?]|-+|n/?a|n\.a\.|nan|nat|null|none|missing|<na>|#[a-z/0]+[!?]?|#n/a")
_SPELLINGS = NARROW | str.maketrans("−–Dd", "--ee")  # Fortran writes 1.0D-3
_LEDGER_MINUS = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{groups}'’ \xa0\u202f]\d{{3}})+(\{mark}\d*)?")
    for mark, groups in {".": ",", ",": "."}.items()
}
_COMMENT_MARKS = ("#", "%", "//", "!", "@")


def _zone(name: str | None, offset: int | None) -> int:
    """A zone that has only a name matters where the clocks change."""
    return offset or 3600 * bool(_SUMMER_TIME.fullmatch(name or ""))


def _parse(text: str, day_first: bool = False) -> datetime | None:
    try:
        stamp = parser.parse(text, default=datetime(1970, 1, 1), dayfirst=day_first, tzinfos=_zone)
        return stamp.astimezone(UTC)
    except (ValueError, OverflowError):
        return None


@lru_cache(256)
def _readings(text: str) -> tuple[float, float]:
    """A date's day number if the day comes first, and if the month does; NaN if it cannot."""
    text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text)
    if not _DATE.fullmatch(text) or not (date := _parse(text)):
        return math.nan, math.nan
    day, lead = date.toordinal(), re.match(r"(\d\d?)[-/.]\d", text)
    if not lead or int(lead[1]) > 31:
        return day, day
    if int(lead[1]) > 12:
        return day, math.nan
    return (
        other.toordinal() if date.day <= 12 and (other := _parse(text, True)) else math.nan
    ), day


@lru_cache(256)
def _shift(suffix: str) -> float:
    """The seconds that PM and a zone add. dateutil reads UTC+2 as POSIX does, with a minus."""
    stamp = _parse("00:00 " + re.sub(r"\[.*|\(.*|\b[A-Z]\w+/[\w/]+|(UTC|GMT)(?=[-+])", "", suffix))
    return stamp.timestamp() if stamp else math.nan


class ClockReader:
    """Reads one column from top to bottom."""

    def __init__(self) -> None:
        self.doubt = ""  # set where a date could be read in two ways
        self._date = ""
        self._day = 0.0  # of `_date`, counted from the column's first date
        self._last = math.nan
        self._wrapped = 0.0

    def read(self, cells: Sequence[str]) -> Array:
        """Seconds, or NaN where a cell is no clock time."""
        seconds = self._read_iso(cells)
        return np.array([self.read_one(cell) for cell in cells]) if seconds is None else seconds

    def _read_iso(self, cells: Sequence[str]) -> Array | None:
        """Twenty times faster, for the commonest form."""
        if not re.match(r"\d{4}-\d\d-\d\d", cells[0]) or min(map(len, cells)) < len("2000-01-01"):
            return None
        try:
            with warnings.catch_warnings(action="ignore"):  # it says that zones become UTC
                stamps = np.array(cells, "datetime64[ns]")
        except ValueError:
            return None
        day = self._day_of(cells[0][:10])
        return (stamps - np.datetime64(cells[0][:10])) / np.timedelta64(1, "s") + day * DAY

    def _day_of(self, text: str) -> float:
        """01/02 to 02/02 is a day or a month. A recording takes the shorter step."""
        if text != self._date:
            before, after = _readings(self._date or text), _readings(text)
            steps = {new - old for old, new in zip(before, after, strict=True)}
            possible = [step for step in steps if not math.isnan(step)]
            if not re.search(r"\d{4}", text):  # a year of two digits leaves its century open
                possible = [math.remainder(step, CENTURY) for step in possible]
            if not possible:
                return math.nan
            if len(possible) > 1 and not self.doubt:
                self.doubt = (
                    f"The dates do not show whether day or month comes first. {self._date} to "
                    f"{text} was read as the shorter step; write year-month-day if that is wrong."
                )
            self._date, self._day = text, self._day + min(possible, key=abs)
        return self._day

    def read_one(self, cell: str) -> float:
        cell = cell.strip().strip("[]'")
        if ":" not in cell or not (found := _STAMP.fullmatch(cell)):
            return self._day_of(cell) * DAY if cell else math.nan
        date, first, second, third, fraction, suffix = found.groups()
        seconds, dial = float(first) * 3600 + int(second) * 60 + int(third or 0), DAY
        if fraction and not third:  # 58:58.1, as a spreadsheet shows it
            seconds, dial = seconds / 60, 3600
        if suffix:
            twelve_hours = suffix.upper().replace(".", "").startswith(("AM", "PM"))
            seconds = (seconds % (DAY / 2) if twelve_hours else seconds) + _shift(suffix)
        seconds += float(f"0.{fraction or 0}")
        if days := "day" in date and re.fullmatch(r"(\d+) days?,? +", date):
            return int(days[1]) * DAY + seconds
        if date:
            return self._day_of(date.rstrip("T_, ")) * DAY + seconds
        if self._last - seconds > 0.9 * dial:  # past midnight, or past the hour
            self._wrapped += dial
        elif self._last // 3600 == 12 and seconds // 3600 == 1:  # a clock of twelve hours
            self._wrapped += DAY / 2
        self._last = seconds
        return seconds + self._wrapped


def is_clock(cell: str) -> bool:
    return not math.isnan(ClockReader().read_one(cell))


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
