"""Write the `.npz` dataset that `train` reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.storage.atomic import atomic_path
from controller.storage.csv_file import check_suffix

PADDED, END_TO_END = 1, 2  # the format's versions
FORMAT_VERSION = END_TO_END
MAX_PADDING = 1.5  # times the samples: trials that would take more when padded go end to end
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
    lengths = [len(trajectory) for trajectory in trajectories]
    padded = len(lengths) * max(lengths) <= MAX_PADDING * sum(lengths)
    joined = _stacked if padded else np.concatenate
    entries: dict[str, Any] = {
        **(extras or {}),
        "format_version": PADDED if padded else END_TO_END,
        "x": joined(trajectories),
        "dt": float(dt),
        "channels": np.array(channels, str),
    }
    if len(set(lengths)) > 1:
        entries["lengths"] = np.array(lengths)
    if inputs:
        entries |= {"u": joined(stimuli), "inputs": np.array(inputs, str)}
    # An open file keeps numpy from adding a suffix of its own.
    with atomic_path(path) as draft, draft.open("wb") as file:
        np.savez(file, **entries)
