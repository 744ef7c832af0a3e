"""Lay arrays out as trials, samples and channels, and read our own formats.

A dataset has `x`, `dt`, `u` and their names, from a file or from Python.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from controller.runlog.export import dataset_of
from controller.runlog.reader import RunLog
from controller.storage.dataset import END_TO_END, FORMAT_VERSION
from trainer.readers.names import printable, strings
from trainer.readers.options import AXES, ReadOptions
from trainer.readers.table import MAX_COLUMNS, MAX_TRIALS, Column, Kind, Table, check_count

PLAIN_RATIO = 4  # an axis this many times longer than another is the samples
MIN_SAMPLES = 32  # an axis shorter than this holds no rhythm, however it compares


def _dwarfs(long: int, short: int) -> bool:
    return short == 1 or (long >= PLAIN_RATIO * short and long >= MIN_SAMPLES)


def _unclear(shape: tuple[int, ...]) -> PhasesyncError:
    orders = ("samples,channels", "channels,samples", "trials,samples")
    choices = " or ".join(option("axes", order) for order in orders)
    if len(shape) == 3:
        choices = f"{option('axes', ','.join(AXES))} or those three in another order"
    return PhasesyncError(
        f"Its shape, {' × '.join(map(str, shape))}, does not show which axis is the samples and "
        f"which the channels. Say so with {choices}."
    )


def channels_lie_in_rows(rows: int, columns: int, options: ReadOptions) -> bool:
    """For a table, which has one row a sample unless it is wider than long."""
    if options.axis_order:
        return options.axis_order[0] != "samples"
    if columns < MIN_SAMPLES or columns <= rows:
        return False
    if not _dwarfs(columns, rows):
        raise _unclear((rows, columns))
    return True


def _order_of_two(shape: tuple[int, ...], samples: int | None, usual: bool) -> list[str]:
    rows, columns = shape
    if samples in shape and rows != columns:
        swapped = columns == samples
    elif _dwarfs(columns, rows) or _dwarfs(rows, columns):
        swapped = columns > rows
    elif (usual and rows >= columns) or max(shape) < MIN_SAMPLES:
        swapped = False
    else:
        raise _unclear(shape)
    return ["channels", "samples"] if swapped else ["samples", "channels"]


def _order_of_three(shape: tuple[int, ...], samples: int | None, usual: bool) -> list[str]:
    first, second, third = shape
    if third > second and (third == samples or _dwarfs(third, second)):
        return ["trials", "channels", "samples"]
    longer = second == samples or (second >= third if usual else _dwarfs(second, third))
    if longer and second >= min(MIN_SAMPLES, first):
        return list(AXES)
    raise _unclear(shape)


def arrange(
    array: Array, options: ReadOptions, samples: int | None = None, usual: bool = False
) -> tuple[Array, list[str]]:
    """A view as [trials, samples, channels], and a note if its axes had to be guessed.

    `samples` is that axis's length where a time vector shows it. `usual` says that the array
    ought to be in our own order, so that only plain evidence turns it.
    """
    if not 1 <= array.ndim <= 3:
        raise PhasesyncError(
            f"The samples have {array.ndim} dimensions. Give [samples], [samples, channels] "
            "or [trials, samples, channels]."
        )
    order, notes = options.axis_order, []
    if array.ndim == 1:
        order = ["samples"]
    elif order and len(order) != array.ndim:
        raise PhasesyncError(
            f"{option('axes')} names {len(order)} axes, and the samples have {array.ndim}."
        )
    elif not order:
        order = (_order_of_two if array.ndim == 2 else _order_of_three)(array.shape, samples, usual)
        if order != list(AXES[-array.ndim :]) or (array.ndim == 3 and not usual):
            sizes = " × ".join(f"{n} {axis}" for n, axis in zip(array.shape, order, strict=True))
            notes = [f"The array was read as {sizes}. If that is wrong, give {option('axes')}."]
    whole = [*order, *(axis for axis in AXES if axis not in order)]
    array = np.expand_dims(array, tuple(range(array.ndim, 3)))
    return array.transpose([whole.index(axis) for axis in AXES]), notes


def check_version(entries: Mapping[str, Any]) -> None:
    version = np.ravel(entries.get("format_version", 1))
    if version.size != 1 or version.dtype.kind not in "iuf" or not version[0] >= 1:
        raise PhasesyncError(
            "Its format_version is not a version number. Write 1, or leave it out."
        )
    if version[0] > FORMAT_VERSION:
        raise PhasesyncError(
            f"It has format version {version[0]:g}, which is newer than this phasesync reads "
            f"(version {FORMAT_VERSION}). Upgrade phasesync."
        )


def positive_number(value: Any, name: str) -> float:
    numbers = np.ravel(value)
    if numbers.size != 1 or numbers.dtype.kind not in "iuf" or not 0 < numbers[0] < np.inf:
        raise PhasesyncError(
            f"Its {name} is not one positive number. Give the step with {option('dt')}."
        )
    return float(str(numbers[0]))  # the digits that were meant, not float32's rounding of them


def _numbers(value: Any, name: str) -> Array:
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise PhasesyncError(f"{name} has rows of different lengths. Give arrays.") from error
    if array.dtype.kind not in "iufb":
        advice = "Give two channels for them." if array.dtype.kind == "c" else "Give real numbers."
        raise PhasesyncError(f"{name} holds values of type {array.dtype.name}. {advice}")
    if not array.size:
        raise PhasesyncError(f"{name} holds no samples.")
    check_count(array.size)
    return np.ma.filled(array.astype(float), np.nan) if np.ma.isMA(array) else np.asarray(array)


def _is_list_of_trajectories(value: Any) -> bool:
    """A list of arrays is; so is a list of lists, unless it is a plain table of samples."""
    if not isinstance(value, list | tuple) or not value or not hasattr(value[0], "__len__"):
        return False
    lengths = {len(own) if hasattr(own, "__len__") else 0 for own in value}
    nested = len(value[0]) and hasattr(next(iter(value[0])), "__len__")
    return bool(len(value[0]) > len(value) or nested or len(lengths) > 1)


def _trajectories(x: Any, names: list[str], options: ReadOptions) -> tuple[list[Array], list[str]]:
    blocks: list[Array] = []
    notes: list[str] = []
    for part in x if _is_list_of_trajectories(x) else [x]:
        array = _numbers(part, "x")
        named = array.ndim > 1 and array.shape[-1] == len(names) and not options.axes
        order = ",".join(["trials", "samples", "channels"][-array.ndim :])
        stack, said = arrange(array, replace(options, axes=order) if named else options, usual=True)
        check_count(len(blocks) + len(stack), MAX_TRIALS, "trials")
        blocks.extend(stack)
        notes = notes or said
    if len({block.shape[1] for block in blocks}) > 1:
        raise PhasesyncError("The trials differ in their number of channels. Make them alike.")
    check_count(blocks[0].shape[1], MAX_COLUMNS, "channels")
    return blocks, notes


def _stimulus(u: Array, samples: int) -> Array:
    """[samples, inputs]. The last sample's stimulus acts on nothing, so it may be absent."""
    u = u.reshape(len(u), -1) if u.ndim else u.reshape(1, 1)
    if len(u) not in (samples, samples - 1):
        u = u.T
    if len(u) not in (samples, samples - 1):
        raise PhasesyncError(
            f"The stimulus u does not have the {samples:,} samples that x has. "
            "Give it as [trials, samples, inputs]."
        )
    return np.pad(u, [(0, samples - len(u)), (0, 0)])


def with_stimuli(tables: list[Table], u: Any, inputs: Any) -> list[Table]:
    """The tables with columns for `u`, which has a stimulus for each of their blocks."""
    blocks = [block for table in tables for block in table.blocks]
    parts = [_numbers(part, "u") for part in u] if _is_list_of_trajectories(u) else _numbers(u, "u")
    if isinstance(parts, np.ndarray) and parts.ndim < 3 and (len(blocks) == 1 or parts.ndim < 2):
        parts = [parts]
    if len(parts) != len(blocks):
        raise PhasesyncError(
            f"x has {len(blocks)} trials and the stimulus u has {len(parts)}. Give one for each."
        )
    stimuli = [_stimulus(part, len(x)) for x, part in zip(blocks, parts, strict=True)]
    if len({own.shape[1] for own in stimuli}) > 1:
        raise PhasesyncError("The stimuli differ in their number of inputs. Make them alike.")
    names = given_names(inputs, "inputs", stimuli[0].shape[1])
    added = [Column(name or f"u{k}", kind=Kind.INPUT) for k, name in enumerate(names, 1)]
    each = iter(stimuli)
    return [
        replace(
            table,
            columns=table.columns + added,
            blocks=[np.hstack([block, next(each)]) for block in table.blocks],
            numbers=table.numbers and table.numbers + [0] * len(added),
        )
        for table in tables
    ]


def given_names(given: Any, key: str, count: int) -> list[str]:
    names = strings([] if given is None else given)
    if names and len(names) != count:
        raise PhasesyncError(
            f"It has {len(names)} names in '{key}' for {count}. Give one for each."
        )
    return names or [""] * count


def _cut(table: Table, lengths: Array) -> Table:
    fits = lengths.dtype.kind in "iu" and len(lengths) == len(table.blocks)
    if not fits or lengths.min() < 0 or lengths.max() > len(table.blocks[0]):
        raise PhasesyncError("Its 'lengths' must give the number of samples in each trial.")
    return replace(table, blocks=[x[:n] for x, n in zip(table.blocks, lengths, strict=True)])


def _split(entries: Mapping[str, Any]) -> dict[str, Any]:
    """With a list of trials in place of `x` and `u`, which hold them end to end."""
    lengths, split = np.ravel(entries.get("lengths", [])), dict(entries)
    check_count(len(lengths), MAX_TRIALS, "trials")
    split.pop("lengths", None)
    for key in {"x", "u"} & split.keys():
        rows = entries[key]
        fits = lengths.dtype.kind in "iu" and rows.ndim == 2 and lengths.sum() == len(rows)
        if not fits or lengths.min(initial=1) < 1:
            raise PhasesyncError(f"Its 'lengths' must add up to the rows of '{key}'.")
        split[key] = np.split(rows, np.cumsum(lengths)[:-1])
    return split


def read_dataset(entries: Mapping[str, Any], options: ReadOptions) -> Table:
    if np.all(entries.get("format_version") == END_TO_END):
        entries = _split(entries)
    blocks, notes = _trajectories(entries["x"], strings(entries.get("channels", [])), options)
    names = given_names(entries.get("channels"), "channels", blocks[0].shape[1])
    units = strings(entries.get("units", []))
    units = units if len(units) == len(names) else [""] * len(names)
    columns = [Column(*own, Kind.CHANNEL) for own in zip(names, units, strict=True)]
    dt = positive_number(entries["dt"], "dt") if "dt" in entries and not options.step else None
    table = Table(columns, blocks, dt, "".join(strings(entries.get("time_unit", []))), notes)
    if "u" in entries:
        [table] = with_stimuli([table], entries["u"], entries.get("inputs"))
    return _cut(table, np.ravel(entries["lengths"])) if "lengths" in entries else table


def read_run_log(path: Path, options: ReadOptions) -> list[Table]:
    """What a probe has written until it finishes, and what `serve --record` writes."""
    x, u, dt, channels, inputs, warnings = dataset_of(RunLog(path))
    columns = [Column(printable(name), kind=Kind.CHANNEL) for name in channels]
    columns += [Column(printable(name), kind=Kind.INPUT) for name in inputs]
    blocks = [np.hstack(trial, dtype=float)[:, : len(columns)] for trial in zip(x, u, strict=True)]
    return [Table(columns, blocks, None if options.step else dt, notes=warnings)]
