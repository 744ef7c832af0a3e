"""Put a known program's rows and columns in order: one row a sample, and one block a trial."""

from dataclasses import replace

import numpy as np

from controller.errors import PhasesyncError
from trainer.readers.names import counted, listing, split_trial, words
from trainer.readers.table import Column, Kind, Row, Table

BIOPAC_SECONDS = {"microSec": 1e-6, "milliSec": 1e-3, "sec": 1, "min": 60, "hrs": 3600}


def sweeps(table: Table, groups: dict[str, Row]) -> Table:
    """The time is followed by a column for each signal in each sweep."""
    places: dict[int, list[int]] = {}
    columns, signals = list(table.columns), groups.get("signals", [])
    for k in range(1, len(columns)):
        sweep, name = split_trial(columns[k].name)
        if signals:  # some programs list them for the first sweep only
            name, sweep = signals[(k - 1) % len(signals)], sweep or (k - 1) // len(signals)
        columns[k] = replace(columns[k], name=name)
        places.setdefault(sweep or 0, [0]).append(k)
    if len({tuple(columns[k].name for k in own) for own in places.values()}) != 1:
        raise PhasesyncError("Its sweeps differ in their signals. Export the same ones for each.")
    blocks = [block[:, own] for block in table.blocks for own in places.values()]
    columns = [columns[k] for k in next(iter(places.values()))]
    return replace(table, columns=columns, blocks=blocks)


def cells(table: Table, groups: dict[str, Row]) -> Table:
    """The time is named among the cells' statuses, and not among their names."""
    columns = [
        Column("Time", "s", Kind.TIME) if "/" in status else column
        for column, status in zip(table.columns, groups["statuses"], strict=False)
    ]
    return replace(table, columns=columns + table.columns[len(columns) :])


def evenly_timed(table: Table, groups: dict[str, Row]) -> Table:
    """Times have six digits, too few for a long recording, so the stated step replaces them."""
    if table.dt and (seconds := BIOPAC_SECONDS.get(table.name(0))):
        for block in table.blocks:
            block[:, 0] = block[0, 0] + table.dt / seconds * np.arange(len(block))
    return table


def segments(table: Table, groups: dict[str, Row]) -> Table:
    """The time columns may be empty. If they are not, they show whether segments join."""
    filled = np.any([np.isfinite(block).any(axis=0) for block in table.blocks], axis=0)
    first = next(filter(None, groups["step"]), "")
    steps = enumerate(groups["step"][: len(filled)])
    others = {k: step for k, step in steps if filled[k] and step not in ("", first)}
    if others and not filled[0]:
        raise PhasesyncError(
            "Its channels were not sampled together: Delta_X is "
            f"{listing(dict.fromkeys([first, *others.values()]))}. "
            "Export those of each rate to a file of their own."
        )
    if others:  # the times are those of the first channel
        table.notes.append(
            f"Left out what has another Delta_X: {listing(map(table.name, others))}."
        )
        for block in table.blocks:
            block[:, list(others)] = np.nan
    time = replace(table.columns[0], unit="s", kind=Kind.TIME if filled[0] else Kind.SPARE)
    blocks = [np.vstack(table.blocks)] if filled[0] else table.blocks
    columns = [time if column.kind is Kind.TIME else column for column in table.columns]
    return replace(table, columns=columns, blocks=blocks)


def tracks(table: Table, groups: dict[str, Row]) -> Table:
    """Spots come in any order. A track that branches has no one value at a time."""
    rows, names = np.vstack(table.blocks), [words(column.name) for column in table.columns]
    places = [names.index("track id"), names.index("position t" if "position t" in names else "t")]
    _, first, uses = np.unique(rows[:, places], axis=0, return_index=True, return_counts=True)
    kept = rows[first[(uses == 1) & np.isfinite(rows[first, places[0]])]]
    if lost := len(rows) - len(kept):
        table.notes.append(f"Left out {counted(lost, 'spot')} in no track, or in its branches.")
    return replace(table, blocks=np.split(kept, np.flatnonzero(np.diff(kept[:, places[0]])) + 1))


def valid_readings(table: Table, groups: dict[str, Row]) -> Table:
    """The fourth column is 1 if the monitor answered. The first numbers the readings."""
    numbers = table.blocks[0][:, 0]
    if (each := round(len(numbers) / (1 + np.count_nonzero(np.diff(numbers))))) > 1:
        raise PhasesyncError(
            f"Its times are repeated, in about {each} rows: one for each type of data. "
            "Keep only the rows of one type, such as MT or CT in column 8."
        )
    blocks = [block[block[:, 3] == 1] for block in table.blocks]
    if lost := sum(map(len, table.blocks)) - sum(map(len, blocks)):
        table.notes.append(f"Left out {counted(lost, 'reading')} whose status is not 1.")
    return replace(table, blocks=blocks)
