"""The paper's figures of a model. Each draws the truth too, if it is given a comparison."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from controller.arrays import Array, wrap
from controller.errors import PhasesyncError
from controller.model.runtime import Model
from phasesync.evaluation.comparison import PHASES, Comparison
from phasesync.evaluation.tables import (
    band_at,
    caveats,
    given_columns,
    sensitivity_names,
    state_names,
)
from phasesync.figures.canvas import new_figure, phase_axis, plain
from phasesync.figures.off_cycle import (
    amplitude_figure,
    isochron_figure,
    reconstruction_figure,
    relaxations,
)

LEARNED = {"color": "tab:red", "linewidth": 1.8, "label": "learned"}
TRUE = {"color": "black", "linewidth": 1.0, "linestyle": "--", "label": "true"}
UNDETERMINED = {"color": "0.6", "linewidth": 1.8, "linestyle": ":", "label": "not determined"}
GAIN_MARGIN = 0.01  # so that rounding noise around 1 is not blown up to fill the panel
MAX_PANELS = 24  # more are too small to read; the CSV files hold every column


def _panels(title: str, curves: int, extra: int = 0) -> tuple[Figure, list[Axes]]:
    if curves > MAX_PANELS:
        title += f" (the first {MAX_PANELS} of {curves} columns)"
    panels = min(curves, MAX_PANELS) + extra
    columns = max(2, math.ceil(math.sqrt(panels))) if panels != 3 else 3
    return new_figure(title, panels, columns, (4.2, 3.0) if panels <= 6 else (3.0, 2.1))


def _curve(axes: Axes, across: Array, up: Array, style: dict[str, object]) -> None:
    axes.plot(across, up)[0].set(**style)


def _legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def _with_unit(model: Model, channel: int) -> str:
    manifest = model.manifest
    unit = manifest.units[channel] if channel < len(manifest.units) else ""
    return plain(manifest.channels[channel] + (f" ({unit})" if unit else ""))


def phase_figure(model: Model, comparison: Comparison | None, unsure: bool) -> Figure:
    """The phase read on the true cycle or, without one, on the model's own."""
    states = comparison.states(PHASES) if comparison else model.cycle(PHASES)
    errors = wrap(model.phase(states) - PHASES)
    given = "true phase (rad)" if comparison else "phase given to the decoder (rad)"
    with_gain = not model.manifest.inputs and bool(given_columns(model.manifest, unsure).all())
    title = "Phase on the cycle" if comparison else "Phase on the decoded cycle"
    figure, axes = new_figure(title, 2 + with_gain, 3)
    _curve(axes[0], PHASES, PHASES + errors, LEARNED)
    _curve(axes[0], PHASES, PHASES, TRUE | {"label": "exact"})
    axes[0].set_ylabel("phase read (rad)")
    axes[0].legend(frameon=False)
    _curve(axes[1], PHASES, errors, LEARNED)
    _curve(axes[1], PHASES, 0 * PHASES, TRUE)
    axes[1].set_ylabel("difference (rad)")
    if with_gain:
        gain = np.sum(model.sensitivity(PHASES) * model.tangent(PHASES), axis=1)
        _curve(axes[2], PHASES, gain, LEARNED)
        _curve(axes[2], PHASES, np.ones_like(gain), TRUE)
        axes[2].set_ylabel("Z · ∂f_dec/∂θ, which should be 1")
        axes[2].set_ylim(min(gain.min(), 1) - GAIN_MARGIN, max(gain.max(), 1) + GAIN_MARGIN)
    for panel in axes:
        phase_axis(panel, given)
    return figure


def _plane(model: Model) -> tuple[int, int] | None:
    """Two columns of the state that open the cycle out, if there are two."""
    manifest = model.manifest
    if len(manifest.channels) > 1:
        cycle = model.cycle(PHASES)[:, : len(manifest.channels)]
        areas = np.abs(cycle[:, 0] @ (np.roll(cycle, 1, axis=0) - np.roll(cycle, -1, axis=0)))
        return 0, 1 + int(np.argmax((areas / manifest.scale)[1:]))
    if manifest.window and len(manifest.window.lags) > 1:
        ages = manifest.window.dt * np.array(manifest.window.lags[1:])
        return 0, 1 + int(np.argmin(np.abs(ages - model.period / 4)))
    return None


def cycle_figure(model: Model, comparison: Comparison | None = None) -> Figure:
    """The decoded cycle: each channel against the phase, and the loop in a plane."""
    cycles = [(model.cycle(PHASES), LEARNED)]
    if comparison:
        cycles.append((comparison.states(PHASES), TRUE))
    plane = _plane(model)
    figure, axes = _panels("Decoded cycle", len(model.manifest.channels), extra=bool(plane))
    for channel, panel in enumerate(axes[:-1] if plane else axes):
        for cycle, style in cycles:
            _curve(panel, PHASES, cycle[:, channel], style)
        panel.set_ylabel(_with_unit(model, channel))
        phase_axis(panel)
    if plane:
        for cycle, style in cycles:
            closed = np.vstack([cycle, cycle[0]])
            _curve(axes[-1], closed[:, plane[0]], closed[:, plane[1]], style)
        across, up = (plain(state_names(model.manifest)[column]) for column in plane)
        axes[-1].set(xlabel=across, ylabel=up)
    if comparison:
        _legend(figure)
    return figure


def _sensitivity_title(model: Model, unsure: bool) -> str:
    manifest = model.manifest
    title = "Phase response curve of each " + ("input" if manifest.inputs else "channel")
    if manifest.window and not manifest.inputs and unsure:
        title = "Phase gradient in the newest sample, not the response to a stimulus"
    return "\n".join([title, *map(plain, caveats(manifest, unsure))])


def sensitivity_figure(model: Model, comparison: Comparison | None, unsure: bool) -> Figure:
    """Z with its band, against the adjoint."""
    manifest = model.manifest
    found, band = model.sensitivity(PHASES), band_at(model, PHASES)
    adjoint = comparison.sensitivity(PHASES) if comparison else None
    sure, title = given_columns(manifest), _sensitivity_title(model, unsure)
    found = np.where(sure | unsure, found, np.nan)
    figure, axes = _panels(title, len(manifest.inputs or manifest.channels))
    for column, panel in enumerate(axes):
        _curve(panel, PHASES, found[:, column], LEARNED if sure[column] else UNDETERMINED)
        if band is not None and (sure[column] or unsure):
            low, high = found[:, column] - band[:, column], found[:, column] + band[:, column]
            panel.fill_between(PHASES, low, high, color="tab:red", alpha=0.2, label="95% band")
        if adjoint is not None:
            _curve(panel, PHASES, adjoint[:, column], TRUE | {"label": "adjoint"})
        panel.axhline(0, color="0.8", linewidth=0.6, zorder=0)
        panel.set_ylabel(plain(sensitivity_names(manifest)[column]))
        phase_axis(panel)
    _legend(figure)
    return figure


def named_plane(model: Model, channels: Sequence[str]) -> tuple[int, int]:
    known = model.manifest.channels
    if model.manifest.window:
        raise PhasesyncError(
            "Isochrons need a model of a whole state, and this one reads a signal."
        )
    if len(channels) != 2 or len({*channels} & {*known}) != 2:
        raise PhasesyncError(f"For isochrons, name two of the channels: {', '.join(known):.300}.")
    return known.index(channels[0]), known.index(channels[1])


def model_figures(
    model: Model,
    comparison: Comparison | None = None,
    unsure: bool = False,
    channels: Sequence[str] | None = None,
) -> dict[str, Figure]:
    """Every figure that suits this model, by name, with the truth if there is a comparison.

    `channels` are the two that the isochrons are drawn for.
    """
    plane = named_plane(model, channels) if channels else _plane(model)
    figures = {
        "phase": phase_figure(model, comparison, unsure),
        "cycle": cycle_figure(model, comparison),
        "sensitivity": sensitivity_figure(model, comparison, unsure),
    }
    if model.manifest.window:
        return figures
    if plane and (model.manifest.sensitivity_fixed or unsure):  # their slope is Z
        figures["isochrons"] = isochron_figure(model, plane, comparison)
    if comparison:
        returns = relaxations(comparison)
        figures["amplitude"] = amplitude_figure(comparison, *returns)
        figures["reconstruction"] = reconstruction_figure(comparison, *returns)
    return figures
