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
    Step,
    as_tensor,
    perceptron,
)
from trainer.progress import Progress, part, ticks
from trainer.recording import Recording
from trainer.state.amplitude_fit import HIDDEN, fit_amplitudes, fit_decoder
from trainer.state.chart import FEW_CHANNELS, Chart
from trainer.state.dynamics import Dynamics
from trainer.state.modes import Mode
from trainer.state.orbit import NODES
from trainer.state.phase_fit import fit_phase
from trainer.state.quality import calibrate, distance_limit, held_out_quality, measure_omega
from trainer.state.rollouts import brief_rollouts, roll_out
from trainer.state.series import cycle_series
from trainer.state.uncertainty import FIXED_WITHIN, Uncertainty
from trainer.state.wide_phase_fit import fit_wide_phase

ROLLOUTS_A_CHANNEL, MAX_ROLLOUTS = 3000, 16_000
DECODER_EXAMPLES = 40_000
BAND_PHASES = 128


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
    count = min(ROLLOUTS_A_CHANNEL * samples.channels, MAX_ROLLOUTS)
    rollouts = roll_out(dynamics, count)
    tick = ticks(progress, "Fitting the phase", 0.1, 0.75)
    if samples.channels > FEW_CHANNELS:
        phase = fit_wide_phase(orbit, [rollouts, *brief_rollouts(dynamics, rollouts)], tick)
    else:
        phase = fit_phase(orbit, rollouts, tick)
    amplitudes = fit_amplitudes(
        orbit, modes, rollouts, phase, ticks(progress, "Fitting the amplitudes", 0.75, 0.9)
    )

    raw_cycle = chart.raw(orbit.states)
    cycle, tangent, sensitivity = cycle_series(dynamics.fit.field, orbit, chart)
    standardize = Standardize(chart.center, chart.scale, chart.floors)
    phase, amplitudes = _reading_channels(phase, chart), _reading_channels(amplitudes, chart)
    encoder = Encoder(standardize, phase, amplitudes, raw_cycle)
    widths = [2 + sum(mode.latents for mode in modes), *HIDDEN, len(samples.scale)]
    decoder = Decoder(cycle, perceptron(widths), samples.scale)
    with torch.no_grad():
        # Later snapshots more often: only once the faster modes are gone can a state be rebuilt.
        ages = torch.arange(len(rollouts.states)).repeat_interleave(rollouts.states.shape[1])
        drawn = torch.multinomial(1.0 + ages, DECODER_EXAMPLES, replacement=True)
        states = rollouts.states.flatten(0, 1).cpu()[drawn]
        states = as_tensor(chart.raw(states.numpy()))
        latents = encoder(states)
    tick = ticks(progress, "Fitting the decoder", 0.9, 1)
    fit_decoder(decoder.to(device), latents.to(device), states.to(device), tick)

    step = Step(standardize, phase, raw_cycle)
    return Autoencoder(encoder, decoder.cpu(), tangent, sensitivity, step)


def _warnings(modes: list[Mode], uncertainty: Uncertainty, asked: int) -> list[str]:
    found = []
    if uncertainty.directions < (channels := uncertainty.band.shape[1]):
        found.append(
            f"The disturbances span {uncertainty.directions} directions, of the {channels} that "
            "the channels have. Z and its band hold for pushes along those, and not for others."
        )
    if np.any(uncertainty.rates > FIXED_WITHIN):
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
    samples, random = dynamics.fit.samples, dynamics.fit.random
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
        decay_rates_fixed=[bool(uncertainty.rates[k] <= FIXED_WITHIN) for k, _ in latents],
        sensitivity_fixed=uncertainty.fixes_sensitivity,
        sensitivity_band=rounded(uncertainty.band[:: NODES // BAND_PHASES]),
        calibration=calibrate(samples, autoencoder, omega, bool(dynamics.dynamic_noise.any())),
        training={
            "directions": uncertainty.directions,
            "kicks": dynamics.kicks,
            "resets": len(samples.jumps),
            "measurement_noise": rounded(samples.raw_spread(dynamics.measurement_noise)),
            "dynamic_noise": rounded(samples.raw_spread(dynamics.dynamic_noise)),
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
