"""Make tables of what Python hands over: arrays, data frames, and MNE's and Neo's signals.

Each is known by what it offers, so none of those libraries is imported.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.dataset import channels_lie_in_rows, given_names, read_dataset, with_stimuli
from trainer.readers.names import listing, printable, split_unit, strings
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Clock, RawSignal
from trainer.readers.table import MAX_COLUMNS, Column, Kind, Table, check_count
from trainer.readers.text.body import ColumnReader
from trainer.readers.text.cells import decimal_mark
from trainer.readers.text.header import distinct_names
from trainer.readers.text.layout import SAMPLE_ROWS, kind_of

_MNE_UNITS = {107: "V", 112: "T", 201: "T/m"}  # by their numbers in the FIF format
_MNE_JOIN = re.compile(r"EDGE|New Segment|boundary$|-99(\.0)?$")  # -99 is EEGLAB's boundary too


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or hasattr(data, "to_frame")


def _frame_column(series: Any, options: ReadOptions, notes: list[str]) -> tuple[Kind, Array]:
    """Numbers, clock times or text, as they would be read from CSV."""
    cells = np.asarray(series)
    if getattr(series.dtype, "kind", "") == "M":  # with a time zone, NumPy is given objects
        cells = np.asarray(series, "datetime64[ns]")
    if cells.dtype.kind in "iuf":
        return Kind.NUMBER, cells
    if cells.dtype.kind in "mM":
        seconds = (cells - cells[np.argmin(np.isnat(cells))]) / np.timedelta64(1, "s")
        return Kind.CLOCK, seconds
    texts = [str(cell) for cell in cells]
    texts = ["" if text in ("nan", "None", "<NA>", "NaT") else text for text in texts]
    probe = [text for text in texts if text][:SAMPLE_ROWS]
    kind = kind_of(probe)
    mark = decimal_mark([[text] for text in probe], None, options.decimal)
    reader = ColumnReader(kind, mark)
    values = reader.read(texts)
    notes += filter(None, [reader.clock.doubt])
    return kind, values


def _frame(frame: Any, options: ReadOptions) -> Table:
    frame = frame if hasattr(frame, "columns") else frame.to_frame()
    labels = list(frame.columns)
    check_count(len(labels), MAX_COLUMNS, "columns")
    check_count(len(labels) * len(frame))
    if not len(frame) or not labels:
        raise PhasesyncError("It holds no samples.")
    series = (
        [own for _, own in frame.items()] if hasattr(frame, "iloc") else [frame[k] for k in labels]
    )
    unnamed = labels == list(range(len(labels)))
    if (unnamed or options.axes) and channels_lie_in_rows(len(frame), len(labels), options):
        return read_dataset({"x": np.asarray(frame)}, options)
    if unnamed:
        labels = [""] * len(labels)
    levels = zip(*(own if isinstance(own, tuple) else (own,) for own in labels), strict=False)
    headings = distinct_names([strings(row) for row in levels][::-1], len(labels))
    numbers = list(range(1, len(labels) + 1))
    index = getattr(frame, "index", None)
    for level in reversed(range(getattr(index, "nlevels", 0))):
        own = frame.index.get_level_values(level)
        counts = own.dtype.kind in "iu" and own.name is None
        steps = np.diff(own) if counts else np.zeros(1)
        if not counts or (np.mean(steps > 0) > 0.9 and np.any(steps != 1)):
            name = "index" if counts and not np.all(steps == steps[0]) else own.name
            series.insert(0, own)
            headings.insert(0, printable(str(name or "")))
            numbers.insert(0, 0)
    block = np.empty((len(frame), len(series) + 1))
    columns, notes = [], list[str]()
    for place, (heading, own) in enumerate(zip(headings, series, strict=True)):
        kind, block[:, place] = _frame_column(own, options, notes)
        name, unit = split_unit(heading)
        columns.append(Column(name, "s" if kind is Kind.CLOCK else unit, kind, (heading,)))
    block[:, -1] = np.arange(len(frame))
    return Table(
        [*columns, Column(kind=Kind.ROW)], [block], notes=notes, unnamed="x", numbers=[*numbers, 0]
    )


def mne_signals(
    data: Any, units: Sequence[str], scales: Sequence[float]
) -> tuple[list[RawSignal], Array]:
    """The channels of a Raw or Epochs over their `scales`, and the times at which trials begin.

    What is marked as bad is left out.
    """
    rate, is_raw = float(data.info["sfreq"]), hasattr(data, "first_time")
    if is_raw:
        onsets = [own["onset"] for own in data.annotations if _MNE_JOIN.match(own["description"])]
        count, joins = data.n_times, np.array(onsets) - data.first_time
    else:
        every = data.get_data(np.arange(len(units)))
        every = np.hstack(list(every.reshape(-1, *every.shape[-2:])))
        count = every.shape[1]
        joins = np.arange(0, count, len(data.times)) / rate

    def samples(rows: slice, places: list[int]) -> Array:
        if is_raw:
            values = data.get_data(places, rows.start, rows.stop, "NaN", verbose="error")
        return (values if is_raw else every[places, rows]).T / np.take(scales, places)

    clock, signals = Clock(rate, 0, count), []
    for k, (name, kind) in enumerate(zip(data.ch_names, data.get_channel_types(), strict=True)):
        role = Kind.SPARE if kind == "stim" or name in data.info["bads"] else Kind.CHANNEL
        signals.append(
            RawSignal(Column(printable(name), printable(units[k]), role), clock, samples, k)
        )
    return signals, joins


def _mne(data: Any, options: ReadOptions) -> Table:
    units = [_MNE_UNITS.get(int(channel["unit"]), "") for channel in data.info["chs"]]
    signals, joins = mne_signals(data, units, [1] * len(units))
    columns, clock = [signal.column for signal in signals], signals[0].clock
    check_count(clock.count * len(columns))
    values = signals[0].read(slice(0, clock.count), list(range(len(columns))))
    spare = listing(column.name for column in columns if column.kind is Kind.SPARE)
    said = spare and not options.columns and not options.wanted and not options.stimulus
    notes = [f"Left out the trigger channels and those marked as bad: {spare}."] if said else []
    return Table(columns, np.split(values, clock.cuts(joins)[1:-1]), 1 / clock.rate, "s", notes)


def _neo(signal: Any, options: ReadOptions) -> Table:
    values = np.asarray(signal.magnitude, float).reshape(len(signal), -1)
    name, width = printable(str(signal.name or "")), values.shape[1]
    numbered = [f"{name}_{k + 1}" if name and width > 1 else name for k in range(width)]
    names = strings(signal.array_annotations.get("channel_names", numbered))
    unit = signal.dimensionality.string.replace("dimensionless", "")
    columns = [Column(own, unit, Kind.CHANNEL, (name,)) for own in names]
    if hasattr(signal, "sampling_period"):
        return Table(columns, [values], float(signal.sampling_period.rescale("s")), "s")
    block = np.column_stack([values, signal.times.rescale("s").magnitude])
    return Table([*columns, Column("time", "s", Kind.TIME)], [block])


def _described(data: Any, options: ReadOptions) -> Table | None:
    """None unless it names its own columns."""
    if hasattr(data, "ch_names") and hasattr(data, "get_data"):
        return _mne(data, options)
    if hasattr(data, "array_annotations") and hasattr(data, "dimensionality"):
        return _neo(data, options)
    return _frame(data, options) if is_frame(data) else None


def is_described(data: Any) -> bool:
    """Whether it is, or lists, something other than bare arrays."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    return is_frame(first) or hasattr(first, "ch_names") or hasattr(first, "array_annotations")


def _named(table: Table, names: Sequence[str]) -> Table:
    places = [k for k in range(len(table.columns)) if table.number(k)]
    columns = list(table.columns)
    for place, name in zip(places, given_names(names, "channels", len(places)), strict=True):
        columns[place] = replace(columns[place], name=name)
    return replace(table, columns=columns)


def read_memory(
    data: Any,
    options: ReadOptions,
    names: Sequence[str] | None,
    u: Any,
    inputs: Sequence[str] | None,
) -> list[Table]:
    if inputs is None and all(isinstance(n, str) for n in getattr(u, "columns", [0])):
        inputs = list(u.columns)
    if is_described(data):
        items = data if isinstance(data, list | tuple) else [data]
        tables = [table for item in items if (table := _described(item, options))]
        if len(tables) < len(items):
            raise PhasesyncError("Its list mixes arrays with other things. Make them alike.")
        counted = 0
        for table in tables:  # a list's rows are counted on through its frames
            if table.columns[-1].kind is Kind.ROW:
                table.blocks[0][:, -1] += counted
                counted += len(table.blocks[0])
        tables = tables if names is None else [_named(table, names) for table in tables]
    else:
        tables = [read_dataset({"x": data, "channels": [] if names is None else names}, options)]
    return tables if u is None else with_stimuli(tables, u, inputs)
