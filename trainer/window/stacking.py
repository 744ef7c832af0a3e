"""Turn a trajectory into the windows of past samples that a model takes as its state."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.model.runtime import ROWS_A_RUN, Model


def stack_windows(trajectory: Array, lags: Sequence[int], rows: Array | None = None) -> Array:
    """The windows [rows, lags × channels] that end at samples `rows`; by default, all full ones."""
    if rows is None:
        rows = np.arange(lags[-1], len(trajectory))
    windows = trajectory[rows[:, None] - np.asarray(lags)]
    return windows.reshape(len(rows), len(lags) * trajectory.shape[1])


def read_trajectory(model: Model, trajectory: Array) -> tuple[Array, Array]:
    """Each sample's phase and distance from the cycle, both NaN while the window fills."""
    lags = model.manifest.window.lags if model.manifest.window else [0]
    phases, distances = np.full((2, len(trajectory)), np.nan)
    for start in range(lags[-1], len(trajectory), ROWS_A_RUN):
        rows = np.arange(start, min(start + ROWS_A_RUN, len(trajectory)))
        phases[rows], distances[rows] = model.read(stack_windows(trajectory, lags, rows))
    return phases, distances
