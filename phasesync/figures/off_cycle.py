"""The paper's figures of what a model does away from the cycle."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from controller.arrays import Array, wrap
from controller.model.runtime import Model
from phasesync.evaluation.comparison import PHASES, Comparison
from phasesync.evaluation.measures import slowest_amplitude
from phasesync.figures.canvas import new_figure, plain

GRID = 70  # points a side; the true phase of each takes an integration
MARGIN = 1.0  # standard deviations shown beyond the cycle
ISOCHRONS = 16
RELAXATIONS = 5
E_FOLDINGS = 5  # of the amplitude: beyond them the encoder's own error is all that shows
PERIODS_SHOWN = (0.25, 12)
SAMPLES = 400
MAX_PANELS = 8


def _draw_isochrons(panel: Axes, grid: Sequence[Array], phases: Array, style: str) -> None:
    """Each is where the phase less its own crosses zero, and not where that wraps."""
    for phase in math.tau * np.arange(ISOCHRONS) / ISOCHRONS:
        gaps = wrap(phases.reshape(GRID, GRID) - phase)
        near = np.ma.masked_where(~(np.abs(gaps) < math.pi / 2), gaps)
        if (near < 0).any() and (near > 0).any():
            colour = "black" if style == "dotted" else colormaps["hsv"](phase / math.tau)
            panel.contour(*grid, near, [0], colors=[colour], linewidths=1.1, linestyles=style)


def _plane_states(model: Model, plane: tuple[int, int]) -> tuple[Sequence[Array], Array]:
    """A grid over two channels. The others are blended from the nearest parts of the cycle."""
    cycle, columns = model.cycle(PHASES), list(plane)
    margin = MARGIN * np.array(model.manifest.scale)[columns]
    ends = cycle[:, columns].min(axis=0) - margin, cycle[:, columns].max(axis=0) + margin
    grid = np.meshgrid(*np.linspace(*ends, GRID).T)
    points = np.column_stack([grid[0].ravel(), grid[1].ravel()])
    # Near the cycle they take its own values, so that each isochron meets it at its phase.
    away = cdist(points / margin, cycle[:, columns] / margin, "sqeuclidean")
    weights = (away + 1e-9) ** -2
    states = weights @ cycle / weights.sum(axis=1, keepdims=True)
    states[:, columns] = points
    return grid, states


def isochron_figure(
    model: Model, plane: tuple[int, int], comparison: Comparison | None = None
) -> Figure:
    """Lines of equal phase in the plane of two channels, over the true ones."""
    manifest, (grid, states) = model.manifest, _plane_states(model, plane)
    learned, distances = model.read(states)
    # A stiff solver would take minutes over the grid, most of which changes its conserved sums.
    if comparison and (comparison.system.follow or not comparison.whole_state):
        comparison = None
    lines = ["Isochrons" + ", with the true ones dotted" * bool(comparison)]
    if len(manifest.channels) > 2:
        lines.append("The other channels are as on the nearest part of the cycle")
    if not manifest.sensitivity_fixed:
        lines.append("Off the cycle, the data did not determine them")
    figure, (panel,) = new_figure("\n".join(lines), 1, 1, (6.0, 5.0))
    known = distances <= manifest.distance_limit
    _draw_isochrons(panel, grid, np.where(known, learned, np.nan), "solid")
    if comparison:
        ordered, true = states[:, np.argsort(comparison.columns)], np.full(len(states), np.nan)
        known &= (ordered == comparison.system.clip(ordered)).all(axis=1)
        true[known] = comparison.cycle.phase(ordered[known]) + comparison.offset
        _draw_isochrons(panel, grid, true, "dotted")
    panel.plot(*model.cycle(np.append(PHASES, 0))[:, plane].T, color="black")
    panel.set(xlabel=plain(manifest.channels[plane[0]]), ylabel=plain(manifest.channels[plane[1]]))
    phases = ScalarMappable(Normalize(0, math.tau), "hsv")
    figure.colorbar(phases, ax=panel, label="phase (rad)")
    return figure


def relaxations(comparison: Comparison) -> tuple[Array, Array]:
    """Times, and the states [times, starts, columns] of true trajectories that return."""
    model = comparison.model
    rate = comparison.cycle.exponents[0].real
    duration = model.period * np.clip(-E_FOLDINGS / rate / model.period, *PERIODS_SHOWN)
    times = np.linspace(0, duration, SAMPLES)
    return times, comparison.relax(comparison.truth.states[:RELAXATIONS], times)


def reconstruction_figure(comparison: Comparison, times: Array, states: Array) -> Figure:
    """One of those trajectories, and what the decoder makes of its phase and amplitudes."""
    model = comparison.model
    true, names = states[:, 0], model.manifest.channels[:MAX_PANELS]
    rebuilt = model.decode(model.encode(true))
    figure, axes = new_figure("Reconstruction of a return to the cycle", len(names))
    for column, (panel, name) in enumerate(zip(axes, names, strict=True)):
        panel.plot(times, true[:, column], color="black", label="true")
        panel.plot(times, rebuilt[:, column], color="tab:red", linestyle="--", label="decoded")
        panel.set(xlabel="time", ylabel=plain(name))
    axes[0].legend()
    return figure


def amplitude_figure(comparison: Comparison, times: Array, states: Array) -> Figure:
    """The slowest amplitude along true trajectories that relax to the cycle."""
    model = comparison.model
    rate = model.manifest.decay_rates[0]
    latents = np.stack([model.encode(moment) for moment in states])
    sizes = slowest_amplitude(model, latents)
    figure, (signed, logarithmic) = new_figure("Amplitude decay", 2)
    signed.plot(times, latents[..., 2])
    signed.set(xlabel="time", ylabel="Y3")
    if sizes.any():
        logarithmic.semilogy(times, sizes)
        expected = sizes[0] * np.exp(rate * times[:, None])
        logarithmic.semilogy(times, expected, color="black", linewidth=0.7, linestyle="--")
        doubt = "" if model.manifest.decay_rates_fixed[0] else " (only a guide)"
        logarithmic.set_title(f"dashed: λ = {rate:.3g}{doubt}", fontsize="medium")
    logarithmic.set(xlabel="time", ylabel="size of the slowest amplitude")
    return figure
