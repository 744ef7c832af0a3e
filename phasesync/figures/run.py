"""The figure of a recorded run."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.control.law.synchrony import pair_gap
from controller.runlog.pulses import GIVEN, SHAM
from controller.runlog.rose import Rose
from controller.runlog.timeline import Timeline
from controller.wire.messages import Goal
from phasesync.figures.canvas import new_figure, plain
from phasesync.reports.run_words import actuator_in_words, change_in_words

MAX_NOTES = 20  # more labels would cover the curve
SHADES = {Goal.HELD.value: "#d9f2e1", Goal.MISSED.value: "#f9dedc"}


def _legend(axes: Axes, labels: list[str]) -> None:
    """Each label gets a space in front, since matplotlib would hide one that starts with `_`."""
    lines, texts = axes.lines[: len(labels)], [plain(f" {label:.24}") for label in labels]
    axes.legend(lines, texts, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_traces(signal: Axes, stimulus: Axes, timeline: Timeline, with_replayed: bool) -> None:
    """A stimulus was held up to each sample, so it is drawn in steps."""
    for place, ((plant, index), trace) in enumerate(timeline.traces.items()):
        time, values, recorded, replayed = trace.columns()
        signal.plot(time, values, color=f"C{place}", linewidth=1)
        shared = timeline.joins[plant].welcome.actuator.shared
        if shared and index:
            continue
        colour = "black" if shared and len(timeline.joins) == 1 else f"C{place}"
        for values, dashes in [(recorded, "-"), (replayed, ":")][: 1 + with_replayed]:
            stimulus.step(time, values, dashes, where="pre", color=colour, linewidth=1)
    _legend(signal, [trace.label for trace in timeline.traces.values()])
    if with_replayed:
        _legend(stimulus, ["recorded", "replayed"])
    joins = [timeline.joins[plant] for plant, _ in timeline.traces]
    channels = dict.fromkeys(join.hello.channels[0] for join in joins)
    inputs = dict.fromkeys(join.welcome.inputs[0] for join in joins)
    signal.set_ylabel(plain(", ".join(channels)))
    stimulus.set_ylabel(plain(f"stimulus to {', '.join(inputs)}"))
    actuators = dict.fromkeys(join.welcome.actuator for join in joins)
    if any(each.given() for each in actuators):
        words = "; ".join(map(actuator_in_words, actuators))
        stimulus.set_title(f"actuator: {words}", fontsize="medium", loc="left")


def _draw_synchrony(axes: Axes, timeline: Timeline) -> None:
    pair = timeline.most_coupled == 2
    values = list(map(pair_gap, timeline.orders)) if pair else timeline.orders
    axes.plot(timeline.times, values, color="black", linewidth=1)
    axes.set(ylabel="phase gap (rad)" if pair else "order parameter", ylim=(0, None))


def _draw_error(axes: Axes, timeline: Timeline) -> None:
    axes.plot(timeline.times, timeline.errors, color="black", linewidth=1)
    axes.set(ylabel="pattern's error (rad)", ylim=(0, None))


def _draw_goal(axes: Axes, timeline: Timeline) -> None:
    ends = [*(each.time for each in timeline.standings[1:]), *timeline.times[-1:]]
    spans = {
        f"goal {goal}": axes.axvspan(start, end, color=SHADES[goal], linewidth=0, zorder=0)
        for (start, goal), end in zip(timeline.standings, ends, strict=False)
        if goal in SHADES
    }
    if spans:
        axes.legend(spans.values(), spans, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_changes(axes: Axes, timeline: Timeline) -> None:
    for time, change in timeline.notes[:MAX_NOTES]:
        time = axes.get_xlim()[0] if math.isnan(time) else time
        axes.axvline(time, color="0.5", linewidth=0.8, linestyle="--")
        label = axes.text(time, 0.98, change_in_words(change), ha="right", va="top", rotation=90)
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
    """Signals, stimuli, and the goal or the pulses' rose. Also any zero commands, by reason."""
    measures = [_draw_error] if np.isfinite(timeline.errors).any() else []
    if timeline.most_coupled > 1 and (timeline.order_tells or not measures):
        measures.append(_draw_synchrony)
    lines = 2 + (0 if rose else len(measures)) + bool(timeline.zeroed)
    figure, axes = new_figure(title, lines + 2 * bool(rose), 1, (10, 2.0))
    _draw_traces(axes[0], axes[1], timeline, with_replayed)
    if rose:
        while len(axes) > lines:
            axes.pop().remove()
        _draw_rose(figure.add_subplot(lines + 2, 1, (lines + 1, lines + 2), polar=True), rose)
    else:
        for panel, draw in zip(axes[2:], measures, strict=False):
            draw(panel, timeline)
            _draw_goal(panel, timeline)
    _draw_changes(axes[2 if measures and not rose else 1], timeline)
    if timeline.zeroed:
        for row, times in enumerate(timeline.zeroed.values()):
            axes[-1].plot(times, [row] * len(times), "|", color="tab:red", rasterized=True)
        axes[-1].set_yticks(range(len(timeline.zeroed)), map(plain, timeline.zeroed))
        axes[-1].set_ylim(-1, len(timeline.zeroed))
        if not rose and (grid := axes[-1].get_gridspec()):
            grid.set_height_ratios([*[1] * (lines - 1), min(0.2 * len(timeline.zeroed), 1)])
    for panel in axes[1:]:
        panel.sharex(axes[0])
    axes[-1].set_xlabel("model time")
    return figure
