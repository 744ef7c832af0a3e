"""Learn how states near the cycle move, or name the obstacle to that.

Each test of the data is made as early as it can be, to save the fit that follows it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from controller.arrays import rms
from trainer.obstacles import Cause, Obstacle
from trainer.progress import Progress, ticks
from trainer.recording import Recording
from trainer.rhythm.result import Rhythm
from trainer.state.chart import FEW_CHANNELS
from trainer.state.diagnosis import (
    MAX_JUMPS,
    StepErrors,
    check_resets,
    examine,
    find_jumps,
    find_kicks,
)
from trainer.state.disturbances import check_disturbances
from trainer.state.field_fit import FieldFit
from trainer.state.filter_fit import FilterFit
from trainer.state.map_fit import MapFit, suits_a_map
from trainer.state.orbit import LearnedOrbit, Mode, NoCycle, slowest_modes
from trainer.state.samples import Samples, samples_of
from trainer.state.step_fit import StepFit
from trainer.state.uncertainty import FitUncertainty, estimate_uncertainty, is_fixed
from trainer.state.wide_fit import WideFit

MAX_VARIATION = 0.12  # of cycle lengths; past this no state fixes what comes next
MAX_CHANNELS = 32  # with noise: the filter's cost goes with about the cube of this
HARMLESS_NOISE = 1e-3  # standard deviations; a wide field's regression averages this much away
MAX_MISREAD = 0.1  # past this, the cycle crosses or lingers on itself
MAX_UNEXPLAINED_AT_FIRST = 0.1  # of a step, after the first rough fit
MAX_UNEXPLAINED = 0.02  # and after the whole fit, where complete states leave a tenth of this
MAX_AUTOCORRELATION = 0.12  # a filter's innovations are white if the state is complete
STAGE = "Learning the dynamics"


@dataclass(frozen=True)
class Dynamics:
    fit: FieldFit
    orbit: LearnedOrbit
    modes: list[Mode]
    uncertainty: FitUncertainty


def usable_samples(
    recording: Recording, rhythm: Rhythm, random: np.random.Generator, logarithms: bool = True
) -> Samples:
    if len(recording.channels) == 1:
        raise Obstacle(Cause.ONE_CHANNEL, 1)
    samples = samples_of(recording, rhythm, random, logarithms)
    if samples.chart.logarithmic.any():  # which would bend the plane of a conserved sum
        plain = samples_of(recording, rhythm, np.random.default_rng(0), logarithms=False)
        if plain.in_filled_subspace(np.random.default_rng(0)).channels < plain.channels:
            samples = plain
    jumps = find_jumps(samples)
    # A neuron that adapts answers a disturbance with intervals of quite another length.
    if (variation := rhythm.variation or 0) >= MAX_VARIATION and not len(jumps):
        raise Obstacle(Cause.IRREGULAR_RHYTHM, variation, MAX_VARIATION)
    if samples.misread > MAX_MISREAD:
        raise Obstacle(Cause.AMBIGUOUS_STATES, samples.misread, MAX_MISREAD)
    samples = replace(samples, jumps=jumps).cut_after(jumps)
    samples = samples.in_filled_subspace(np.random.default_rng(0))
    check_disturbances(samples, samples.cycle, 0, random)
    if (a_cycle := len(jumps) / samples.cycles) > MAX_JUMPS:
        raise Obstacle(Cause.SEVERAL_RESETS, a_cycle)
    return samples


def _check_predictable(errors: StepErrors, limit: float = MAX_UNEXPLAINED) -> None:
    if errors.unexplained > limit:
        raise Obstacle(Cause.UNPREDICTABLE_STEPS, errors.unexplained, MAX_UNEXPLAINED)


def _fit_through_noise(fit: FieldFit, errors: StepErrors, progress: Progress) -> StepFit:
    samples = fit.samples
    check_disturbances(samples, samples.cycle, errors.noise, fit.random)
    if samples.channels > MAX_CHANNELS:
        raise Obstacle(Cause.TOO_MANY_CHANNELS, samples.channels, MAX_CHANNELS)
    if not isinstance(fit, StepFit):  # only a narrow field can go through the filter
        fit = StepFit(samples, fit.random, fit.device)
        fit.warm_up(lambda _: None)
    filtered = FilterFit(fit, *errors.noise_variances())
    filtered.refine(ticks(progress, "Telling the dynamics from the noise", 0.25, 1))
    if filtered.autocorrelation > MAX_AUTOCORRELATION:
        raise Obstacle(Cause.CORRELATED_ERRORS, filtered.autocorrelation, MAX_AUTOCORRELATION)
    return fit


def _fit_field(fit: StepFit | WideFit, errors: StepErrors, progress: Progress) -> FieldFit:
    """To single steps or, if the data is noisy, through a filter. `errors` follow its warm-up."""
    narrow, uncut = isinstance(fit, StepFit), fit.samples

    def needs_filter() -> bool:
        return errors.noisy and (narrow or errors.noise > HARMLESS_NOISE)

    def cut_at_kicks() -> int:
        fit.samples = uncut
        rows = np.setdiff1d(find_kicks(fit, errors), uncut.jumps - 1)  # those are spikes' tops
        fit.samples = uncut.cut_after(rows)
        return len(rows)

    if narrow and not errors.noisy:
        _check_predictable(errors, MAX_UNEXPLAINED_AT_FIRST)
    kicks = cut_at_kicks()
    if not needs_filter():
        fit.settle(ticks(progress, STAGE, 0.25, 1))
        errors = examine(fit)
        kicks = cut_at_kicks() if kicks else 0  # the rough field may have taken spikes for kicks
    if needs_filter():
        fit = _fit_through_noise(fit, errors, progress)
    elif not errors.noisy:
        _check_predictable(errors)
    fit.kicks = kicks
    return fit


def analyze_cycle(fit: FieldFit, amplitudes: int) -> Dynamics:
    noise = rms(fit.measurement_noise)
    fit.samples = fit.samples.cut_after(fit.samples.jumps, cut=False)  # the field is fitted
    try:
        orbit = fit.orbit()
    except NoCycle:
        raise Obstacle(Cause.NO_STABLE_CYCLE, fit.samples.period) from None
    check_disturbances(fit.samples, orbit.states, noise, fit.random)
    check_resets(fit, orbit)
    modes = slowest_modes(orbit, amplitudes)
    try:
        uncertainty = estimate_uncertainty(fit, orbit, modes, noisy=noise > 0)
    except NoCycle:
        raise Obstacle(Cause.FRAGILE_CYCLE, fit.samples.period) from None
    if not noise and uncertainty.width > 1:  # such a field would only mislead the encoder
        raise uncertainty.obstacle
    return Dynamics(fit, orbit, modes, uncertainty)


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
    try:
        samples = usable_samples(recording, rhythm, random)
    except Obstacle as obstacle:
        return obstacle
    wide = samples.channels > FEW_CHANNELS or samples.chart.mixes
    fit = WideFit(samples, random, device) if wide else StepFit(samples, random, device)
    fit.warm_up(ticks(progress, STAGE, 0, 0.25))
    errors = examine(fit)

    def by_field() -> FieldFit:
        return _fit_field(fit, errors, progress)

    def by_map() -> FieldFit:
        own = MapFit(usable_samples(recording, rhythm, random, logarithms=False), random, device)
        own.fit(ticks(progress, STAGE, 0.25, 1))
        _check_predictable(examine(own))
        return own

    attempts = [by_field]
    if not errors.noisy and suits_a_map(samples):
        # The narrow field does well on a few stiff channels, if it can have their logarithms.
        map_first = samples.fleeting.any() and (wide or samples.channels < len(samples.scale))
        attempts = [by_map, by_field] if map_first else [by_field, by_map]
    outcomes: dict[object, Dynamics | Obstacle] = {}
    for attempt in attempts:
        try:
            outcomes[attempt] = analyze_cycle(attempt(), amplitudes)
        except Obstacle as obstacle:
            outcomes[attempt] = obstacle.with_traceback(None)  # which would keep the fit's memory
        if is_fixed(2 * _width(outcomes[attempt])):  # with room to spare
            break
    best = min(outcomes.values(), key=_width)
    return best if is_fixed(_width(best)) else outcomes[by_field]  # that one can tell why
