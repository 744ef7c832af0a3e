"""Which past samples a window holds, how they are stacked, and how they are pooled."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.model.manifest import MAX_LAG
from controller.model.runtime import Model

SPANS = (0.5, 0.9, 1.3, 1.7)  # the window lengths that are tried, in periods
ALWAYS_AFFORDABLE = 0.9  # periods: under 5% of the fewest cycles that are trained on
LOST_SHARE = 0.035  # of a trajectory, while its first window fills
PROBE_LOST_SHARE = 0.2  # a probe is made for serving, and only a long window shows a drifting rate
MAX_COLUMNS = 768  # of a state: each costs the daemon time on every tick
MIN_LAGS, MAX_LAGS = 24, 384
MAX_BINS = 48  # for one channel
MIN_BINS = 12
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


def candidate_lags(
    period: float, cycles_a_trajectory: float, channels: int, probed: bool
) -> list[Array]:
    """The lags of each window worth trying, shortest first. `period` is in samples."""
    longest = max(
        ALWAYS_AFFORDABLE, (PROBE_LOST_SHARE if probed else LOST_SHARE) * cycles_a_trajectory
    )
    count = int(np.clip(MAX_COLUMNS // channels, MIN_LAGS, MAX_LAGS))
    spans = {int(np.clip(span * period, 3, MAX_LAG)) for span in SPANS if span <= longest}
    return [crowded(span, count) for span in sorted(spans)]


def hats(places: Array, nodes: Array) -> Array:
    """[places, nodes]: the weights of linear interpolation between the nodes."""
    return np.column_stack([np.interp(places, nodes, unit) for unit in np.eye(len(nodes))])


def pooling(lags: Array, weights: Array) -> Array:
    """[lags × channels, bins × channels]: local means, less the window's own mean.

    The features' sum of squares is the window's variance over time, averaged over the channels
    with these `weights`.
    """
    bins = max(MIN_BINS, round(MAX_BINS / np.sqrt(len(weights))))
    durations = np.gradient(lags.astype(float))
    shares = hats(lags, crowded(lags[-1], bins)) * (durations / durations.sum())[:, None]
    shares = shares[:, shares.any(axis=0)]
    means = shares / shares.sum(axis=0) - shares.sum(axis=1, keepdims=True)
    return np.kron(means * np.sqrt(shares.sum(axis=0)), np.diag(np.sqrt(weights / weights.sum())))
