"""Read XDF, as LabRecorder writes it, with pyxdf: the streams' clocks are put on one."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, require
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Choice, Samples, Signal
from trainer.readers.table import Column, Kind, Table

# Stamps are evened out between pauses. pyxdf's own limits, of 1 s and 500 samples, would smear
# the samples around a shorter dropout over it. These are above what a wireless link jitters by.
PAUSE = {"jitter_break_threshold_seconds": 0.25, "jitter_break_threshold_samples": 5}


@contextmanager
def _faults() -> Iterator[list[logging.LogRecord]]:
    """pyxdf reads on past damage, and says so only in its log."""
    found: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            found.append(record)
        return False

    log = logging.getLogger("pyxdf.pyxdf")
    log.addFilter(keep)
    try:
        yield found
    finally:
        log.removeFilter(keep)


def _entries(node: Any, *path: str) -> list[Any]:
    """What lies at a path in a stream's XML header, which pyxdf gives as dicts of lists."""
    nodes = [node]
    for key in path:
        nodes = [own for each in nodes if isinstance(each, dict) for own in each.get(key) or []]
    return nodes


def _text(node: Any, key: str) -> str:
    return next((printable(text) for text in _entries(node, key) if isinstance(text, str)), "")


def _is_markers(stream: dict[str, Any]) -> bool:
    info = stream["info"]
    occasional = not float(_text(info, "nominal_srate") or 0)
    return isinstance(stream["time_series"], list) or (
        occasional and "marker" in _text(info, "type").lower()
    )


def _signals(stream: dict[str, Any]) -> list[Signal]:
    info, stamps = stream["info"], stream["time_stamps"]
    name, rate = _text(info, "name"), float(_text(info, "nominal_srate") or 0)
    kind = Kind.SPARE if (marks := _is_markers(stream)) else Kind.CHANNEL
    rate = rate or len(stamps) / (np.ptp(stamps) or 1)
    width = 1 if marks else stream["time_series"].shape[1]
    described = _entries(info, "desc", "channels", "channel")
    signals = []
    for k, own in enumerate(described if len(described) == width and not marks else [{}] * width):
        label = _text(own, "label") or _text(own, "name") or name + f"_{k + 1}" * (width > 1)
        column = Column(label, _text(own, "unit"), kind, (name, f"{name}/{label}"))
        signals.append(Signal(column, rate, info["stream_id"]))
    return signals


def _samples(stream: dict[str, Any], channel: int, grid: Array) -> Samples:
    """Markers are 1 at the sample in which each falls, and 0 elsewhere."""
    stamps = stream["time_stamps"]
    if not _is_markers(stream):
        return stamps, stream["time_series"][:, channel]
    marked = np.zeros(len(grid))
    marked[
        np.searchsorted(grid, stamps[(stamps >= grid[0]) & (stamps < grid[-1])], "right") - 1
    ] = 1
    return grid, marked


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"XDF:")


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("pyxdf", "readers", "Reading XDF")
    import pyxdf

    with _faults() as faults, path.open("rb") as file:
        streams = [own for own in pyxdf.load_xdf(file, **PAUSE)[0] if len(own["time_stamps"])]
    if not streams:
        raise PhasesyncError("It holds no samples: it is empty or cut short. Copy it again.")
    listed = [(own, k, signal) for own in streams for k, signal in enumerate(_signals(own))]
    choice = Choice([signal for _, _, signal in listed], options)
    grid = listed[choice.fastest][0]["time_stamps"]
    samples = {place: _samples(*listed[place][:2], grid) for place in choice.places}
    table = choice.table(samples, stamped=True)
    if faults or any("footer" not in own for own in streams):
        cause = "is damaged or cut short" if faults else "has no footer, so it may be cut short"
        table.notes.append(f"It {cause}. Its whole chunks were read.")
    return [table]
