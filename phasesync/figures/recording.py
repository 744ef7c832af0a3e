"""A recording with its cycles marked: all of it, and a few cycles close up."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.arrays import Array
from phasesync.figures.canvas import new_figure, plain
from trainer.recording import Recording
from trainer.rhythm.result import Rhythm, crossings

CHANNELS_SHOWN = 4
TRAJECTORIES_SHOWN = 20
CLOSE_CYCLES = 6
POINTS = 4000  # more than a panel has pixels


def _envelope(times: Array, values: Array) -> tuple[Array, Array]:
    """Fewer points that look the same: each bin's lowest and highest."""
    if len(values) <= 2 * POINTS:
        return times, values
    edges = np.linspace(0, len(values), POINTS, endpoint=False).astype(int)
    ends = np.minimum.reduceat(values, edges), np.maximum.reduceat(values, edges)
    return np.repeat(times[edges], 2), np.column_stack(ends).ravel()


def _times(recording: Recording) -> list[Array]:
    """The first trajectories' times, with each trial drawn after the one before."""
    times: list[Array] = []
    offset = 0.0
    for index, trajectory in enumerate(recording.trajectories[:TRAJECTORIES_SHOWN]):
        origin = recording.origin(index)
        if index and origin.trial != recording.origin(index - 1).trial:
            offset = times[-1][-1] + recording.dt - origin.start
        times.append(offset + origin.start + recording.dt * np.arange(len(trajectory)))
    return times


def _draw(axes: Axes, times: Array, values: Array, phases: Array, color: str) -> None:
    axes.plot(*_envelope(times, values), color=color, linewidth=0.7)
    marks, places = crossings(phases)[:POINTS], np.arange(len(times))
    at_marks = np.interp(marks, places, times), np.interp(marks, places, values)
    axes.plot(*at_marks, "o", color="C3", markersize=3 if len(marks) < 200 else 1)
    unused = _envelope(times, np.isnan(phases))
    axes.fill_between(
        unused[0],
        0,
        1,
        where=unused[1],
        color="0.88",
        linewidth=0,
        transform=axes.get_xaxis_transform(),
    )


def _close_up(rhythm: Rhythm, shown: int) -> tuple[int, slice]:
    """The middle cycles of the trajectory that has most."""
    marks = [crossings(phases) for phases in rhythm.phases[:shown]]
    best = int(np.argmax([len(each) for each in marks]))
    if len(marks[best]) <= CLOSE_CYCLES:
        return best, slice(0, POINTS)
    first = (len(marks[best]) - CLOSE_CYCLES - 1) // 2
    return best, slice(int(marks[best][first]), int(marks[best][first + CLOSE_CYCLES]) + 2)


def recording_figure(recording: Recording, rhythm: Rhythm) -> Figure:
    times = _times(recording)
    channels = min(len(recording.channels), CHANNELS_SHOWN)
    found = (
        f"{rhythm.cycles:,} cycles of {rhythm.period:.4g} {recording.time_unit}"
        if rhythm.period
        else "no rhythm"
    )
    figure, panels = new_figure(f"{recording.name}: {found}", 2 * channels, inches=(6.0, 2.2))
    best, close = _close_up(rhythm, len(times))
    for channel, (whole, near) in enumerate(zip(panels[::2], panels[1::2], strict=True)):
        for index, own in enumerate(times):
            values = recording.trajectories[index][:, channel]
            _draw(whole, own, values, rhythm.phases[index], ("C0", "C9")[index % 2])
        values = recording.trajectories[best][close, channel]
        _draw(near, times[best][close], values, rhythm.phases[best][close], "C0")
        unit = recording.units[channel] if recording.units else ""
        whole.set_ylabel(plain(recording.channels[channel] + (f" ({unit})" if unit else "")))
    part = f"first {len(times)} trials; " if len(times) < len(recording.trajectories) else ""
    panels[0].set_title(f"{part}a dot starts each cycle, grey is left out", fontsize="small")
    panels[1].set_title("close up", fontsize="small")
    for panel in panels[-2:]:
        panel.set_xlabel(plain(f"time ({recording.time_unit})") if recording.time_unit else "time")
    return figure
