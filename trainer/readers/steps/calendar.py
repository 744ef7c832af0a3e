"""Find a date or a time of day that is written as numbers: 19800105, or a column for each part."""

import re
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from trainer.readers.names import listing, means_time, words
from trainer.readers.steps.roles import PROBED_ROWS, is_whole, runs_one_way
from trainer.readers.table import Kind, Table
from trainer.readers.text.clock import DAY

Parts = dict[str, Array]
# part: its column's names, its least and greatest value, and its seconds
_PARTS = {
    "year": ("years?|yr|yy|yyyy", 0, 9999, 0),
    "month": ("months?|mnth|mon?|mm", 1, 12, 0),
    "day": ("days?|dd|dy|doy|day of (the )?(year|month)", 1, 366, DAY),
    "hour": ("hours?|hr|hh", 0, 24, 3600),
    "minute": ("minutes?|mins?|mi|mn|mm", 0, 59, 60),
    "second": ("seconds?|secs?|ss", 0, 60.999, 1),
}
YEARS = (1500, 2200)  # a number with no name to say so is a year only between these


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


def _unpacked(numbers: Array, parts: list[str]) -> Parts:
    """Two digits a part, and the rest for the first."""
    found = {}
    for part in reversed(parts[1:]):
        numbers, found[part] = np.divmod(numbers, 100)
    return found | {parts[0]: numbers}


def _packed_parts(name: str, values: Array) -> list[str]:
    """The parts that a column such as 19800105 or 235959 holds, if it is one."""
    if len(values) < 3 or not runs_one_way(values):
        return []
    digits = len(f"{values[0]:.0f}")
    parts = list(_PARTS)[: digits // 2 - 1]
    if digits in (6, 8, 10, 12, 14) and YEARS[0] <= values[0] / 10 ** (digits - 4) <= YEARS[1]:
        found = _unpacked(values, parts)
        if all(_fits(*item) for item in found.items()) and np.all(found.get("day", 1) <= 31):
            return parts
    parts = list(_PARTS)[3:]
    if means_time(name) and np.all(values % 100 < 60):
        found = _unpacked(values, parts)
        # Seconds jump by 40 at each minute, and only reading them as a clock closes that.
        carried = np.diff(_seconds(found))[np.diff(values // 100) == 1]
        closes = len(carried) > 1 and np.allclose(carried, np.median(np.diff(values)), rtol=0.5)
        if closes and np.any(values % 100) and all(_fits(*item) for item in found.items()):
            return parts
    return []


def _part_columns(table: Table, probed: dict[int, Array]) -> dict[str, int]:
    """By their names or, without a header, as a year in front with its month and day behind."""
    found: dict[str, int] = {}
    for part, (names, *_) in _PARTS.items():
        for place, values in probed.items():
            named = re.fullmatch(names, words(table.columns[place].name))
            if named and place not in found.values() and _fits(part, values):
                found.setdefault(part, place)
    years = probed.get(0, np.zeros(1))
    if not table.columns[0].name and np.all((YEARS[0] <= years) & (years <= YEARS[1])):
        for place, part in enumerate(list(_PARTS)[:3]):
            if place not in probed or not _fits(part, probed[place]):
                break
            if part == "day" and np.all(np.diff(probed[1])):  # a row a month has no day
                break
            found[part] = place
    return found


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
    for place, values in _probed(table, Kind.NUMBER).items():
        if parts := _packed_parts(table.columns[place].name, values):
            seconds = [_seconds(_unpacked(block[:, place], parts)) for block in table.blocks]
            table = _as_clock(table, [place], seconds)
    found = _part_columns(table, _probed(table, Kind.NUMBER))
    dates = [k for k, values in _probed(table, Kind.CLOCK).items() if not np.any(values % DAY)][:1]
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
