"""Put a known program's rows and columns in order: one row a sample, and one block a trial."""

from dataclasses import replace

import numpy as np

from controller.errors import PhasesyncError
from trainer.readers.names import counted, listing, split_trial
from trainer.readers.table import Kind, Row, Table

BIOPAC_SECONDS = {"microSec": 1e-6, "milliSec": 1e-3, "sec": 1, "min": 60, "hrs": 3600}


def sweeps(table: Table, groups: dict[str, Row]) -> Table:
    """The time is followed by a column for each signal in each sweep."""
    places: dict[int | None, list[int]] = {}
    for k, heading in enumerate(groups["headings"][1 : len(table.columns)], 1):
        places.setdefault(split_trial(heading)[0], [0]).append(k)
    signals = {tuple(map(table.name, own)) for own in places.values()}
    if len(signals) != 1:
        raise PhasesyncError("Its sweeps differ in their signals. Export the same ones for each.")
    blocks = [block[:, own] for block in table.blocks for own in places.values()]
    columns = [table.columns[k] for k in next(iter(places.values()))]
    return replace(table, columns=columns, blocks=blocks)


def evenly_timed(table: Table, groups: dict[str, Row]) -> Table:
    """Times have six digits, too few for a long recording, so the stated step replaces them."""
    if table.dt and (seconds := BIOPAC_SECONDS.get(table.name(0))):
        for block in table.blocks:
            block[:, 0] = block[0, 0] + table.dt / seconds * np.arange(len(block))
    return table


def segments(table: Table, groups: dict[str, Row]) -> Table:
    """The time columns may be empty. If they are not, they show whether segments join."""
    filled = np.any([np.isfinite(block).any(axis=0) for block in table.blocks], axis=0)
    steps = [step for step, full in zip(groups["step"], filled, strict=False) if step and full]
    if len(distinct := dict.fromkeys([*filter(None, groups["step"])][:1] + steps)) > 1:
        raise PhasesyncError(
            f"Its channels were not sampled together: Delta_X is {listing(distinct)}. "
            "Export those of each rate to a file of their own."
        )
    time = replace(table.columns[0], unit="s", kind=Kind.TIME if filled[0] else Kind.SPARE)
    blocks = [np.vstack(table.blocks)] if filled[0] else table.blocks
    columns = [time if column.kind is Kind.TIME else column for column in table.columns]
    return replace(table, columns=columns, blocks=blocks)


def tracks(table: Table, groups: dict[str, Row]) -> Table:
    """Spots come in any order. A track that branches has no one value at a time."""
    rows, headings = np.vstack(table.blocks), [own.upper() for own in groups["headings"]]
    places = [headings.index("TRACK_ID"), headings.index("POSITION_T")]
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
