"""Read clock times as seconds. Only their differences mean anything.

dateutil reads the date, AM or PM, and the zone. They seldom change, so it is seldom called.
"""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
from dateutil import parser

from controller.arrays import Array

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
