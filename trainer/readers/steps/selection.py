"""Find the columns that a user or a model names, and leave out those that carry nothing."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.control.channels import is_made_up, places_of
from controller.errors import PhasesyncError, option
from trainer.readers.names import listing, printable, words
from trainer.readers.options import ReadOptions
from trainer.readers.table import Column, Table

# The strictest way that finds anything wins, so `V` and `v` can be different columns.
_LIKENESSES: tuple[Callable[[str], str], ...] = (str, str.casefold, words)
SPARSE_SHARE = 0.5  # a channel with under this share of the fullest one's values is mostly empty


def named_columns(table: Table, name: str) -> list[int]:
    for aliases in (False, True):
        for like in _LIKENESSES:
            wanted = like(printable(name))
            known = (c.aliases if aliases else [table.name(k)] for k, c in enumerate(table.columns))
            if places := [k for k, own in enumerate(known) if wanted and wanted in map(like, own)]:
                return places
    return []


def has_columns(table: Table, options: ReadOptions) -> bool:
    table = renamed(table, options)
    return all(name.isdecimal() or named_columns(table, name) for name in options.column_names)


def renamed(table: Table, options: ReadOptions) -> Table:
    """Under the names that --rename gives. A column still answers to its old one."""
    columns = list(table.columns)
    for old, new in options.new_names.items():
        for place in _numbered(table, old) or named_columns(table, old):
            aliases = (*columns[place].aliases, table.name(place))
            columns[place] = replace(columns[place], name=printable(new), aliases=aliases)
    return replace(table, columns=columns)


def _numbered(table: Table, name: str) -> list[int]:
    """The column at that place, unless numbers are the columns' names."""
    if any(column.name.isdecimal() for column in table.columns):
        return []
    number = int(name) if name.isdecimal() and len(name) < 9 else 0
    return [k for k in range(len(table.columns)) if number and table.number(k) == number]


def _choices(table: Table) -> str:
    counted = [k for k in range(len(table.columns)) if table.number(k)]
    if any(column.name.isdecimal() for column in table.columns):
        return f"a name from: {listing(map(table.name, counted))}"
    return (
        f"a name or a place from: {listing(f'{table.number(k)} {table.name(k)}' for k in counted)}"
    )


def find_columns(table: Table, names: list[str], given_to: str) -> list[int]:
    """A name may stand for several columns, as that of a matrix or an upper header does."""
    places: list[int] = []
    for name in names:
        found = _numbered(table, name) or named_columns(table, name)
        if not found:
            raise PhasesyncError(
                f"It has no column {name!r}. Give {option(given_to)} {_choices(table)}."
            )
        if len(found) > 1 and len({table.name(place).casefold() for place in found}) == 1:
            raise PhasesyncError(
                f"Columns {listing(map(table.number, found))} are all called {name!r}. "
                f"Give {option(given_to)} a place instead."
            )
        places += found
    return list(dict.fromkeys(places))


def match_channels(
    table: Table, places: list[int], wanted: Sequence[str], chosen: bool, notes: list[str]
) -> list[int]:
    """The columns among `places` that hold a model's channels, in its order.

    Order stands in for names only if the user chose the columns, if there is just one, or if one
    side has no names of its own.
    """
    names = [table.name(place) for place in places]
    found = [[place for place in named_columns(table, name) if place in places] for name in wanted]
    by_name = [matches[0] for matches in found if len(matches) == 1]
    nameless = not any(table.columns[place].name for place in places)
    if len(set(by_name)) == len(wanted) and not (nameless and len(places) == len(wanted)):
        return by_name
    if len(places) == len(wanted) and (nameless or chosen):
        return places
    in_order = len(places) == len(wanted) and (len(places) == 1 or all(map(is_made_up, wanted)))
    if (order := range(len(places)) if in_order else places_of(wanted, names)) is not None:
        channels = f"channel{'s' * (len(places) > 1)} {listing(wanted)}"
        notes.append(f"Took {listing(names[k] for k in order)} for the {channels}.")
        return [places[k] for k in order]
    raise PhasesyncError(
        f"It has the channels {listing(names)}, but {listing(wanted)} "
        f"{'is' if len(wanted) == 1 else 'are'} needed. Name the matching columns, in that order, "
        f"with {option('columns')}, or give {option('rename')}."
    )


def _reasons(blocks: list[Array], channels: int, chosen: bool) -> list[str]:
    """Why each column is of no use, or ""."""
    filled = np.zeros(blocks[0].shape[1])
    lows, highs = [], []
    for block in blocks:
        finite = np.isfinite(block)
        filled += finite.sum(axis=0)
        lows.append(block.min(axis=0, where=finite, initial=np.inf))
        highs.append(block.max(axis=0, where=finite, initial=-np.inf))
    varies = np.any(np.array(highs) > np.array(lows), axis=0)
    varies[channels:] = (np.max(highs, axis=0) > np.min(lows, axis=0))[channels:]
    sparse = (filled < SPARSE_SHARE * filled[:channels].max()) & (not chosen)
    sparse[channels:] = False
    cases = [filled == 0, ~varies, sparse]
    return np.select(cases, ["empty", "constant", "mostly empty"], "").tolist()


def useful_columns(
    blocks: list[Array], columns: list[Column], channels: int, chosen: bool, notes: list[str]
) -> list[int]:
    """The places worth keeping among the channels and then the inputs."""
    reasons = _reasons(blocks, channels, chosen)
    if all(reasons[:channels]):
        said = (f"{c.name} is {why}" for c, why in zip(columns[:channels], reasons, strict=False))
        raise PhasesyncError(
            f"Nothing in it varies, so it does not oscillate: {listing(said)}. "
            f"Choose other {option('columns')}, or another stretch."
        )
    for reason in dict.fromkeys(filter(None, reasons)):
        names = (c.name for c, why in zip(columns, reasons, strict=True) if why == reason)
        notes.append(f"Left out what is {reason}: {listing(names)}.")
    return [place for place, reason in enumerate(reasons) if not reason]


def distinctly_named(columns: list[Column]) -> list[Column]:
    """A model tells its channels apart by name."""
    seen: set[str] = set()
    named = []
    for column in columns:
        name, copy = column.name, 1
        while name in seen:
            copy += 1
            name = f"{column.name}_{copy}"
        seen.add(name)
        named.append(replace(column, name=name))
    return named
