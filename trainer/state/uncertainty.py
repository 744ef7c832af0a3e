"""How wrong Z and the decay rates may be.

Two things go into Z's band: how far Z moves among fields that fit the data as well, and the error
that the trajectories' own phase shifts show, which covers a wrong form of the field.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from controller.arrays import Array, rms
from controller.response.curve import FIXED_ERROR, Verdict
from trainer.obstacles import Cause, Obstacle
from trainer.state.disturbances import disturbed_directions
from trainer.state.field_fit import FieldFit
from trainer.state.orbit import NODES, LearnedOrbit, Mode, spectrum
from trainer.state.validation import SECTORS, decay_error, sensitivity_error

DRAWS = 8
DRAWN_CHANNELS = 64  # draws × channels: with many channels a draw costs seconds, and says more
NUDGE = 1e-4  # draws are shrunk by this, and their effects scaled back, to stay linear
# An error in one place is carried round the cycle and into other channels, so each variance gains
# these shares of its channel's mean and of the mean over all.
FROM_CHANNEL, FROM_ALL = 0.5, 0.1
# Multiples of the draws' deviation, and of the error shown, that together hold 95% of the true
# errors on known oscillators.
BAND_WITH_NOISE = 1.8
BAND_OF_SHOWN = 1.4
MAX_UNSHOWN = 8.0  # times the error that is shown, which bounds what the draws may claim
MIN_BAND = 3e-4  # of Z's size: a bias so smooth that neither shows it
STILL = 0.01  # of a channel's spread in the data; with less on the cycle, that spread is its unit


def is_fixed(width: float) -> bool:
    """Whether a figure is known if its 95% band, two standard errors, is this share of it."""
    return Verdict.of(0, width / 2) is Verdict.SHAPE_FIXED


@dataclass(frozen=True)
class FitUncertainty:
    band: Array  # [NODES, recorded channels]: half the width of the 95% band on Z
    width: float  # the band's size over Z's, with each channel in its σ on the cycle
    misfit: bool  # whether most of that is error that the trajectories show
    directions: int  # of the recorded channels' space, along which Z and its band hold
    fixes_rates: list[bool]  # for each mode's decay rate

    @property
    def fixes_sensitivity(self) -> bool:
        return is_fixed(self.width)

    @property
    def obstacle(self) -> Obstacle:
        """Why the data does not fix Z, where it does not."""
        cause = Cause.MISSED_SHIFTS if self.misfit else Cause.WIDE_BAND
        return Obstacle(cause, self.width, 2 * FIXED_ERROR)


def _change_of_sensitivity(orbit: LearnedOrbit, other: LearnedOrbit) -> Array:
    """At equal phases: the origin of the phase is arbitrary, so a shift of it is no change."""
    shift = np.mean(np.sum(orbit.sensitivity * (other.states - orbit.states), axis=1))
    slope = np.roll(orbit.sensitivity, -1, axis=0) - np.roll(orbit.sensitivity, 1, axis=0)
    if orbit.reset:
        slope[:2] = 0  # Z jumps there
    return other.sensitivity - orbit.sensitivity - shift * slope * NODES / (4 * np.pi)


def _redrawn(fit: FieldFit, orbit: LearnedOrbit, modes: int) -> tuple[Array, Array]:
    """Under other errors of the fit: the changes of Z, and the relative ones of the rates."""
    field = fit.field.in_double()
    best = parameters_to_vector(field.parameters()).detach()

    def found_again(orbit: LearnedOrbit, nudge: float) -> LearnedOrbit:
        reset = orbit.reset and orbit.reset.varied(field, nudge, fit.random)
        return replace(orbit, reset=reset).of(field)

    # Closed once more, as each draw's is: dividing by NUDGE would magnify what gap was left.
    orbit = found_again(orbit, 0)
    rates = spectrum(orbit)[0][:modes].real
    changes, rate_changes = [], []
    for draw in fit.parameter_draws(min(max(DRAWN_CHANNELS // fit.samples.channels, 2), DRAWS)):
        vector_to_parameters(best + NUDGE * torch.from_numpy(draw), field.parameters())
        other = found_again(orbit, NUDGE)
        changes.append(_change_of_sensitivity(orbit, other) / NUDGE)
        rate_changes.append((np.resize(spectrum(other)[0].real, modes) / rates - 1) / NUDGE)
    return np.array(changes), np.array(rate_changes)


def _variance(errors: Array) -> Array:
    """[NODES, channels], from a few examples of the error, averaged over a sector."""
    variance = uniform_filter1d(np.mean(errors**2, axis=0), NODES // SECTORS, axis=0, mode="wrap")
    return variance + FROM_CHANNEL * variance.mean(axis=0) + FROM_ALL * variance.mean()


def estimate_uncertainty(
    fit: FieldFit, orbit: LearnedOrbit, modes: list[Mode], noisy: bool
) -> FitUncertainty:
    samples, chart = fit.samples, fit.samples.chart
    changes, rate_changes = _redrawn(fit, orbit, len(modes))
    factor = BAND_WITH_NOISE if noisy else fit.draws_factor
    shown = BAND_OF_SHOWN * sensitivity_error(fit, orbit, noisy)
    scale = chart.raw(orbit.states).std(axis=0)
    scale = np.where(scale > STILL * samples.scale, scale, samples.scale)
    directions = disturbed_directions(samples, orbit.states, scale)

    to_scaled = scale / chart.stretch(orbit.states)
    sensitivity, drawn, shown, numerical = (
        (each @ chart.basis.T * to_scaled) @ directions @ directions.T
        for each in (orbit.sensitivity, factor * changes, shown[None], orbit.numerical_error[None])
    )
    if not noisy:  # a few steps across a spike can rule the draws, where the trials bear Z out
        drawn *= min(1, MAX_UNSHOWN * rms(shown) / (rms(drawn) + 1e-300))
    drawn, shown = _variance(drawn), _variance(shown) + _variance(numerical)
    band = np.sqrt(drawn + shown + (MIN_BAND * rms(sensitivity)) ** 2)
    width = rms(band) / rms(sensitivity)
    rates = np.maximum(factor * np.sqrt(np.mean(rate_changes**2, axis=0)), width)
    if noisy:  # noise can hide a missing variable, whose effect outlasts the field's own modes
        rates = np.maximum(rates, decay_error(fit, orbit, modes[0]))
    # No sample shows the rate of an offset that is gone by the next.
    rates[[-mode.exponent.real * samples.step > 1 for mode in modes]] = np.inf
    misfit = bool(np.sum(shown - drawn) > 0)
    return FitUncertainty(band / scale, width, misfit, directions.shape[1], [*map(is_fixed, rates)])
