"""Learn how the state moves, by whichever fit the data calls for."""

import copy
from dataclasses import dataclass

import numpy as np
import torch

from controller.arrays import Array
from trainer.progress import Progress, ticks
from trainer.state.diagnosis import examine, find_kicks, is_disturbed
from trainer.state.filter_fit import FilterFit
from trainer.state.orbit import NoCycle, Orbit
from trainer.state.samples import Samples
from trainer.state.step_fit import StepFit

MOST_CHANNELS = 32  # the fit's cost goes with about the cube of this
MOST_MISREAD = 0.1  # past this, the cycle crosses or lingers on itself
PLAINLY_HIDDEN = 0.1  # of a step left unexplained, after the first rough fit
HIDDEN = 0.02  # and after the whole fit, where complete states leave a tenth of this
HIDDEN_COLOUR = 0.12  # a filter's innovations are white if the state is complete
STAGE = "Learning the dynamics"


class NoDynamics(Exception):
    """The data does not say how states near the cycle move."""

    def __init__(self, hidden_variables: bool):
        self.hidden_variables = hidden_variables


@dataclass(frozen=True)
class Dynamics:
    fit: StepFit
    orbit: Orbit
    kicks: int
    # Standard deviations in each standardized channel, a sample; zero for noise-free data.
    measurement_noise: Array
    dynamic_noise: Array

    @property
    def noisy(self) -> bool:
        return bool(self.measurement_noise.any())


def _require_disturbance(
    samples: Samples, cycle: Array, noise_variances: Array, random: np.random.Generator
) -> None:
    if not is_disturbed(samples, cycle, float(np.sqrt(noise_variances.mean())), random):
        raise NoDynamics(hidden_variables=False)


def _require_whole_state(hidden: bool) -> None:
    if hidden:
        raise NoDynamics(hidden_variables=True)


def learn_dynamics(
    samples: Samples, random: np.random.Generator, device: torch.device, progress: Progress
) -> Dynamics:
    """Each test of the data is made as early as it can be, to save the fit that follows it."""
    _require_whole_state(hidden=samples.channels == 1 or samples.misread > MOST_MISREAD)
    if samples.channels > MOST_CHANNELS:
        raise NoDynamics(hidden_variables=False)
    noise = np.zeros((2, samples.channels))
    _require_disturbance(samples, samples.cycle, noise[0], random)

    fit = StepFit(samples, random, device)
    fit.warm_up(ticks(progress, STAGE, 0, 0.15))
    warm = copy.deepcopy(fit.field.state_dict())
    fit.refine(1, ticks(progress, STAGE, 0.15, 0.25), along_phase=False)
    errors = examine(fit)
    _require_whole_state(hidden=not errors.noisy and errors.unexplained > PLAINLY_HIDDEN)
    kicks = find_kicks(fit, errors)
    fit.samples = samples = samples.cut_after(kicks)

    if errors.noisy:
        fit.field.load_state_dict(warm)  # the exact fit has begun to learn that noise decays
    else:
        fit.settle(ticks(progress, STAGE, 0.25, 1))
        errors = examine(fit)
    if errors.noisy:
        _require_disturbance(samples, samples.cycle, errors.noise_variances()[0], random)
        filtered = FilterFit(fit, *errors.noise_variances())
        filtered.refine(ticks(progress, "Telling the dynamics from the noise", 0.25, 1))
        noise = torch.stack([filtered.measurement, filtered.dynamics]).cpu().numpy()
        _require_whole_state(hidden=filtered.autocorrelation > HIDDEN_COLOUR)
    else:
        _require_whole_state(hidden=errors.unexplained > HIDDEN)

    try:
        orbit = fit.orbit()
    except NoCycle:
        raise NoDynamics(hidden_variables=False) from None
    _require_disturbance(samples, orbit.states, noise[0], random)
    return Dynamics(fit, orbit, len(kicks), *np.sqrt(noise))
