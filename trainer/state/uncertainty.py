"""How far Z and the decay rates could move, among fields that fit the data as well."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from controller.arrays import Array
from trainer.state.field_fit import FieldFit
from trainer.state.modes import spectrum
from trainer.state.orbit import NODES, Orbit, close_again

DRAWS = 12
NUDGE = 1e-4  # draws are shrunk by this, and their effects scaled back, to stay linear
SMOOTHING = NODES // 32  # nodes over which variances are averaged, to steady a few draws
# An error in one place is carried round the cycle and into other channels, so each variance gains
# these shares of its channel's mean and of the mean over all.
FROM_CHANNEL, FROM_ALL = 0.5, 0.1
# Multiples of the draws' deviation that hold 95% of the true errors on known oscillators. The
# errors of a noise-free fit are the network's own, alike along a trajectory, so they add up more.
BAND_WITH_NOISE = 1.8
BAND_WITHOUT_NOISE = 6.0
LEAST_BAND = 6e-4  # of Z's size: the network's smooth bias, which no resampling shows


@dataclass(frozen=True)
class Uncertainty:
    sensitivity: Array  # [NODES, channels]: half the width of the 95% band
    rates: Array  # [modes]: the same for each decay rate, as a share of it


def _change_of_sensitivity(orbit: Orbit, other: Orbit) -> Array:
    """At equal phases: the origin of the phase is arbitrary, so a shift of it is no change."""
    shift = np.mean(np.sum(orbit.sensitivity * (other.states - orbit.states), axis=1))
    slope = np.roll(orbit.sensitivity, -1, axis=0) - np.roll(orbit.sensitivity, 1, axis=0)
    if orbit.reset:
        slope[:2] = 0  # Z jumps there
    return other.sensitivity - orbit.sensitivity - shift * slope * NODES / (4 * np.pi)


def estimate_uncertainty(fit: FieldFit, orbit: Orbit, modes: int, noisy: bool) -> Uncertainty:
    field = copy.deepcopy(fit.field).cpu().double()
    best = parameters_to_vector(field.parameters()).detach()
    # Closed once more, as each draw's is: dividing by NUDGE would magnify what gap was left.
    orbit = close_again(field, orbit, 0, fit.random)
    rates = spectrum(orbit)[0][:modes].real
    changes, rate_changes = [], []
    for draw in fit.parameter_draws(DRAWS):
        vector_to_parameters(best + NUDGE * torch.from_numpy(draw), field.parameters())
        other = close_again(field, orbit, NUDGE, fit.random)
        changes.append(_change_of_sensitivity(orbit, other) / NUDGE)
        rate_changes.append((spectrum(other)[0][:modes].real / rates - 1) / NUDGE)
    variance = uniform_filter1d(np.mean(np.square(changes), axis=0), SMOOTHING, axis=0, mode="wrap")
    variance += FROM_CHANNEL * variance.mean(axis=0) + FROM_ALL * variance.mean()
    width = BAND_WITH_NOISE if noisy else BAND_WITHOUT_NOISE
    return Uncertainty(
        np.sqrt(width**2 * variance + LEAST_BAND**2 * np.mean(orbit.sensitivity**2)),
        width * np.sqrt(np.mean(np.square(rate_changes), axis=0)),
    )
