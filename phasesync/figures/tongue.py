"""Where a sweep's pairs locked, against theory's Arnold tongue."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from phasesync.figures.canvas import new_figure
from plant_sim.sweep.runs import SweepCondition, SweepOutcome

MAX_PANELS = 24


def tongue_figure(
    title: str, outcomes: Mapping[SweepCondition, SweepOutcome], linear_gain: float
) -> Figure:
    """A panel for each delay and noise, coloured by the share of seeds that locked.

    Theory's line is drawn up to `linear_gain`, if it holds for any run.
    """
    gains = sorted({condition.gain for condition in outcomes})
    detunings = sorted({condition.detuning for condition in outcomes})
    panels = sorted({(condition.delay, condition.noise) for condition in outcomes})
    if len(panels) > MAX_PANELS:
        title += f" (the first {MAX_PANELS} of {len(panels)} panels)"
        panels = panels[:MAX_PANELS]
    locked = defaultdict(list)
    for condition, outcome in outcomes.items():
        locked[condition[:-1]].append(outcome.locked)

    figure, axes = new_figure(title, len(panels), 3 if len(panels) > 4 else 2, (4.6, 3.4))
    for panel, (delay, noise) in zip(axes, panels, strict=True):
        shares = [[np.mean(locked[g, d, delay, noise]) for d in detunings] for g in gains]
        mesh = panel.pcolormesh(
            _edges(detunings), _edges(gains), shares, cmap="Blues", vmin=0, vmax=1, alpha=0.5
        )
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
        panel.scatter(*np.meshgrid(detunings, gains), s=3, c="0.2")  # where the runs are
        if any(0 < gain <= linear_gain for gain in gains):
            top = min(float(panel.get_ylim()[1]), linear_gain)
            label = "theory: |Δω| = 2ε" + ", until the limit acts" * (top == linear_gain)
            panel.plot([-2 * top, 0, 2 * top], [top, 0, top], "C3", label=label)
        panel.set(title=f"delay {delay:g}, noise {noise:g}", xlabel="detuning Δω", ylabel="gain ε")
    if axes[0].lines:
        axes[0].legend(loc="lower right", fontsize="small")
    figure.colorbar(mesh, ax=axes, label="share of seeds that lock", ticks=[0, 0.5, 1])
    return figure


def _edges(values: list[float]) -> list[float]:
    """Of the cells around rising values."""
    if len(values) == 1:
        half = abs(values[0]) / 2 or 0.01
        return [values[0] - half, values[0] + half]
    middles = np.convolve(values, [0.5, 0.5], "valid")
    return [2 * values[0] - middles[0], *middles, 2 * values[-1] - middles[-1]]
