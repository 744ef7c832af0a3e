"""The figure of a recorded run."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.control.settings import Change
from controller.control.synchrony import pair_gap
from controller.runlog.timeline import Timeline
from phasesync.figures.canvas import new_figure, plain

MOST_NOTES = 20  # more labels would cover the curve


def _in_words(change: Change) -> str:
    pause = {True: ["paused"], False: ["resumed"], None: []}[change.paused]
    return ", ".join(pause + ([] if change.gain is None else [f"gain {change.gain:g}"]))


def _legend(axes: Axes, labels: list[str]) -> None:
    """Each label gets a space in front, since matplotlib would hide one that starts with `_`."""
    lines, texts = axes.lines[: len(labels)], [plain(f" {label:.24}") for label in labels]
    axes.legend(lines, texts, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_traces(signal: Axes, stimulus: Axes, timeline: Timeline, with_replayed: bool) -> None:
    for place, trace in enumerate(timeline.traces.values()):
        time, values, recorded, replayed = trace.columns()
        signal.plot(time, values, color=f"C{place}", linewidth=1)
        stimulus.plot(time, recorded, color=f"C{place}", linewidth=1)
        if with_replayed:
            stimulus.plot(time, replayed, color=f"C{place}", linewidth=1, linestyle=":")
    _legend(signal, [trace.label for trace in timeline.traces.values()])
    if with_replayed:
        _legend(stimulus, ["recorded", "replayed"])
    joins = [timeline.joins[plant] for plant, _ in timeline.traces]
    channels = dict.fromkeys(join.hello.channels[0] for join in joins)
    inputs = dict.fromkeys(join.welcome.inputs[0] for join in joins)
    signal.set_ylabel(plain(", ".join(channels)))
    stimulus.set_ylabel(plain(f"stimulus to {', '.join(inputs)}"))


def _draw_synchrony(axes: Axes, timeline: Timeline) -> None:
    pair = timeline.most_coupled == 2
    values = list(map(pair_gap, timeline.orders)) if pair else timeline.orders
    axes.plot(timeline.times, values, color="black", linewidth=1)
    axes.set(ylabel="phase gap (rad)" if pair else "order parameter", ylim=(0, None))
    for time, change in timeline.notes[:MOST_NOTES]:
        time = axes.get_xlim()[0] if math.isnan(time) else time
        axes.axvline(time, color="0.5", linewidth=0.8, linestyle="--")
        label = axes.text(time, 0.98, _in_words(change), ha="right", va="top", rotation=90)
        label.set(transform=axes.get_xaxis_transform(), fontsize="small")


def run_figure(timeline: Timeline, title: str, with_replayed: bool) -> Figure:
    """Signals, stimuli and synchrony and, if there were any, the zero commands by their reason."""
    figure, axes = new_figure(title, 3 + bool(timeline.zeroed), 1, (10, 2.0))
    _draw_traces(axes[0], axes[1], timeline, with_replayed)
    _draw_synchrony(axes[2], timeline)
    if timeline.zeroed:
        for row, times in enumerate(timeline.zeroed.values()):
            axes[3].plot(times, [row] * len(times), "|", color="tab:red", rasterized=True)
        axes[3].set_yticks(range(len(timeline.zeroed)), map(plain, timeline.zeroed))
        axes[3].set_ylim(-1, len(timeline.zeroed))
    for panel in axes[1:]:
        panel.sharex(axes[0])
    axes[-1].set_xlabel("model time")
    return figure
