"""Which past samples a window holds, and how they are stacked and pooled. It needs no PyTorch."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.model.runtime import Model
from controller.response.curve import hats

VALUES_AT_ONCE = 2**19  # of stacked windows, which bounds the memory
CROWDING = 1.4  # the newest samples say most about the present phase, so they lie closest


def stack_windows(trajectory: Array, lags: Sequence[int], rows: Array | None = None) -> Array:
    """The windows [rows, lags × channels] that end at samples `rows`; by default, all full ones."""
    if rows is None:
        rows = np.arange(lags[-1], len(trajectory))
    windows = trajectory[rows[:, None] - np.asarray(lags)]
    return windows.reshape(len(rows), len(lags) * trajectory.shape[1])


def trajectory_readings(model: Model, trajectory: Array) -> Array:
    """[4, samples]: as `Model.readings` gives them, and NaN while the window fills."""
    lags = model.manifest.window.lags if model.manifest.window else [0]
    readings = np.full((4, len(trajectory)), np.nan)
    count = VALUES_AT_ONCE // model.manifest.state_size + 1
    for start in range(lags[-1], len(trajectory), count):
        rows = np.arange(start, min(start + count, len(trajectory)))
        readings[:, rows] = model.readings(stack_windows(trajectory, lags, rows))
    return readings


def read_trajectory(model: Model, trajectory: Array) -> tuple[Array, Array]:
    """Each sample's phase and distance from the cycle."""
    phases, distances, *_ = trajectory_readings(model, trajectory)
    return phases, distances


def crowded(span: float, count: int) -> Array:
    if count > span:
        return np.arange(int(span) + 1)
    return np.unique(np.round(span * np.linspace(0, 1, count) ** CROWDING)).astype(int)


def bin_shares(lags: Array, bins: int) -> Array:
    """[lags, bins]: the share of the window's time that each lag gives to each local mean."""
    durations = np.gradient(lags.astype(float))
    shares = hats(lags, crowded(lags[-1], bins)) * (durations / durations.sum())[:, None]
    return shares[:, shares.any(axis=0)]
