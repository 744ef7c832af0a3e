"""Find a date or a time of day that is written as numbers: 19800105, or a column for each part."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np

from controller.arrays import Array
from trainer.readers.names import listing, means_time, words
from trainer.readers.steps.roles import PROBED_ROWS, is_whole, runs_one_way
from trainer.readers.table import Column, Kind, Table
from trainer.readers.text.cells import DAY, MONTHS

# part: its column's names, its least and greatest value, and its seconds
_PARTS = {
    "year": ("year|yr|yy|yyyy", 0, 9999, 0),
    "month": ("month|mnth|mon?|mm", 1, 12, 0),
    "day": ("day|dd|dy|doy|day of (the )?(year|month)", 1, 366, DAY),
    "hour": ("hours?|hr|hh", 0, 24, 3600),
    "minute": ("minutes?|mins?|mi|mn|mm", 0, 59, 60),
    "second": ("seconds?|secs?|ss", 0, 60.999, 1),
}
YEARS = (1500, 2200)  # a number with no name to say so is a year only between these
# By their number of digits: a date as strptime spells it, and the digits of hhmmss that follow it.
_STAMPS = {6: ("%Y%m", 0), **{8 + digits: ("%Y%m%d", digits) for digits in (0, 2, 4, 6)}}
_DATES = ("%y%m%d", "%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y", "%Y%j")  # if it is called a date
PROBED_DATES = 200
UNKNOWN_SHARE = 0.05  # of the dates may be in no calendar, as a climate model's 30 February is


def _fits(part: str, values: Array) -> bool:
    _, least, greatest, _ = _PARTS[part]
    within = len(values) > 0 and least <= values.min() and values.max() <= greatest
    return bool(within and (part == "second" or is_whole(values)))


def _seconds(parts: dict[str, Array]) -> Array:
    seconds = sum(values * _PARTS[part][3] for part, values in parts.items())
    if "year" in parts:
        months = np.nan_to_num(12 * (parts["year"] - 1970) + parts.get("month", 1) - 1).astype(int)
        seconds = seconds + months.astype("datetime64[M]").astype("datetime64[s]").astype(float)
    return np.asarray(seconds)


def _day(number: float, spelling: str) -> float:
    digits = len(datetime(2000, 1, 1).strftime(spelling))
    try:
        date = datetime.strptime(f"{number:0{digits}.15g}", spelling)
    except ValueError:
        return np.nan
    return date.toordinal() if YEARS[0] <= date.year <= YEARS[1] else np.nan


def _stamp_seconds(numbers: Array, date: str, clock_digits: int) -> Array:
    """NaN where a number is no such stamp. With no `date`, it is a time of day."""
    days, clock = np.divmod(numbers, 10**clock_digits) if clock_digits else (numbers, 0 * numbers)
    hours, rest = np.divmod(clock * 10 ** (6 - clock_digits), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    if date:
        distinct, places = np.unique(days, return_inverse=True)
        days = np.array([_day(each, date) for each in distinct])[places]
    valid = (hours <= 24) & (minutes < 60) & (seconds < 61)
    return np.where(valid, DAY * days + 3600 * hours + 60 * minutes + seconds, np.nan)


def _spelling(name: str, values: Array) -> tuple[str, int] | None:
    """How a column such as 19800105 or 235959 spells a date or a time of day, if it does."""
    if len(values) < 3 or values.min() < 0 or (digits := len(f"{values.max():.0f}")) < 3:
        return None
    dates = [(own, 0) for own in _DATES if "date" in words(name).split()]
    for spelling in filter(None, [_STAMPS.get(digits), *dates]):
        some = _stamp_seconds(values[:: len(values) // PROBED_DATES + 1], *spelling)
        if np.isnan(some).mean() < UNKNOWN_SHARE and runs_one_way(
            _stamp_seconds(values, *spelling)
        ):
            return spelling
    if means_time(name) and digits <= 6 and np.any(values % 100):
        seconds = _stamp_seconds(values, "", 6)
        # Seconds jump by 40 at each minute, and only reading them as a clock closes that.
        carried = np.diff(seconds)[np.diff(values // 100) == 1]
        closes = len(carried) > 1 and np.allclose(carried, np.median(np.diff(values)), rtol=0.5)
        if closes and np.isfinite(seconds).all():
            return "", 6
    return None


def _part_columns(table: Table, dates: list[int]) -> dict[str, int]:
    """By their names or, without a header, as a year in front with its month and day behind.

    A part counts only while those before it leave rows alike: `min` may be a day's lowest value.
    """
    probed, rows = _probed(table, Kind.NUMBER), max(table.blocks, key=len)[:PROBED_ROWS]
    names = [words(column.name) for column in table.columns]
    if not names[0] and 0 in probed and np.all((YEARS[0] <= probed[0]) & (probed[0] <= YEARS[1])):
        names[:3] = list(_PARTS)[: len(names[:3])]
    found: dict[str, int] = {}
    for part, (pattern, *_) in _PARTS.items():
        free = (k for k in probed if k not in found.values() and re.fullmatch(pattern, names[k]))
        place = next((k for k in free if _fits(part, probed[k])), None)
        known = rows[:, [*dates, *found.values()]]
        alike = np.all(known[1:] == known[:-1], axis=1).any()
        if place is not None and (alike or (dates and part in ("year", "month", "day"))):
            found[part] = place
    return found


def _unfolded(table: Table) -> Table:
    """A row a year and a column a month, as climate records are kept, as a row a month."""
    names = [words(column.name) for column in table.columns]
    if [name[:3] for name in names[1:13]] != list(MONTHS):
        return table
    blocks = [
        np.column_stack(
            [np.repeat(own[:, 0], 12), np.tile(np.arange(1, 13), len(own)), own[:, 1:13].ravel()]
        )
        for own in table.blocks
    ]
    others = listing(table.name(k) for k in range(13, len(names)) if table.number(k))
    note = f"Read the twelve months' columns as one channel{others and f', and left out {others}'}."
    columns = [Column("year"), Column("month"), Column("x1")]
    return Table(columns, blocks, notes=[*table.notes, note])


def _as_clock(table: Table, places: list[int], seconds: list[Array]) -> Table:
    """The first of these columns becomes a clock, and the others are set aside."""
    columns = list(table.columns)
    for place in places:
        columns[place] = replace(columns[place], kind=Kind.SPARE)
    columns[places[0]] = replace(columns[places[0]], kind=Kind.CLOCK, unit="s")
    for block, own in zip(table.blocks, seconds, strict=True):
        block[:, places[0]] = own
    note = f"Read {listing(map(table.name, places))} as a date or clock time, in seconds."
    return replace(table, columns=columns, notes=[*table.notes, note])


def _probed(table: Table, kind: Kind) -> dict[int, Array]:
    longest = max(table.blocks, key=len)[:PROBED_ROWS]
    places = (k for k, column in enumerate(table.columns) if column.kind is kind)
    return {k: longest[np.isfinite(longest[:, k]), k] for k in places}


def with_dates(table: Table) -> Table:
    """The table with such columns as a clock, which is written into its blocks."""
    if len(table.columns) == 1:
        return table
    table = _unfolded(table)
    for place, values in _probed(table, Kind.NUMBER).items():
        if spelling := _spelling(table.columns[place].name, values):
            seconds = [_stamp_seconds(block[:, place], *spelling) for block in table.blocks]
            table = _as_clock(table, [place], seconds)
    dates = [k for k, values in _probed(table, Kind.CLOCK).items() if not np.any(values % DAY)][:1]
    found = _part_columns(table, dates)
    places = [*dates, *found.values()]
    if len(places) < 2:
        return table
    if dates:  # the column of dates says the rest
        found = {part: place for part, place in found.items() if 0 < _PARTS[part][3] < DAY}
    seconds = [
        _seconds({part: block[:, k] for part, k in found.items()}) + block[:, dates].sum(axis=1)
        for block in table.blocks
    ]
    return _as_clock(table, places, seconds) if runs_one_way(max(seconds, key=len)) else table
