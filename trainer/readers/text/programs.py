"""The tables that known programs export: how each is recognised, and put in order."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from controller.errors import PhasesyncError
from trainer.readers.names import (
    counted,
    listing,
    means_time,
    means_trial,
    printable,
    split_trial,
    strings,
    words,
)
from trainer.readers.table import MAX_COLUMNS, Column, Kind, Row, Table
from trainer.readers.text.header import Preamble, step_of

BIOPAC_SECONDS = {"microSec": 1e-6, "milliSec": 1e-3, "sec": 1, "min": 60, "hrs": 3600}
BIDS_LEVELS = 4  # of folders: the dataset, a subject, a session and a type of data


def _sweeps(table: Table, groups: dict[str, Row]) -> Table:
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


def _cells(table: Table, groups: dict[str, Row]) -> Table:
    """The time is named among the cells' statuses, and not among their names."""
    columns = [
        Column("Time", "s", Kind.TIME) if "/" in status else column
        for column, status in zip(table.columns, groups["statuses"], strict=False)
    ]
    return replace(table, columns=columns + table.columns[len(columns) :])


def _evenly_timed(table: Table, groups: dict[str, Row]) -> Table:
    """Times have six digits, too few for a long recording, so the stated step replaces them."""
    if table.dt and (seconds := BIOPAC_SECONDS.get(table.name(0))):
        for block in table.blocks:
            block[:, 0] = block[0, 0] + table.dt / seconds * np.arange(len(block))
    return table


def _segments(table: Table, groups: dict[str, Row]) -> Table:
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


def _tracks(table: Table, groups: dict[str, Row]) -> Table:
    """Spots come in any order. A track that branches has no one value at a time."""
    rows, names = np.vstack(table.blocks), [words(column.name) for column in table.columns]
    places = [names.index("track id"), names.index("position t" if "position t" in names else "t")]
    _, first, uses = np.unique(rows[:, places], axis=0, return_index=True, return_counts=True)
    kept = rows[first[(uses == 1) & np.isfinite(rows[first, places[0]])]]
    if lost := len(rows) - len(kept):
        table.notes.append(f"Left out {counted(lost, 'spot')} in no track, or in its branches.")
    return replace(table, blocks=np.split(kept, np.flatnonzero(np.diff(kept[:, places[0]])) + 1))


def _valid_readings(table: Table, groups: dict[str, Row]) -> Table:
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


@dataclass(frozen=True)
class Program:
    """`header` is a regular expression for the lines above the samples, with tabs between cells.

    Its groups are the `headings` of the columns from the first, or the `names` of the last ones,
    and the `units` of either. `pairs` has a name and a unit on alternate lines. `step` is in
    seconds unless there is a `unit`, and `rate` is in Hz. A search over lines is atomic, `(?>…)`,
    so that a header that fails is not tried again in every other way.
    """

    header: str = ""
    time: str = ""  # the names of its time columns
    spare: str = ""  # and of those that hold no signal
    skipped: str = ""  # the rows among the samples that are no samples
    arrange: Callable[[Table, dict[str, Row]], Table] = lambda table, groups: table

    def finished(self, groups: dict[str, Row], table: Table) -> Table:
        """With each column's role stated, so that none is guessed from its values."""
        columns = list(table.columns)
        for k, column in enumerate(columns):
            signal = column.name and not (means_time(column.name) or means_trial(column.name))
            kind = Kind.CHANNEL if signal else Kind.NUMBER
            kind = Kind.SPARE if re.fullmatch(self.spare, table.name(k), re.I) else kind
            kind = Kind.TIME if re.fullmatch(self.time, table.name(k), re.I) else kind
            columns[k] = replace(column, kind=kind) if column.kind is Kind.NUMBER else column
        return self.arrange(replace(table, columns=columns), groups)


PROGRAMS = {
    "Axon text": Program(
        r"\A(?>(?s:.*?)^ATF\t)(?>(?s:.*?)^Signals=\t(?P<signals>.*))?"
        r"(?s:.*?)^(?P<headings>Time\b[^=\n]*)$",
        arrange=_sweeps,
    ),
    "Biopac AcqKnowledge": Program(
        r"\A(?>(?s:.*?)^(?P<step>\S+)\s(?P<unit>\w?sec)/sample).*\n\d+\schannels?\n"
        r"(?P<pairs>(.*\n.*\n)+?)"
        r"(?P<headings>(\w+\t)?CH\d+(\tCH\d+)*)$(\n(\t?\d+\b( samples)?)+$)?",
        time="|".join(BIOPAC_SECONDS),
        arrange=_evenly_timed,
    ),
    "Gamry": Program(  # OCVCURVE is the rest before the experiment, and is read if nothing follows
        r"\A(?>(?s:.*?)^(EXPLAIN|VFP600)\n)(?>(?s:.*?)^FREQ\tQUANT\t(?P<rate>\S+))?"
        r"((?s:.*?)^(?!OCV)|(?s:.*?)^)\w+\tTABLE.*\n(?P<headings>.*)\n(?P<units>.*)",
        spare="column1|Pt|IERange|Cycle",
        skipped=r"\w|\t(Pt|#)\t",
    ),
    "Inscopix": Program(
        r"^(?P<headings>.*)\n(?P<statuses>.*\bTime ?\(s\)/Cell.Status.*)", arrange=_cells
    ),
    "LabVIEW": Program(
        r"\A(?>(?s:.*?)^LabVIEW Measurement)"
        r"(?>(?s:.*?)^(?=Y_Unit_Label|Delta_X))(Y_Unit_Label(?P<units>.*+))?"
        r"(?>(?s:.*?)^Delta_X(?P<step>.*))(?s:.*?)^(?P<headings>X_Value.*)",
        time="X_Value",
        spare="Comment",
        skipped=r"(?!X_Value|Delta_X)[A-Za-z*]",
        arrange=_segments,
    ),
    "Mind Monitor, for Muse": Program(
        r"^(?P<headings>Time ?Stamp\t.*\tRAW[_ ]TP9\b.*)",
        spare=r"HeadBandOn|HSI_\w+|Battery|Elements",
        skipped=r"[^\t]+(\t\t+[A-Za-z/].*)?$",  # an event, such as a blink
    ),
    "Rigol": Program(
        r"^(?P<headings>X\t.*)\tStart\tIncrement\n(?P<units>.*)\t\S+\t(?P<step>\S+)$", spare="X"
    ),
    "TrackMate": Program(
        r"^(?=(.*\t)?TRACK[ _.]ID(\t|$))"
        r"(?P<headings>(?=(.*\t)?POSITION[ _.]T(\t|$)|(?=.*Spot ID).*\tT(\t|$)).*)"
        r"(\n.*\bTrack.ID\b.*){0,2}(\n(?P<units>(?=.*\t\().*))?",
        time="POSITION.T|T",
        spare=r"column1|Label|(Spot.)?ID|QUALITY|FRAME|VISIBILITY|MANUAL.*|Spot.color",
        arrange=_tracks,
    ),
    "TriKinetics": Program(  # no header: ten columns about the reading, and then the counts
        r"^(?=\d+\t\d\d?[ -][A-Z]{3}[ -]\d+\t[\d:]{7,8}\t(\d+\t){4}\w+\t\d+\t[01](\t\d+)+$)",
        spare=r"column(\d|10)",
        arrange=_valid_readings,
    ),
}


def rows_passed_over(line: str) -> int:
    """How many rows this line announces before the samples. A Gamry's rest may have thousands."""
    return int(found[1]) if (found := re.match(r"OCVCURVE\tTABLE\t(\d{1,6})", line)) else 0


def recognise(head: list[Row]) -> Preamble | None:
    """What the header states, if it is a known program's."""
    lines = ("\t".join(map(str.strip, row[:MAX_COLUMNS])).rstrip("\t") for row in head)
    text = "\n".join(line.replace("\n", " ") for line in lines)
    matches = ((own, re.search(own.header, text, re.M | re.I)) for own in PROGRAMS.values())
    program, found = next((each for each in matches if each[1]), (Program(), None))
    if not found:
        return None
    stated = {key: own for key, own in found.groupdict().items() if own}
    groups = {key: [*map(printable, own.split("\t"))] for key, own in stated.items()}
    if pairs := [*map(printable, stated.get("pairs", "").splitlines())]:
        groups |= {"names": pairs[::2], "units": pairs[1::2]}
    number = next(filter(None, groups.get("step") or groups.get("rate", [])), "")
    is_rate = "rate" in groups
    dt, unit = step_of(number, stated.get("unit", "Hz" if is_rate else "s"), is_rate) or (None, "")
    names, units, headings = (groups.get(key, []) for key in ("names", "units", "headings"))
    start = text.count("\n", 0, found.end()) + bool(found[0])
    finish = partial(program.finished, groups)
    return Preamble(dt, unit, names, units, headings, start, program.skipped, finish)


def sidecar(path: Path, first_row: Row) -> Preamble | None:
    """What JSON files beside a BIDS recording, or in the folders above, say in place of a header.

    One applies if its name has no part that the file's lacks. The nearest one wins.
    """
    if not (found := re.fullmatch(r"(.*_(physio|stim))\.tsv(\.gz)?", path.name)):
        return None
    stated: dict[str, Any] = {}
    parts = set(found[1].split("_"))
    for folder in reversed(path.absolute().parents[:BIDS_LEVELS]):
        for file in sorted(folder.glob(f"*{found[2]}.json"), key=lambda own: len(own.name)):
            try:
                stated |= json.loads(file.read_bytes()) if {*file.stem.split("_")} <= parts else {}
            except (ValueError, TypeError) as error:
                raise PhasesyncError(f"Its sidecar {file} is no JSON object. Mend it.") from error
    if "SamplingFrequency" not in stated:
        return None
    names = strings(stated.get("Columns", []))
    if len(names) > len(first_row) or any(first_row[len(names) :]):
        raise PhasesyncError(
            f"It has {len(first_row)} columns, and its sidecar names {len(names)}. Mend Columns."
        )
    described = (stated.get(name) for name in names)
    units = strings([own.get("Units", "") if isinstance(own, dict) else "" for own in described])
    if not (step := step_of(str(stated["SamplingFrequency"]), "Hz", True)):
        raise PhasesyncError("Its sidecar's SamplingFrequency is no positive number. Mend it.")
    finish = partial(Program(spare="time(stamp)?").finished, {})  # the rate says it all, in seconds
    return Preamble(*step, [], units, names, start=int(first_row == names), finish=finish)
