"""A whole-state model's amplitudes: from states, back to states, and their gradients."""

from collections.abc import Callable

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.model.manifest import figures
from controller.model.runtime import Model

# In standard deviations. Float32 rounding and curvature each cost a gradient about 1e-4 here.
GRADIENT_STEP = 0.003
BEYOND_RANGE = 2.0  # times an amplitude's range in the data: there the decoder only guesses


def require_amplitudes(model: Model) -> None:
    if model.manifest.window:
        raise PhasesyncError(
            "This model reads the phase from a signal, and has no amplitudes of a state. Use "
            "`phase` or `cycle`. For amplitudes, train on whole states that start off the cycle."
        )


def encode(model: Model, states: Array, known: Array) -> Array:
    """[..., K], and NaN unless `known` [...]."""
    found = np.full((*np.shape(known), len(model.manifest.decay_rates)), np.nan)
    found[known] = model.encode(states.reshape(*np.shape(known), -1)[known])[:, 2:]
    return found


def decode(model: Model, phases: Array, amplitudes: Array) -> Array:
    require_amplitudes(model)
    count = len(model.manifest.decay_rates)
    if count == 1 and amplitudes.shape in ((), phases.shape):
        amplitudes = amplitudes[..., None]
    try:
        shape = np.broadcast_shapes(phases.shape, amplitudes.shape[:-1])
        amplitudes = amplitudes.reshape(*amplitudes.shape[:-1], count)
    except ValueError:
        raise PhasesyncError(
            f"Phases [...] go with amplitudes [..., {count}], and these are {list(phases.shape)} "
            f"and {list(amplitudes.shape)}."
        ) from None
    phases = np.broadcast_to(phases, shape).ravel()
    amplitudes = np.broadcast_to(amplitudes, (*shape, count)).reshape(-1, count)
    states = model.decode(np.column_stack([np.cos(phases), np.sin(phases), amplitudes]))
    reach = np.array(figures(model.manifest.quality, "amplitude_range") or np.inf)
    inside = (np.abs(amplitudes) <= BEYOND_RANGE * reach).all(axis=1)
    inside &= model.read(states)[1] <= model.manifest.distance_limit
    return np.where(inside[:, None], states, np.nan).reshape(*shape, -1)


def gradients(change: Callable[[Array, Array], Array], states: Array, scale: Array) -> Array:
    """[n, ..., columns], by central differences. `change(above, below)` gives [n, ...]."""
    slopes = []
    for column, step in enumerate(np.diag(GRADIENT_STEP * np.asarray(scale))):
        above, below = (states + step).astype(np.float32), (states - step).astype(np.float32)
        slopes.append((change(above, below).T / (above - below)[:, column]).T)
    return np.stack(slopes, axis=-1)


def isostable_response(model: Model, phases: Array) -> Array:
    require_amplitudes(model)
    found = gradients(
        lambda above, below: (model.encode(above) - model.encode(below))[:, 2:],
        model.cycle(phases),
        np.array(model.manifest.scale),
    )
    return np.where(np.array(model.manifest.decay_rates_fixed)[:, None], found, np.nan)
