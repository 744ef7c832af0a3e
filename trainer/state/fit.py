"""From the learned dynamics of whole states to a phase autoencoder."""

import math

import numpy as np
import torch
from torch import nn

from controller.arrays import rounded
from controller.model.manifest import Manifest
from trainer.autoencoder import (
    Autoencoder,
    Decoder,
    Encoder,
    Standardize,
    StateStep,
    as_tensor,
    perceptron,
)
from trainer.fourier import FourierSeries
from trainer.progress import Progress, part, ticks
from trainer.recording import Recording
from trainer.state.amplitude_fit import HIDDEN, fit_amplitudes, fit_decoder
from trainer.state.chart import Chart
from trainer.state.dynamics import Dynamics
from trainer.state.orbit import NODES, Mode
from trainer.state.phase_fit import fit_phase
from trainer.state.quality import calibrate, distance_limit, held_out_quality, measure_omega
from trainer.state.rollouts import roll_out
from trainer.state.uncertainty import FitUncertainty

DECODER_EXAMPLES = 40_000
BAND_PHASES = 128
# The last share of the cycle before a reset, where the tangent is led over to its value after it. A
# spike explodes there, and a push along it would outlast the spike.
BRIDGED = 0.007


def _cycle_series(dynamics: Dynamics) -> tuple[FourierSeries, FourierSeries, FourierSeries]:
    """The cycle, its tangent and Z, in the recorded channels."""
    orbit, chart = dynamics.orbit, dynamics.fit.samples.chart
    states = chart.raw(orbit.fine_states(dynamics.fit.field))
    sensitivity = chart.raw_gradients(orbit.sensitivity, orbit.states)
    if not orbit.reset:
        cycle = FourierSeries.through(states)
        return cycle, cycle.derivative(), FourierSeries.through(sensitivity, tolerance=1e-5)
    tangents = np.gradient(np.roll(states, -1, axis=0), math.tau / len(states), axis=0)
    bridged = round(BRIDGED * len(states))
    tangents[-bridged:] = np.linspace(tangents[-bridged], tangents[0], bridged)
    across = FourierSeries.across_jump
    return across(states), across(np.roll(tangents, 1, axis=0)), across(sensitivity)


def _reading_channels(network: nn.Sequential, chart: Chart) -> nn.Sequential:
    """A network of the chart's coordinates, made to read standardized channels."""
    first = network.cpu()[0]
    assert isinstance(first, nn.Linear)
    first.weight = nn.Parameter(first.weight.detach() @ as_tensor(chart.basis.T))
    return network


def _fit_autoencoder(dynamics: Dynamics, progress: Progress) -> Autoencoder:
    samples, orbit, device = dynamics.fit.samples, dynamics.orbit, dynamics.fit.device
    modes, chart = dynamics.modes, samples.chart
    progress("Fitting the phase", 0)
    rollouts, *brief = roll_out(dynamics)
    phase = fit_phase(orbit, [rollouts, *brief], ticks(progress, "Fitting the phase", 0.1, 0.75))
    tick = ticks(progress, "Fitting the amplitudes", 0.75, 0.9)
    amplitudes = fit_amplitudes(orbit, modes, rollouts, phase, tick)

    raw_cycle = chart.raw(orbit.states)
    cycle, tangent, sensitivity = _cycle_series(dynamics)
    standardize = Standardize(chart.center, chart.scale, chart.floors)
    phase, amplitudes = _reading_channels(phase, chart), _reading_channels(amplitudes, chart)
    encoder = Encoder(standardize, phase, amplitudes, raw_cycle)
    widths = [2 + sum(mode.latents for mode in modes), *HIDDEN, len(samples.scale)]
    decoder = Decoder(cycle, perceptron(widths), samples.scale)
    with torch.no_grad():
        # Later snapshots more often: only once the faster modes are gone can a state be rebuilt.
        ages = torch.arange(len(rollouts.states)).repeat_interleave(rollouts.states.shape[1])
        drawn = torch.multinomial(1.0 + ages, DECODER_EXAMPLES, replacement=True)
        rolled = rollouts.states.flatten(0, 1).cpu()[drawn].numpy()
        # Rollouts that return slowly were dropped, so only the data has the largest amplitudes.
        recorded = samples.states[samples.draw(DECODER_EXAMPLES // 10, np.random.default_rng(0))]
        states = as_tensor(chart.raw(np.r_[rolled, recorded]))
        latents = encoder(states)
    tick = ticks(progress, "Fitting the decoder", 0.9, 1)
    fit_decoder(decoder.to(device), latents.to(device), states.to(device), tick)

    step = StateStep(standardize, phase, raw_cycle)
    return Autoencoder(encoder, decoder.cpu(), tangent, sensitivity, step)


def _warnings(modes: list[Mode], uncertainty: FitUncertainty, asked: int) -> list[str]:
    found = []
    if uncertainty.directions < (channels := uncertainty.band.shape[1]):
        found.append(
            f"The disturbances span {uncertainty.directions} directions, of the {channels} that "
            "the channels have. Z and its band hold for pushes along those, and not for others."
        )
    if not all(uncertainty.fixes_rates):
        found.append("The data does not fix every decay rate: see decay_rates_fixed in model.json.")
    if not all(mode.exact for mode in modes):
        found.append(
            "An amplitude dies out within a small part of a period, so its latent is the offset "
            "from the cycle, which decays at the stated rate only on average."
        )
    latents = sum(mode.latents for mode in modes)
    if any(mode.flips for mode in modes):
        found.append(
            f"The model has {latents} amplitudes. A mode that changes its sign at each turn "
            "takes two, which have one decay rate."
        )
    elif latents > asked > 1:
        found.append(f"The model has {latents} amplitudes, since the last two are a complex pair.")
    return found


def fit_state_model(
    recording: Recording, dynamics: Dynamics, amplitudes: int, progress: Progress
) -> tuple[Autoencoder, Manifest]:
    fit, samples, random = dynamics.fit, dynamics.fit.samples, dynamics.fit.random
    orbit, modes, uncertainty = dynamics.orbit, dynamics.modes, dynamics.uncertainty
    autoencoder = _fit_autoencoder(dynamics, part(progress, 0, 0.96))

    progress("Checking on held-out data", 0.96)
    omega = measure_omega(samples, autoencoder, samples.omega * math.tau / orbit.period, random)
    latents = [(k, sign) for k, mode in enumerate(modes) for sign in (1, -1)[: mode.latents]]
    manifest = Manifest(
        omega=omega,
        channels=recording.channels,
        scale=samples.scale.tolist(),
        distance_limit=distance_limit(samples, autoencoder, random),
        decay_rates=[modes[k].exponent.real * samples.omega for k, _ in latents],
        decay_frequencies=[sign * modes[k].exponent.imag * samples.omega for k, sign in latents],
        decay_rates_fixed=[uncertainty.fixes_rates[k] for k, _ in latents],
        sensitivity_fixed=uncertainty.fixes_sensitivity,
        sensitivity_band=rounded(uncertainty.band[:: NODES // BAND_PHASES]),
        calibration=calibrate(samples, autoencoder, omega, bool(fit.dynamic_noise.any())),
        training={
            "directions": uncertainty.directions,
            "kicks": fit.kicks,
            "resets": len(samples.jumps),
            "measurement_noise": rounded(samples.raw_spread(fit.measurement_noise)),
            "dynamic_noise": rounded(samples.raw_spread(fit.dynamic_noise)),
        },
        quality={
            **held_out_quality(samples, autoencoder, omega),
            "sensitivity_uncertainty": uncertainty.width,
        },
        warnings=_warnings(modes, uncertainty, amplitudes),
    )
    if not uncertainty.fixes_sensitivity:
        manifest = uncertainty.obstacle.noted_in(manifest)
    return autoencoder, manifest
