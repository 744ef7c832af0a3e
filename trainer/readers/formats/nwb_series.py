"""An NWB file's time series, and which stimulus belongs to which patch-clamp response."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.arrays import Array
from trainer.readers.dataset import positive_number
from trainer.readers.formats.hdf5 import check_stored, is_dataset, nodes_of, scaled, text_attribute
from trainer.readers.names import printable
from trainer.readers.signals import Clock, Hold
from trainer.readers.table import check_count

RECORDINGS = "general/intracellular_ephys/intracellular_recordings"
SWEEPS = "general/intracellular_ephys/sweep_table"  # what files had before that table
_QUANTITIES = {
    "CurrentClampSeries": "voltage",
    "IZeroClampSeries": "voltage",
    "VoltageClampSeries": "current",
}


@dataclass(frozen=True, eq=False)
class Series:
    """A time series, or `count` of its samples from `first`. Times are in seconds."""

    path: str
    node: Any
    kind: str  # its neurodata_type
    unit: str
    electrode: str
    sweep: int | None
    rate: float  # the mean one, if it is stamped
    start: float
    count: int
    first: int = 0
    outside: float = 0.0  # a stimulus's level before and after its samples

    @property
    def name(self) -> str:
        return printable(self.path.rpartition("/")[2])

    @property
    def quantity(self) -> str:
        """What it measured, if it is a patch-clamp response."""
        return _QUANTITIES.get(self.kind, "")

    @property
    def is_command(self) -> bool:
        return self.kind.endswith("ClampStimulusSeries")

    @property
    def stamped(self) -> bool:
        return "timestamps" in self.node

    @property
    def end(self) -> float:
        return self.start + self.count / self.rate

    @property
    def clock(self) -> tuple[float, float, int]:
        return self.start, self.rate, self.count

    def overlaps(self, other: "Series") -> bool:
        return min(self.end, other.end) - max(self.start, other.start) > 0.5 / self.rate

    def part(self, first: int, count: int) -> "Series":
        stamps = self.node["timestamps"] if self.stamped else None
        since = stamps[self.first + first] - stamps[self.first] if stamps else first / self.rate
        count = min(count, self.count - first)
        return replace(self, start=self.start + float(since), first=self.first + first, count=count)

    @property
    def hold(self) -> Hold:
        stated = text_attribute(self.node["data"], "continuity")
        if self.kind == "IntervalSeries" or (stated == "step" and self.stamped):
            return Hold.LEVEL
        return Hold.EVENT if stated == "instantaneous" else Hold.SAMPLE

    def times(self) -> Clock:
        if not self.stamped or not self.count:
            return Clock(self.rate, self.start, self.count)
        check_count(self.count)
        stamps = np.asarray(self.node["timestamps"][self.first : self.first + self.count], float)
        return Clock(self.rate, stamps + (self.start - stamps[0]))

    def values(self, part: slice, columns: list[int]) -> Array:
        """[samples, columns], in the series' unit."""
        data, rows = self.node["data"], slice(self.first + part.start, self.first + part.stop)
        check_stored(data)
        if self.kind == "IntervalSeries":  # a positive number begins each, and minus it ends it
            return 1.0 * (np.cumsum(np.sign(data[: rows.stop])) > 0)[rows, None]
        factors = self.node.get("channel_conversion")
        factors = 1.0 if factors is None else np.asarray(factors, float)[columns]
        values = scaled(data, factors, (rows, columns) if data.ndim == 2 else rows)
        return np.asarray(values, float).reshape(-1, len(columns))


def _series(path: str, node: Any) -> Series | None:
    data: Any = node.get("data") if hasattr(node, "keys") else None
    if not is_dataset(data) or data.dtype.kind not in "iufb" or not 1 <= data.ndim <= 2:
        return None
    if "timestamps" in node and (count := min(len(data), len(node["timestamps"]))):
        start, last = (float(node["timestamps"][k]) for k in (0, count - 1))
        rate = (count - 1) / (last - start) if last > start else 1.0
    elif "starting_time" in node and (count := len(data)):
        start = float(np.ravel(node["starting_time"])[0])
        rate = positive_number(node["starting_time"].attrs["rate"], "rate") if count > 1 else 1.0
    else:
        return None
    link = node.get("electrode", getlink=True)
    electrode = printable(getattr(link, "path", "").rpartition("/")[2])
    sweep = int(node.attrs["sweep_number"]) if "sweep_number" in node.attrs else None
    kind, unit = text_attribute(node, "neurodata_type"), text_attribute(data, "unit")
    # Nothing is given unless it is presented, but a clamp may hold any voltage.
    presented = "stimulus/" in path or kind in ("CurrentClampStimulusSeries", "IZeroClampSeries")
    outside = 0.0 if presented and kind != "VoltageClampStimulusSeries" else np.nan
    return Series(path, node, kind, unit, electrode, sweep, rate, start, count, outside=outside)


def series_in(file: Any, place: str) -> list[Series]:
    nodes = nodes_of(file[place]) if place in file else {}
    found = [own for path, node in nodes.items() if (own := _series(f"{place}/{path}", node))]
    if (table := file.get(SWEEPS)) and "series_index" in table:
        numbers = np.repeat(table["sweep_number"], np.diff(table["series_index"][:], prepend=0))
        listed = {file[ref]: int(n) for ref, n in zip(table["series"], numbers, strict=True)}
        return [replace(own, sweep=listed.get(own.node, own.sweep)) for own in found]
    return found


class Pairs:
    """By the file's table or else, on one electrode, by sweep number or by time."""

    def __init__(self, file: Any, series: list[Series]):
        self.commands: dict[tuple[str, int | None], list[Series]] = defaultdict(list)
        for own in series:
            if own.is_command:
                self.commands[own.electrode, own.sweep].append(own)
        # For each response's node, and each part of it, the stimuli that the table lists.
        self.rows: dict[Any, dict[tuple[int, int], list[Series]]] = defaultdict(dict)
        if not (table := file.get(RECORDINGS)):
            return
        known = {own.node: own for own in series}
        columns = table["responses/response"][:], table["stimuli/stimulus"][:]
        for (first, count, response), (begin, length, stimulus) in zip(*columns, strict=True):
            if count > 0:  # what was not recorded has a count of -1
                listed = self.rows[file[response]].setdefault((int(first), int(count)), [])
                node = file[stimulus]
                if length > 0 and (found := known.get(node) or _series(node.name, node)):
                    listed.append(found.part(int(begin), int(length)))

    def parts(self, response: Series) -> list[Series]:
        """The table may make several recordings of one series."""
        return [response.part(*rows) for rows in self.rows.get(response.node, ())] or [response]

    def stimulus(self, response: Series, notes: list[str]) -> Series | None:
        """None unless just one is its own."""
        if response.kind == "IZeroClampSeries":  # the amplifier's input is disconnected
            return replace(response, count=0, unit="amperes")
        stated = self.rows.get(response.node, {}).get((response.first, response.count))
        if stated is None and response.sweep is not None:
            stated = self.commands.get((response.electrode, response.sweep))
        rivals = self.commands.get((response.electrode, None), []) if stated is None else stated
        timely = [own for own in rivals if own.overlaps(response)]
        if not timely and stated and len(stated) == 1 and stated[0].start == 0:
            own = replace(stated[0], start=response.start)
            if abs(own.end - response.end) <= 1 / own.rate:  # a waveform that serves many sweeps
                notes.append("A stimulus with a starting time of 0 was begun with its response.")
                return own
        return timely[0] if len(timely) == 1 else None
