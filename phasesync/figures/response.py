"""The response curve with its band, under the cycle that it belongs to."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phasesync.figures.canvas import new_figure, phase_axis, plain
from phasesync.reports.response_curve import unit_of
from trainer.response.estimate import PHASES, ResponseCurve

MARGIN = 0.15  # rad beside the cycle, so that the spikes at its ends show


def mark_signs(axes: Axes) -> None:
    """Say which side of zero is an advance, and leave room for the words on both."""
    low, high = axes.get_ylim()
    room = 0.15 * (max(high, 0) - min(low, 0))
    axes.set_ylim(min(low, 0) - room, max(high, 0) + room)
    axes.axhline(0, color="0.4", linewidth=0.8)
    for height, words, side in ((0.98, "↑ advance", "top"), (0.02, "↓ delay", "bottom")):
        axes.text(0.03, height, words, transform=axes.transAxes, va=side, color="0.3")


def _draw_cycle(axes: Axes, curve: ResponseCurve) -> None:
    if curve.waveform is None:
        axes.hlines(0, -MARGIN, math.tau + MARGIN, "k", linewidth=1)
        axes.vlines([0, math.tau], 0, 1, "k")
        axes.set(yticks=[], ylabel="events")
        return
    phases = np.concatenate([PHASES - math.tau, PHASES, PHASES + math.tau])
    axes.plot(phases, np.tile(curve.waveform, 3), "k")
    name, unit = curve.recording.channels[0], curve.recording.units[0]
    axes.set_ylabel(plain(f"{name} ({unit})" if unit else name))


def response_figure(curve: ResponseCurve) -> Figure:
    known = np.flatnonzero(np.isfinite(curve.errors)).tolist()
    title = (
        f"Phase response of {curve.recording.name}\n"
        f"{curve.cycles:,} cycles, {curve.explained:.0%} of held-out variance explained"
    )
    figure, axes = new_figure(title, 1 + len(known), 1, (6.4, 2.5))
    grid = figure.add_gridspec(len(axes), height_ratios=[0.4, *[1] * len(known)])
    for row, panel in enumerate(axes):
        panel.set_subplotspec(grid[row])
        phase_axis(panel, f"phase since the {curve.origin} (rad)" if panel is axes[-1] else "")
        panel.set_xlim(-MARGIN, math.tau + MARGIN)
    _draw_cycle(axes[0], curve)
    for panel, place in zip(axes[1:], known, strict=True):
        values, band = curve.sensitivity[:, place], curve.band[:, place]
        panel.plot(PHASES, values, "C0", label=plain(f"Z for {curve.recording.inputs[place]}"))
        panel.fill_between(PHASES, values - band, values + band, alpha=0.25, lw=0, label="95% band")
        panel.set_ylabel(plain(f"Z, {unit_of(curve, place)}"))
        mark_signs(panel)
        panel.legend(loc="lower right", frameon=False, fontsize="small", ncols=2)
    return figure
