"""The paper's figures of what a model does away from the cycle."""

import math

import numpy as np
from matplotlib.figure import Figure

from controller.arrays import Array, wrap
from controller.model.runtime import Model
from phasesync.evaluation.comparison import PHASES, Comparison
from phasesync.figures.canvas import new_figure, plain

GRID = 70  # points a side; the true phase of each takes an integration
MARGIN = 1.0  # standard deviations shown beyond the cycle
ISOCHRONS = 16
RELAXATIONS = 5
E_FOLDINGS = 5  # of the amplitude: beyond them the encoder's own error is all that shows
PERIODS_SHOWN = (0.25, 12)
SAMPLES = 120


def isochron_figure(model: Model, comparison: Comparison | None = None) -> Figure:
    """The phase over the plane of a two-channel oscillator, beside the true one."""
    cycle = model.cycle(np.append(PHASES, 0))
    margin = MARGIN * np.array(model.manifest.scale)
    sides = np.linspace(cycle.min(axis=0) - margin, cycle.max(axis=0) + margin, GRID)
    across, up = np.meshgrid(*sides.T)
    states = np.column_stack([across.ravel(), up.ravel()])
    learned, distances = model.read(states)
    maps = {"learned (pale: unlike the training data)": learned}
    if comparison and comparison.whole_state:
        ordered = states[:, np.argsort(comparison.columns)]
        maps["true"] = (comparison.cycle.phase(ordered) + comparison.offset) % math.tau
    caveat = "\nOff the cycle, the data did not determine them"
    title = "Isochrons" if model.manifest.sensitivity_fixed else f"Isochrons{caveat}"
    figure, axes = new_figure(title, 2 * len(maps) - 1, 3, (4.4, 4.0))
    for panel, (title, phases) in zip(axes, maps.items(), strict=False):
        steps = np.floor(phases / math.tau * ISOCHRONS) * math.tau / ISOCHRONS
        mesh = panel.pcolormesh(across, up, steps.reshape(GRID, GRID), cmap="hsv")
        mesh.set_clim(0, math.tau)
        panel.set_title(title, fontsize="medium")
    figure.colorbar(mesh, ax=axes[len(maps) - 1], label="phase (rad)")
    far = distances.reshape(GRID, GRID) - model.manifest.distance_limit
    axes[0].contourf(across, up, far, [0, np.inf], colors="white", alpha=0.65)
    if "true" in maps:
        errors = np.abs(wrap(learned - maps["true"])).reshape(GRID, GRID)
        mesh = axes[2].pcolormesh(across, up, errors, norm="log", vmin=1e-5, vmax=1, cmap="magma_r")
        figure.colorbar(mesh, ax=axes[2], label="error (rad)")
        axes[2].set_title("difference", fontsize="medium")
    for panel in axes:
        panel.plot(*cycle.T, color="black")
        panel.set_xlabel(plain(model.manifest.channels[0]))
        panel.set_ylabel(plain(model.manifest.channels[1]))
    return figure


def _slowest_amplitude(model: Model, latents: Array) -> Array:
    """The size of the slowest mode, which takes two latents if it is a complex pair."""
    width = 2 if model.manifest.decay_frequencies[0] else 1
    return np.linalg.norm(latents[..., 2 : 2 + width], axis=-1)


def amplitude_figure(comparison: Comparison) -> Figure:
    """The slowest amplitude along true trajectories that relax to the cycle."""
    model = comparison.model
    rate = model.manifest.decay_rates[0]
    duration = model.period * np.clip(-E_FOLDINGS / rate / model.period, *PERIODS_SHOWN)
    step = duration / SAMPLES
    if window := model.manifest.window:  # on its own grid, windows share most of their samples
        step = window.dt * math.ceil(step / window.dt)
    times = np.arange(0, duration, step)
    states = comparison.relax(comparison.truth.states[:RELAXATIONS], times)
    latents = np.stack([model.encode(moment) for moment in states])
    sizes = _slowest_amplitude(model, latents)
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
