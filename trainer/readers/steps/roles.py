"""Tell a table's time, index and trial columns from its channels."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.names import listing, means_index, means_time, means_trial
from trainer.readers.options import ReadOptions
from trainer.readers.steps.selection import find_columns, named_columns
from trainer.readers.table import Column, Kind, Table
from trainer.readers.text.cells import DAY

PROBED_ROWS = 200_000  # enough to show a column's nature
SETBACK_SHARE = 0.05  # time runs backwards in at most this share of rows, at joins or by jitter
LEADING_COLUMNS = 3  # where a time or trial column without a name is looked for
MAX_TURNS = 4  # a column of numbers that repeats after more rows may be a rhythm itself
_STATED_ROLES = {Kind.TIME: "time", Kind.INPUT: "input", Kind.SPARE: "other", Kind.ROW: "row"}


@dataclass
class Roles:
    """Places of columns, from 0."""

    times: list[int]  # the time, and then its date if that is apart
    index: list[int]  # one or none
    trials: list[int]
    channels: list[int]
    inputs: list[int]
    rows: list[int]  # one or none


def is_whole(values: Array) -> bool:
    return bool(np.all(values == np.round(values)))


def runs_one_way(values: Array) -> bool:
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(max(rises, falls) > 0 and min(rises, falls) <= SETBACK_SHARE * len(steps))


def _is_counter(values: Array) -> bool:
    """A board that joins two packets into each row counts its byte in twos."""
    steps = (1, 2) if 254 <= values.max(initial=0) <= 255 else (1,)
    counts = len(values) > 2 and any(np.mean(np.diff(values) == step) > 0.9 for step in steps)
    return counts and is_whole(values)


def _is_ramp(values: Array) -> bool:
    """Whether it rises as no oscillation can: throughout, or evenly from a restart."""
    steps = np.diff(values)
    if len(steps) < 3 or np.mean(steps > 0) < 0.02:
        return False
    sizes = np.abs(steps)
    if steps.min() >= -sizes.mean() and values[-1] - values[0] > 0.8 * sizes.sum():
        return True
    even = np.mean(np.abs(steps / (np.median(steps) or np.inf) - 1) < 0.01) > 1 - SETBACK_SHARE
    return bool(even and np.all(values[1:][steps < 0] == values[0]))


def _is_straight(values: Array) -> bool:
    parts = np.array_split(values, min(8, len(values) // 2))
    paces = [np.maximum(np.diff(part), 0).mean() for part in parts]
    return bool(np.mean(np.abs(paces - np.median(paces)) < 0.1 * np.median(paces)) > 0.7)


def _is_trial(column: Column, place: int, values: Array) -> bool:
    if not len(values) or not is_whole(values):
        return False
    steps = np.diff(values)
    if column.name:
        few = 8 * len(np.unique(values)) <= len(values)
        return few and means_trial(column.name)
    numbered = values[0] in (0, 1) and np.all((steps == 0) | (steps == 1))
    return bool(place < LEADING_COLUMNS and numbered and 0 < steps.sum() < 0.02 * len(values))


def _refuse_turns(table: Table, place: int, labels: Array, others: Iterable[Array]) -> None:
    """Refuse rows that take turns among channels, which a word or a number in each row names."""
    if len(labels) < 2 or not is_whole(labels) or np.mean(np.diff(labels) != 0) <= 0.9:
        return
    is_text = table.columns[place].kind is Kind.LABEL
    if not is_text and np.mean(np.diff(labels % 8) != 0) > 0.9:
        labels = labels % 8  # in a word of flags, the higher bits may be inputs that come and go
    counts = [len(np.unique(labels))] if is_text else range(2, MAX_TURNS + 1)
    cyclic = (
        n for n in counts if 8 * n <= len(labels) and np.mean(labels[n:] == labels[:-n]) > 0.9
    )
    # A number that merely toggles leaves each row most like its neighbours.
    if (n := next(cyclic, 0)) and (
        is_text or any(abs(x[n:] - x[:-n]).sum() < 0.8 * abs(np.diff(x)).sum() for x in others)
    ):
        raise PhasesyncError(
            f"Its rows alternate: they take turns among {n} values of {table.name(place)}. "
            "If those are channels, give each a column or a file of its own; if they are "
            "trials, call the column 'trial'."
        )


def _best_times(table: Table, found: list[int], probed: dict[int, Array]) -> list[int]:
    """The finest of the time columns, with the date if that stands in a column of its own."""
    clocks = [place for place in found if table.columns[place].kind is Kind.CLOCK]
    dates = [place for place in clocks if not np.any(probed[place] % DAY)]
    finest = max(
        [place for place in found if place not in dates] or found,
        key=lambda k: (
            round(np.count_nonzero(np.diff(probed[k])) / max(len(probed[k]) - 1, 1), 1),
            means_time(table.columns[k].name),
        ),
    )
    wraps = finest in clocks and np.any(np.diff(probed[finest]) < 0)
    return [finest, *(place for place in dates[:1] if wraps and place != finest)]


def _role(table: Table, place: int, values: Array) -> str:
    column = table.columns[place]
    alone = sum(other.kind is not Kind.ROW for other in table.columns) == 1
    if column.kind is Kind.CLOCK:
        return "time" if len(values) > 1 else "other"
    if column.kind is Kind.LABEL:
        return "trial" if _is_trial(column, LEADING_COLUMNS, values) else "text"
    if column.kind is not Kind.NUMBER or alone:
        return _STATED_ROLES.get(column.kind, "channel")
    if means_time(column.name) and runs_one_way(values):
        return "time"
    if column.name.casefold() in ("time", "timestamp", "timestamps") and len(values) > 1:
        return "time"
    if _is_counter(values) or (means_index(column.name) and runs_one_way(values)):
        return "index"
    if _is_trial(column, place, values):
        return "trial"
    # A growing amplitude rises too, but only time does so in a straight line or stands first.
    return "ramp" if _is_ramp(values) and (place == 0 or _is_straight(values)) else "channel"


def find_roles(table: Table, options: ReadOptions, notes: list[str]) -> Roles:
    chosen = find_columns(table, options.column_names, "columns")
    inputs = find_columns(table, options.stimulus_names, "stimulus")
    longest = max(table.blocks, key=len)[:PROBED_ROWS]
    probed = {k: values[np.isfinite(values)] for k, values in enumerate(longest.T)}
    # What bears the name of a model's channel is one, however it runs.
    wanted = [k for name in options.wanted for k in named_columns(table, name)]
    found: dict[str, list[int]] = {}
    for place, values in probed.items():
        column = table.columns[place]
        is_switch = column.kind is Kind.LABEL and bool(np.all(values <= 1))
        holds_numbers = is_switch or column.kind not in (Kind.LABEL, Kind.CLOCK)
        is_wanted = place in wanted and column.name and holds_numbers
        is_wanted = is_wanted and column.kind is not Kind.INPUT  # a current into V is named V too
        role = "channel" if is_wanted else _role(table, place, values)
        if place in chosen + inputs and not holds_numbers:
            raise PhasesyncError(
                f"{table.name(place)} does not hold numbers. Choose another column."
            )
        if place in chosen and role == "time" and len(chosen) == 1:
            raise PhasesyncError(
                f"Column {table.number(place)}, {table.name(place)}, is the time. "
                f"Give {option('columns')} a channel; places count time and index columns too."
            )
        if place not in inputs and (place not in chosen or role in ("time", "index", "ramp")):
            found.setdefault(role, []).append(place)
    for place in found.get("text", []) + found.get("channel", []):
        if table.columns[place].kind is not Kind.CHANNEL:
            others = (probed[k] for k in chosen or found.get("channel", []) if k != place)
            _refuse_turns(table, place, probed[place], others)
    ramps = found.get("ramp", [])
    times = found.get("time", [])
    if not any(np.any(np.diff(probed[k])) for k in times):  # such as one date throughout
        times = [k for k in ramps if k < LEADING_COLUMNS or not table.dt][:1] or times
    roles = Roles(
        times=_best_times(table, times, probed) if times else [],
        index=found.get("index", [])[:1],
        trials=found.get("trial", []),
        channels=chosen or found.get("channel", []),
        rows=found.get("row", []),
        inputs=inputs or found.get("input", []),
    )
    taken = roles.times + roles.inputs
    roles.channels = [place for place in roles.channels if place not in taken]
    reasons = {"holds text": found.get("text", []), "only rises": sorted({*ramps} - {*taken})}
    for reason, places in reasons.items():
        if places and not chosen:
            notes.append(f"Left out what {reason}: {listing(map(table.name, places))}.")
    if not roles.channels and options.stimulus_may_do:
        roles.channels = roles.inputs[:1]
    if not roles.channels:
        names = listing(table.name(place) for place in probed if table.number(place))
        raise PhasesyncError(
            f"None of its columns ({names}) is left as a channel. Name the channels with "
            f"{option('columns')}."
        )
    return roles
