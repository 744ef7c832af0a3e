"""Read clock times as seconds. Only their differences mean anything."""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import date

import numpy as np

from controller.arrays import Array

DAY = 86_400
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*"
_CLOCK = re.compile(
    rf"""\[?'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?:(?P<days>\d+)\ days?,?
      |(?P<date>\d{{4}}(?P<a>[-/.])\d\d?(?P=a)\d\d?
        |\d\d?(?P<b>[-/.])\d\d?(?P=b)\d\d(?:\d\d)?
        |\d\d?[-\ ]{_MONTH}[-\ ]\d\d(?:\d\d)?
        |{_MONTH}\.?\ \d\d?,?\ \d{{4}}
        |\d{{4}}[-/](?:0[1-9]|1[0-2]|{_MONTH})$|{_MONTH}[-\ ]\d{{4}}$))?
    (?:(?:^|(?<=[\['])|[T_]|,?\ +)
      (?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d+))?
      \s?(?P<half>[AP]M)?\ ?(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)?'?\]?""",
    re.VERBOSE | re.IGNORECASE,
)


def _match(cell: str) -> re.Match[str] | None:
    found = _CLOCK.fullmatch(cell.strip())
    return found if found and (found["date"] or found["first"]) else None


def is_clock(cell: str) -> bool:
    return _match(cell) is not None


def _ordinal(year: int, month: int, day: int) -> float:
    try:
        return date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return math.nan


def _readings(text: str) -> tuple[float, float]:
    """A date's day number if the day comes first, and if the month does; NaN if it cannot."""
    numbers = [int(part) for part in re.findall(r"\d+", text)]
    if month := re.search("[a-z]{3}", text.lower()):
        day = _ordinal(numbers[-1], MONTHS.index(month[0]) + 1, numbers[0] if numbers[1:] else 1)
        return day, day
    first, second, third = [*numbers, 1][:3]
    if first > 31:
        return (_ordinal(first, second, third),) * 2
    return _ordinal(third, second, first), _ordinal(third, first, second)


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
        return np.array([self._read_one(cell) for cell in cells]) if seconds is None else seconds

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
            if not possible:
                return math.nan
            step = min(possible, key=abs)
            if len(possible) > 1 and not self.doubt:
                self.doubt = (
                    f"The dates do not show whether day or month comes first. {self._date} to "
                    f"{text} was read as the shorter step; write year-month-day if that is wrong."
                )
            self._date, self._day = text, self._day + step
        return self._day

    def _read_one(self, cell: str) -> float:
        found = _match(cell)
        if not found:
            return math.nan
        seconds, dial = _time_of_day(found) if found["first"] else (0.0, DAY)
        if found["date"]:
            return self._day_of(found["date"]) * DAY + seconds
        if found["days"]:
            return int(found["days"]) * DAY + seconds
        if self._last - seconds > 0.9 * dial:  # past midnight, or past the hour
            self._wrapped += dial
        elif self._last // 3600 == 12 and seconds // 3600 == 1:  # a clock of twelve hours
            self._wrapped += DAY / 2
        self._last = seconds
        return seconds + self._wrapped


def _time_of_day(found: re.Match[str]) -> tuple[float, int]:
    """Seconds, and how many there are before such a clock starts again."""
    first, second = float(found["first"]), int(found["second"])
    fraction = float("0." + (found["fraction"] or "0"))
    if not found["third"] and found["fraction"]:  # 58:58.1, as a spreadsheet shows it
        return first * 60 + second + fraction, 3600
    if found["half"]:
        first = first % 12 + 12 * (found["half"].upper() == "PM")
    seconds = first * 3600 + second * 60 + int(found["third"] or 0) + fraction
    if zone := found["zone"]:
        minutes = int(zone[1:3]) * 60 + int(zone[3:].lstrip(":") or 0)
        seconds -= minutes * (60 if zone[0] == "+" else -60)
    return seconds, DAY
