"""Find a date or a time of day that is written as numbers: 19800105, or a column for each part."""

import re
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from trainer.readers.names import listing, means_time, words
from trainer.readers.steps.roles import PROBED_ROWS, is_whole, runs_one_way
from trainer.readers.table import Column, Kind, Table
from trainer.readers.text.clock import DAY, MONTHS

Parts = dict[str, Array]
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
_LETTERS = dict(zip("YMDhms", _PARTS, strict=True))
_STAMPS = ("YYYYMM", "YYYYMMDD", "YYYYMMDDhh", "YYYYMMDDhhmm", "YYYYMMDDhhmmss")
_DATES = ("YYMMDD", "DDMMYYYY", "MMDDYYYY", "DDMMYY", "MMDDYY", "YYYYDDD")  # if called a date


def _fits(part: str, values: Array) -> bool:
    _, least, greatest, _ = _PARTS[part]
    within = len(values) > 0 and least <= values.min() and values.max() <= greatest
    return bool(within and (part == "second" or is_whole(values)))


def _seconds(parts: Parts) -> Array:
    seconds = sum(values * _PARTS[part][3] for part, values in parts.items())
    if "year" in parts:
        months = 12 * (parts["year"] - 1970) + parts.get("month", 1) - 1
        first = np.nan_to_num(months).astype(int).astype("datetime64[M]")
        seconds = seconds + first.astype("datetime64[s]").astype(float)
    return np.asarray(seconds)


def _unpacked(numbers: Array, spelling: str) -> Parts:
    found = {}
    for letter in reversed(dict.fromkeys(spelling)):
        numbers, found[_LETTERS[letter]] = np.divmod(numbers, 10 ** spelling.count(letter))
    if spelling.count("Y") == 2:
        found["year"] += np.where(found["year"] < 69, 2000, 1900)  # as POSIX reads them
    return found


def _spelling(name: str, values: Array) -> str:
    """How a column such as 19800105 or 235959 spells a date or a time of day, if it does."""
    if len(values) < 3 or values.min() < 0 or (digits := len(f"{values.max():.0f}")) < 3:
        return ""
    stamps = [own for own in _STAMPS if len(own) == digits]
    for spelling in [*stamps, *_DATES * ("date" in words(name).split())]:
        if digits <= len(spelling):
            parts = _unpacked(values, spelling)
            days = parts.get("day", values * 0).max() <= (31 if "M" in spelling else 366)
            years = YEARS[0] <= parts["year"].min() and parts["year"].max() <= YEARS[1]
            fits = days and years and all(_fits(*item) for item in parts.items())
            if fits and runs_one_way(_seconds(parts)):
                return spelling
    if means_time(name) and digits <= 6 and np.any(values % 100):
        parts = _unpacked(values, "hhmmss")
        # Seconds jump by 40 at each minute, and only reading them as a clock closes that.
        carried = np.diff(_seconds(parts))[np.diff(values // 100) == 1]
        closes = len(carried) > 1 and np.allclose(carried, np.median(np.diff(values)), rtol=0.5)
        if closes and all(_fits(*item) for item in parts.items()):
            return "hhmmss"
    return ""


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
            seconds = [_seconds(_unpacked(block[:, place], spelling)) for block in table.blocks]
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
