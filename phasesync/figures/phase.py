"""A model's phase over the recording that it was read from: all of it, and a few cycles."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.arrays import Array
from phasesync.figures.canvas import new_figure, plain
from trainer.phases import PhaseTable
from trainer.recording import Recording

CHANNELS_SHOWN = 3
CLOSE_CYCLES = 5
POINTS = 20_000  # more dots than a panel shows apart


def _samples(recording: Recording, table: PhaseTable) -> tuple[Array, Array]:
    """Each row's time, with one trial drawn after another, and its channels, NaN in a gap."""
    times, shown = table.t.copy(), min(len(recording.channels), CHANNELS_SHOWN)
    values = np.full((len(times), shown), np.nan)
    trials, first = {}, 0
    for rows in recording.rows:
        own = slice(first, first + len(rows.times))
        if first:
            times[own] += times[first - 1] + recording.dt - times[first]
        trials[rows.trial], first = (rows.times, values[own]), own.stop
    for k, trajectory in enumerate(recording.trajectories):
        since, filled = trials[recording.origin(k).trial]
        grid = recording.origin(k).start + recording.dt * np.arange(len(trajectory))
        within = slice(
            *np.searchsorted(since, grid[[0, -1]] + np.array([-0.5, 0.5]) * recording.dt)
        )
        for channel in range(shown):
            filled[within, channel] = np.interp(since[within], grid, trajectory[:, channel])
    return times, values


def _close_up(phase: Array) -> slice:
    """The middle cycles among those that have a phase."""
    turns = np.flatnonzero(np.diff(phase) < -math.pi)
    if len(turns) <= CLOSE_CYCLES:
        return slice(None)
    first = (len(turns) - CLOSE_CYCLES - 1) // 2
    return slice(turns[first], turns[first + CLOSE_CYCLES] + 2)


def _thinned(values: Array) -> Array:
    """Rows that look the same as all of them: the lowest and the highest of each group."""
    size = max(2 * len(values) // POINTS, 1)
    groups = np.nan_to_num(values[: len(values) // size * size]).reshape(-1, size)
    starts = size * np.arange(len(groups))
    return np.unique([starts + groups.argmin(axis=1), starts + groups.argmax(axis=1)])


def _draw(axes: Axes, times: Array, values: Array, phase: Array, dot: float) -> None:
    rows = _thinned(values)
    axes.plot(times[rows], values[rows], color="0.7", linewidth=0.6, zorder=1)
    colours: dict[str, Any] = {"cmap": "hsv", "vmin": 0, "vmax": math.tau}
    axes.scatter(
        times[rows], values[rows], dot, phase[rows], linewidths=0, rasterized=True, **colours
    )


def phase_figure(recording: Recording, table: PhaseTable) -> Figure:
    times, values = _samples(recording, table)
    title = f"{recording.name}: the phase turns {table.cycles:.1f} times"
    figure, panels = new_figure(title, 2 * values.shape[1] + 2, inches=(6.0, 2.0))
    for side, (rows, dot) in enumerate([(slice(None), 2), (_close_up(table.phase), 9)]):
        column = panels[side::2]
        for axes, own in zip(column, [*values.T, table.phase], strict=True):
            _draw(axes, times[rows], own[rows], table.phase[rows], dot)
        for axes in column[:-1]:
            axes.sharex(column[-1])
        column[-1].set_yticks([0, math.pi, math.tau], ["0", "π", "2π"])
        column[-1].set_xlabel(plain(f"time ({recording.time_unit})".removesuffix(" ()")))
    units = recording.units or [""] * len(recording.channels)
    for axes, name, unit in zip(panels[:-2:2], recording.channels, units, strict=False):
        axes.set_ylabel(plain(f"{name} ({unit})" if unit else name))
    panels[-2].set_ylabel("phase (rad)")
    panels[0].set_title("coloured by phase, grey where it has none", fontsize="small")
    panels[1].set_title("close up", fontsize="small")
    return figure
