"""Learn how states near the cycle move, or name the obstacle to that.

Each test of the data is made as early as it can be, to save the fit that follows it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from controller.arrays import Array, rms
from controller.response.curve import FIXED_ERROR
from trainer.obstacles import Cause, Obstacle
from trainer.progress import Progress, ticks
from trainer.recording import Recording
from trainer.rhythm.result import Rhythm
from trainer.state.chart import FEW_CHANNELS, MAX_COORDINATES
from trainer.state.diagnosis import Errors, examine, find_kicks
from trainer.state.disturbances import lack_of_disturbance
from trainer.state.field_fit import FieldFit
from trainer.state.filter_fit import FilterFit
from trainer.state.jumps import find_jumps, too_many_resets, unexplained_resets
from trainer.state.map_fit import MapFit
from trainer.state.modes import Mode, slowest_modes
from trainer.state.orbit import NoCycle, Orbit
from trainer.state.samples import Samples, samples_of
from trainer.state.step_fit import StepFit
from trainer.state.uncertainty import FIXED_WITHIN, Uncertainty, estimate_uncertainty
from trainer.state.wide_fit import WideFit

MAX_VARIATION = 0.12  # of cycle lengths; past this no state fixes what comes next
MAX_CHANNELS = 32  # with noise: the filter's cost goes with about the cube of this
HARMLESS_NOISE = 1e-3  # standard deviations; a wide field's regression averages this much away
MAX_MISREAD = 0.1  # past this, the cycle crosses or lingers on itself
MAX_UNEXPLAINED_AT_FIRST = 0.1  # of a step, after the first rough fit
MAX_UNEXPLAINED = 0.02  # and after the whole fit, where complete states leave a tenth of this
MAX_AUTOCORRELATION = 0.12  # a filter's innovations are white if the state is complete
MAX_STEP = 3.0  # standard deviations: a map blurs a spike that moves further in one sample
STAGE = "Learning the dynamics"


@dataclass(frozen=True)
class FittedField:
    fit: FieldFit
    kicks: int
    # Standard deviations in each standardized channel, a sample; zero for noise-free data.
    measurement_noise: Array
    dynamic_noise: Array


@dataclass(frozen=True)
class Dynamics(FittedField):
    orbit: Orbit
    modes: list[Mode]
    uncertainty: Uncertainty


def usable_samples(
    recording: Recording, rhythm: Rhythm, random: np.random.Generator, logarithms: bool = True
) -> Samples | Obstacle:
    if len(recording.channels) == 1:
        return Obstacle(Cause.ONE_CHANNEL, 1)
    samples = samples_of(recording, rhythm, random, logarithms)
    if samples.chart.logarithmic.any():  # which would bend the plane of a conserved sum
        plain = samples_of(recording, rhythm, np.random.default_rng(0), logarithms=False)
        if plain.in_filled_subspace(np.random.default_rng(0)).channels < plain.channels:
            samples = plain
    jumps = find_jumps(samples)
    # A neuron that adapts answers a disturbance with intervals of quite another length.
    if (variation := rhythm.variation or 0) >= MAX_VARIATION and not len(jumps):
        return Obstacle(Cause.IRREGULAR_RHYTHM, variation, MAX_VARIATION)
    if samples.misread > MAX_MISREAD:
        return Obstacle(Cause.AMBIGUOUS_STATES, samples.misread, MAX_MISREAD)
    samples = replace(samples, jumps=jumps).cut_after(jumps)
    samples = samples.in_filled_subspace(np.random.default_rng(0))
    undisturbed = lack_of_disturbance(samples, samples.cycle, 0, random)
    return undisturbed or too_many_resets(samples) or samples


def _fit_through_noise(fit: FieldFit, errors: Errors, progress: Progress) -> FittedField | Obstacle:
    samples, noise = fit.samples, errors.noise
    if obstacle := lack_of_disturbance(samples, samples.cycle, noise, fit.random):
        return obstacle
    if samples.channels > MAX_CHANNELS:
        return Obstacle(Cause.TOO_MANY_CHANNELS, samples.channels, MAX_CHANNELS)
    if not isinstance(fit, StepFit):  # only a narrow field can go through the filter
        fit = StepFit(samples, fit.random, fit.device)
        fit.warm_up(lambda _: None)
    filtered = FilterFit(fit, *errors.noise_variances())
    filtered.refine(ticks(progress, "Telling the dynamics from the noise", 0.25, 1))
    if filtered.autocorrelation > MAX_AUTOCORRELATION:
        return Obstacle(Cause.CORRELATED_ERRORS, filtered.autocorrelation, MAX_AUTOCORRELATION)
    variances = torch.stack([filtered.measurement, filtered.dynamics]).cpu().numpy()
    return FittedField(fit, 0, *np.sqrt(variances))


def fit_field(fit: FieldFit, errors: Errors, progress: Progress) -> FittedField | Obstacle:
    """To single steps or, if the data is noisy, through a filter. `errors` follow its warm-up."""
    narrow = isinstance(fit, StepFit)

    def needs_filter(errors: Errors) -> bool:
        return errors.noisy and (narrow or errors.noise > HARMLESS_NOISE)

    if narrow and not errors.noisy and errors.unexplained > MAX_UNEXPLAINED_AT_FIRST:
        return Obstacle(Cause.UNPREDICTABLE_STEPS, errors.unexplained, MAX_UNEXPLAINED)
    uncut = fit.samples

    def cut_at_kicks() -> Array:
        fit.samples = uncut
        rows = np.setdiff1d(find_kicks(fit, errors), uncut.jumps - 1)  # no kick: a spike's top
        fit.samples = uncut.cut_after(rows)
        return rows

    kicks = cut_at_kicks()
    if not needs_filter(errors):
        fit.settle(ticks(progress, STAGE, 0.25, 1))
        errors = examine(fit)
        kicks = cut_at_kicks() if len(kicks) else kicks  # the rough field took spikes for some
    if needs_filter(errors):
        field = _fit_through_noise(fit, errors, progress)
        return field if isinstance(field, Obstacle) else replace(field, kicks=len(kicks))
    if not errors.noisy and errors.unexplained > MAX_UNEXPLAINED:
        return Obstacle(Cause.UNPREDICTABLE_STEPS, errors.unexplained, MAX_UNEXPLAINED)
    return FittedField(fit, len(kicks), *np.zeros((2, fit.samples.channels)))


def analyze_cycle(field: FittedField, amplitudes: int) -> Dynamics | Obstacle:
    fit, noise = field.fit, rms(field.measurement_noise)
    fit.samples = fit.samples.cut_after(fit.samples.jumps, cut=False)  # the field is fitted
    try:
        orbit = fit.orbit()
    except NoCycle:
        return Obstacle(Cause.NO_STABLE_CYCLE, fit.samples.period)
    if obstacle := lack_of_disturbance(fit.samples, orbit.states, noise, fit.random):
        return obstacle
    if obstacle := unexplained_resets(fit, orbit, noise + rms(field.dynamic_noise)):
        return obstacle
    modes = slowest_modes(orbit, amplitudes)
    try:
        uncertainty = estimate_uncertainty(fit, orbit, modes, noisy=noise > 0)
    except NoCycle:
        return Obstacle(Cause.FRAGILE_CYCLE, fit.samples.period)
    if not noise and uncertainty.width > 1:  # such a field would only mislead the encoder
        return uncertainty.obstacle
    return Dynamics(**vars(field), orbit=orbit, modes=modes, uncertainty=uncertainty)


def _width(outcome: Dynamics | Obstacle) -> float:
    return math.inf if isinstance(outcome, Obstacle) else outcome.uncertainty.width


def learn_dynamics(
    recording: Recording,
    rhythm: Rhythm,
    amplitudes: int,
    seed: int,
    device: torch.device,
    progress: Progress,
) -> Dynamics | Obstacle:
    """Where the data may be stiff, a field and a map are tried, the likelier first."""
    random = np.random.default_rng(seed)
    if isinstance(samples := usable_samples(recording, rhythm, random), Obstacle):
        return samples
    wide = samples.channels > FEW_CHANNELS or samples.chart.mixes
    fit = (WideFit if wide else StepFit)(samples, random, device)
    fit.warm_up(ticks(progress, STAGE, 0, 0.25))
    errors = examine(fit)

    def by_field() -> Dynamics | Obstacle:
        field = fit_field(fit, errors, progress)
        return field if isinstance(field, Obstacle) else analyze_cycle(field, amplitudes)

    def by_map() -> Dynamics | Obstacle:
        plain = usable_samples(recording, rhythm, random, logarithms=False)
        if isinstance(plain, Obstacle):
            return plain
        own = MapFit(plain, random, device)
        own.warm_up(ticks(progress, STAGE, 0.25, 1))
        if (unexplained := examine(own).unexplained) > MAX_UNEXPLAINED:
            return Obstacle(Cause.UNPREDICTABLE_STEPS, unexplained, MAX_UNEXPLAINED)
        return analyze_cycle(FittedField(own, 0, *np.zeros((2, plain.channels))), amplitudes)

    # Amounts that all but vanish may be stiff too, though their offsets fall at an even pace.
    stiff = samples.fleeting.any() or samples.chart.logarithmic.any()
    stiff &= len(samples.scale) <= MAX_COORDINATES  # a medium is too wide for a map
    if errors.noisy or len(samples.jumps) or samples.longest_step > MAX_STEP or not stiff:
        return by_field()
    # The narrow field does well on a few stiff channels, if it can have their logarithms.
    map_first = samples.fleeting.any() and (wide or samples.channels < len(samples.scale))
    outcomes = {}
    for attempt in (by_map, by_field) if map_first else (by_field, by_map):
        outcomes[attempt] = outcome = attempt()
        if _width(outcome) < FIXED_ERROR:
            break
    best = min(outcomes.values(), key=_width)
    return best if _width(best) <= FIXED_WITHIN else outcomes[by_field]  # that one can tell why
