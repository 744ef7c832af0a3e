"""The figure of a recorded run."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.control.law.synchrony import pair_gap
from controller.control.settings import Change
from controller.runlog.pulses import GIVEN, SHAM
from controller.runlog.rose import Rose
from controller.runlog.timeline import Timeline
from phasesync.figures.canvas import new_figure, plain

MOST_NOTES = 20  # more labels would cover the curve


def _in_words(change: Change) -> str:
    pause = {True: ["paused"], False: ["resumed"], None: []}[change.paused]
    crowd = {True: ["too many connections"], False: ["room again"], None: []}[change.crowded]
    return ", ".join(pause + crowd + ([] if change.gain is None else [f"gain {change.gain:g}"]))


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


def _draw_changes(axes: Axes, timeline: Timeline) -> None:
    for time, change in timeline.notes[:MOST_NOTES]:
        time = axes.get_xlim()[0] if math.isnan(time) else time
        axes.axvline(time, color="0.5", linewidth=0.8, linestyle="--")
        label = axes.text(time, 0.98, _in_words(change), ha="right", va="top", rotation=90)
        label.set(transform=axes.get_xaxis_transform(), fontsize="small")


def _draw_rose(axes: Axes, rose: Rose) -> None:
    """A petal's area goes by its count, so that a narrow spread does not look narrower."""
    given, sham = rose.petals[GIVEN], rose.petals[SHAM]
    middles, width = np.arange(len(given)) * math.tau / len(given), math.tau / len(given)
    if sham.any():
        axes.bar(middles, np.sqrt(given + sham), width, color="0.75", ec="white", label=SHAM)
    axes.bar(middles, np.sqrt(given), width, color="C0", ec="white", label=GIVEN)
    most = max(int((given + sham).max()), 1)
    if (mean := rose.summary()["mean_phase"]) is not None:
        axes.plot([mean, mean], [0, math.sqrt(most)], color="black", linewidth=1.5, label="mean")
    rings = sorted({max(most // 4, 1), most})
    axes.set_yticks(np.sqrt(rings), map(str, rings), fontsize="small")
    axes.set_xticks(np.arange(4) * math.pi / 2, ["peak", "90°", "180°", "270°"])
    axes.set_title(rose.in_words().replace("; ", "\n"), fontsize="medium")
    axes.legend(loc="upper left", bbox_to_anchor=(1.15, 1), frameon=False)


def run_figure(
    timeline: Timeline, title: str, with_replayed: bool, rose: Rose | None = None
) -> Figure:
    """Signals, stimuli, and synchrony or the pulses' rose. Also any zero commands, by reason."""
    lines = 2 + (rose is None) + bool(timeline.zeroed)
    figure, axes = new_figure(title, lines + 2 * bool(rose), 1, (10, 2.0))
    _draw_traces(axes[0], axes[1], timeline, with_replayed)
    if rose:
        while len(axes) > lines:
            axes.pop().remove()
        _draw_rose(figure.add_subplot(lines + 2, 1, (lines + 1, lines + 2), polar=True), rose)
    else:
        _draw_synchrony(axes[2], timeline)
    _draw_changes(axes[1 if rose else 2], timeline)
    if timeline.zeroed:
        for row, times in enumerate(timeline.zeroed.values()):
            axes[-1].plot(times, [row] * len(times), "|", color="tab:red", rasterized=True)
        axes[-1].set_yticks(range(len(timeline.zeroed)), map(plain, timeline.zeroed))
        axes[-1].set_ylim(-1, len(timeline.zeroed))
    for panel in axes[1:]:
        panel.sharex(axes[0])
    axes[-1].set_xlabel("model time")
    return figure
