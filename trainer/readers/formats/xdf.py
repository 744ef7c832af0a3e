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
from trainer.readers.signals import Clock, Hold, RawSignal, marks, read_signals
from trainer.readers.table import Column, Kind, Table

MAX_JITTER = 0.25  # seconds: above what a wireless link jitters by
CATCH_UP = 2.0  # seconds, in which a link that has only stalled is on time again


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


def _evened(stamps: Array, rate: float) -> Array:
    """The stamps on a straight line between dropouts. pyxdf would draw it across a short one.

    A stamp that is late by jitter is soon made up for. After a dropout they all stay late.
    """
    from scipy.ndimage import minimum_filter1d

    rows, half = np.arange(len(stamps)), int(min(CATCH_UP * rate / 2, len(stamps))) + 1
    lags = stamps - stamps[0] - rows / rate
    floor = minimum_filter1d(lags, 2 * half + 1, mode="nearest", origin=-half)  # of those to come
    least = max(min(np.percentile(lags - floor, 99), MAX_JITTER), 0.5 / rate)
    lost = floor[1:] - lags[:-1] > least
    runs = np.append(0, np.cumsum(lost | (np.diff(stamps) < -MAX_JITTER)))
    sizes = np.bincount(runs)
    middles, means = np.bincount(runs, rows) / sizes, np.bincount(runs, lags) / sizes
    places = rows - middles[runs]
    moments, squares = np.bincount(runs, places * lags), np.bincount(runs, places**2)
    # The runs share a rate and a grid, so that none is resampled, unless one plainly differs.
    slope, own = moments.sum() / max(squares.sum(), 0.5), moments / np.maximum(squares, 0.5)
    step, offsets = 1 / rate + slope, means - slope * middles
    offsets = offsets[0] + step * np.round((offsets - offsets[0]) / step)
    drifts = np.where(np.abs(own - slope) * sizes / 2 > least, own - slope, 0)
    return stamps[0] + offsets[runs] + step * rows + drifts[runs] * places


def _signals(stream: dict[str, Any]) -> list[RawSignal]:
    info, stamps, values = stream["info"], stream["time_stamps"], stream["time_series"]
    name, rate = _text(info, "name"), float(_text(info, "nominal_srate") or 0)
    content, kind = "" if rate else _text(info, "type").lower(), Kind.CHANNEL
    if isinstance(values, list) or "marker" in content:
        return [marks(Column(name, kind=Kind.SPARE), stamps, np.ones(len(stamps)), Hold.EVENT)]
    if content == "control":  # a plan: each sample drops those before it that are not earlier
        kept = np.append(stamps[:-1] < np.minimum.accumulate(stamps[::-1])[-2::-1], True)
        stamps, values = stamps[kept], values[kept]
    if content in ("control", "phase"):  # what the bridge publishes
        kind = Kind.SPARE
    drops = _entries(info, "desc", "synchronization", "can_drop_samples") == ["true"]
    clock = Clock(rate, _evened(stamps, rate) if rate and len(stamps) > 1 and not drops else stamps)

    def samples(rows: slice, places: list[int]) -> Array:
        return values[rows, places]

    width, described = values.shape[1], _entries(info, "desc", "channels", "channel")
    signals = []
    for k, own in enumerate(described if len(described) == width else [{}] * width):
        label = _text(own, "label") or _text(own, "name") or name + f"_{k + 1}" * (width > 1)
        column = Column(label, _text(own, "unit"), kind, (name, f"{name}/{label}"))
        signals.append(RawSignal(column, clock, samples, k, Hold.SAMPLE if rate else Hold.LEVEL))
    return signals


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("pyxdf", "readers", "Reading XDF")
    import pyxdf

    with _faults() as faults, path.open("rb") as file:
        every = pyxdf.load_xdf(file, dejitter_timestamps=False)[0]
    if not (streams := [own for own in every if len(own["time_stamps"])]):
        raise PhasesyncError("It holds no samples: it is empty or cut short. Copy it again.")
    notes = []
    if faults or any("footer" not in own for own in streams):
        cause = "is damaged or cut short" if faults else "has no footer, so it may be cut short"
        notes.append(f"It {cause}. Its whole chunks were read.")
    return read_signals([signal for own in streams for signal in _signals(own)], options, notes)
