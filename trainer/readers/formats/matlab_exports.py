"""The MATLAB files that known programs export, each recognised by the names of its variables."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from controller.arrays import Array
from trainer.readers.dataset import positive_number
from trainer.readers.names import listing, printable, strings
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Clock, RawSignal, read_signals
from trainer.readers.table import Column, Kind, Table
from trainer.readers.text.header import step_of


def _wave(name: str, unit: str, rate: float, values: Array, start: float = 0.0) -> RawSignal:
    def samples(rows: slice, places: list[int]) -> Array:
        return np.append(values, np.nan)[rows, None]  # a clock that it shares may have a row more

    return RawSignal(Column(name, unit, Kind.CHANNEL), Clock(rate, start, len(values)), samples)


def _biopac(file: dict[str, Any]) -> Iterator[list[RawSignal]]:
    step, _ = step_of(str(file["isi"]), file["isi_units"], False) or (0, "")
    names, rate = strings(file["labels"]), 1 / positive_number(step, "isi, in its isi_units,")
    units, channels = strings(file["units"]), file["data"].reshape(-1, len(names)).T
    yield [_wave(name, unit, rate, x) for name, unit, x in zip(names, units, channels, strict=True)]


def _labchart(file: dict[str, Any]) -> Iterator[list[RawSignal]]:
    """One vector holds every channel of every block. An empty one starts at -1."""
    names, units = strings(file["titles"]), strings(file.get("unittext", []))
    keys = {"datastart": 0, "dataend": 0, "samplerate": 0}
    keys |= {"unittextmap": -1, "scaleoffset": 0, "scaleunits": 1}  # and what holds without them
    stated = np.broadcast_arrays(*(file.get(key, usual) for key, usual in keys.items()))
    for block in np.reshape(stated, (len(keys), len(names), -1)).T:
        waves: list[RawSignal] = []
        for name, (first, last, rate, unit, offset, scale) in zip(names, block, strict=True):
            if first > 0:
                values = (file["data"][int(first) - 1 : int(last)] + np.float64(offset)) * scale
                waves.append(_wave(name, units[int(unit) - 1] if unit > 0 else "", rate, values))
        yield waves


def _is_waveform(value: Any) -> bool:
    """Spike2's channels of events and of sorted spikes have no such values."""
    marked = isinstance(value, dict) and {"title", "interval", "start", "values"} <= value.keys()
    return marked and "codes" not in value and np.ndim(value["values"]) == 1


def _spike2(key: str, channel: dict[str, Any]) -> RawSignal:
    values, step = np.asarray(channel["values"]), positive_number(channel["interval"], "interval")
    if values.dtype.kind == "i":  # the converter's counts
        values = values * np.float64(channel["scale"]) + channel["offset"]
    name, unit = ("".join(strings(channel.get(field, ""))) for field in ("title", "units"))
    return _wave(name or printable(key), unit, 1 / step, values, float(channel["start"]))


def _on_shared_clocks(waves: list[RawSignal]) -> list[RawSignal]:
    clocks = [wave.clock for wave in waves]
    return [replace(wave, clock=next(filter(wave.clock.is_with, clocks))) for wave in waves]


def read_export(file: dict[str, Any], options: ReadOptions) -> list[Table]:
    """A table for each block of a known program's export, or else none."""
    if {"data", "isi", "isi_units", "labels", "units"} <= file.keys():
        blocks = _biopac(file)
    elif {"data", "datastart", "dataend", "samplerate", "titles"} <= file.keys():
        blocks = _labchart(file)
    else:
        blocks = iter([[_spike2(*item) for item in file.items() if _is_waveform(item[1])]])
    tables = [t for own in blocks if own for t in read_signals(_on_shared_clocks(own), options)]
    titled = (own for own in file.values() if isinstance(own, dict) and "title" in own)
    events = ["".join(strings(own["title"])) for own in titled if not _is_waveform(own)]
    if tables and events and not options.columns:
        tables[0].notes.append(f"Left out what is no waveform: {listing(events)}.")
    return tables
