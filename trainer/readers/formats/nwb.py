"""Read the time series of an NWB 2 file, as the NWB schema lays them out in HDF5."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.errors import PhasesyncError
from trainer.readers.arrays.dataset import positive_number
from trainer.readers.arrays.variables import Variable, read_variables
from trainer.readers.formats.hdf5 import (
    MAGIC,
    check_datasets,
    is_dataset,
    nodes_of,
    open_hdf5,
    scaled,
    text_attribute,
)
from trainer.readers.limits import check_count
from trainer.readers.names import listing, words
from trainer.readers.options import ReadOptions
from trainer.readers.table import Kind, Table

# Each sweep of a patch-clamp recording is a series with a name of its own. These name the channel.
_CLAMP_CHANNELS = {
    "CurrentClampSeries": "voltage",
    "IZeroClampSeries": "voltage",
    "VoltageClampSeries": "current",
    "CurrentClampStimulusSeries": "stimulus",
    "VoltageClampStimulusSeries": "stimulus",
}


def _series_in(file: Any, place: str) -> dict[str, Any]:
    nodes = nodes_of(file[place]) if place in file else {}
    return {
        path: node
        for path, node in nodes.items()
        if hasattr(node, "keys") and ("starting_time" in node or "timestamps" in node)
        if is_dataset(data := node.get("data")) and data.dtype.kind in "iuf" and 1 <= data.ndim <= 2
    }


def _is_named(path: str, names: list[str]) -> bool:
    own = words(path.rpartition("/")[2])
    return any(
        words(name) == words(path) or f"{words(name)} ".startswith(f"{own} ") for name in names
    )


def _sweep_paths(series: dict[str, Any]) -> dict[str, str]:
    """Paths by which the patch-clamp series become trials of one channel."""
    paths: dict[str, str] = {}
    for path, node in series.items():
        if channel := _CLAMP_CHANNELS.get(text_attribute(node, "neurodata_type")):
            earlier = sum(given.endswith(channel) for given in paths.values())
            sweep = f"sweep{int(node.attrs.get('sweep_number', earlier))}/{channel}"
            paths[path] = sweep if sweep not in paths.values() else f"{sweep}{len(paths)}"
    return paths


def _variables(path: str, node: Any, kind: Kind) -> list[Variable]:
    check_datasets(node)
    factors = np.asarray(node["channel_conversion"], float) if "channel_conversion" in node else 1.0
    unit = text_attribute(node["data"], "unit")
    signal = Variable(path, scaled(node["data"], factors), unit, kind=kind)
    if "timestamps" in node:
        check_count(node["timestamps"].size)  # it may be a link to another series' times
        return [Variable(f"{path}/time", np.asarray(node["timestamps"]), "s"), signal]
    return [replace(signal, dt=1 / positive_number(node["starting_time"].attrs["rate"], "rate"))]


def _check_one_clock(variables: list[Variable], names: list[str]) -> None:
    clocks = [variable.values for variable in variables if variable.is_time]
    if any(not np.array_equal(clock, clocks[0]) for clock in clocks):
        raise PhasesyncError(
            f"Its series were not sampled together: {listing(names)}. "
            "Name the ones to read with --columns."
        )


def recognises(path: Path, start: bytes) -> bool:
    if not start.startswith(MAGIC):
        return False
    with open_hdf5(path) as file:
        return "nwb_version" in file.attrs


def read(path: Path, options: ReadOptions) -> list[Table]:
    with open_hdf5(path) as file:
        acquired, derived = _series_in(file, "acquisition"), _series_in(file, "processing")
        every = derived | acquired
        named = {key: node for key, node in every.items() if _is_named(key, options.column_names)}
        series = named or acquired or derived
        if not series:
            raise PhasesyncError("It holds no time series under acquisition or processing.")
        stimuli = _series_in(file, "stimulus/presentation") if options.stimulus else {}
        stimuli |= {
            key: node for key, node in every.items() if _is_named(key, options.stimulus_names)
        }
        check_count(sum(node["data"].size for node in (stimuli | series).values()))
        paths = _sweep_paths(series | stimuli) if len(series) > 1 and not named else {}
        variables = [
            variable
            for key, node in (series | stimuli).items()
            for variable in _variables(
                paths.get(key, key), node, Kind.SPARE if key in stimuli else Kind.CHANNEL
            )
        ]
    if not paths:
        _check_one_clock(variables, list(series))
    tables = read_variables(variables, replace(options, axes="samples,channels"))
    return [replace(table, time_unit="s") for table in tables]
