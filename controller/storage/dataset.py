"""Write the `.npz` dataset that `train` reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.storage.atomic import atomic_path
from controller.storage.csv_file import check_suffix

FORMAT_VERSION = 1
DATASET = (".npz",)


def _stacked(trajectories: Array | Sequence[Array]) -> Array:
    """One array, in which the shorter trajectories end in NaN."""
    if isinstance(trajectories, np.ndarray):
        return trajectories
    first = trajectories[0]
    shape = (len(trajectories), max(map(len, trajectories)), first.shape[1])
    stack = np.full(shape, np.nan, np.result_type(first, np.float32))
    for padded, trajectory in zip(stack, trajectories, strict=True):
        padded[: len(trajectory)] = trajectory
    return stack


def write_dataset(
    path: Path,
    trajectories: Array | Sequence[Array],
    dt: float,
    channels: Sequence[str],
    stimuli: Array | Sequence[Array] = (),
    inputs: Sequence[str] = (),
    extras: Mapping[str, Array] | None = None,
) -> None:
    """Each trajectory is [samples, channels], and its stimulus [samples, inputs], held k to k+1.

    Trajectories may differ in length. NaN marks a sample that is missing. `extras` are further
    entries, of which reading takes only `units` and `time_unit`.
    """
    check_suffix(path, DATASET)
    entries: dict[str, Any] = {
        **(extras or {}),
        "format_version": FORMAT_VERSION,
        "x": _stacked(trajectories),
        "dt": float(dt),
        "channels": np.array(channels, str),
    }
    lengths = [len(trajectory) for trajectory in trajectories]
    if len(set(lengths)) > 1:
        entries["lengths"] = np.array(lengths)
    if inputs:
        entries |= {"u": _stacked(stimuli), "inputs": np.array(inputs, str)}
    # An open file keeps numpy from adding a suffix of its own.
    with atomic_path(path) as draft, draft.open("wb") as file:
        np.savez(file, **entries)
