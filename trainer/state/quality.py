"""Figures that need no truth, measured on the trajectories that were held out."""

import numpy as np
import torch
from torch import nn

from controller.angles import wrap
from controller.arrays import Array
from trainer.autoencoder import Autoencoder, as_tensor
from trainer.state.orbit import Orbit
from trainer.state.phase_fit import angle
from trainer.state.samples import Samples, sizes

MOST_ROWS = 60_000
OFF_CYCLE = 0.2  # standard deviations
LIMIT_MARGIN = 1.4  # the furthest training states are rare, so fresh ones go somewhat further
LEAST_LIMIT = 1.0  # standard deviations; control itself pushes a state about this far at most


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@torch.no_grad()
def _phases(phase_network: nn.Module, states: Array) -> Array:
    return angle(phase_network(torch.from_numpy(states))).double().numpy()


def measure_speed(
    samples: Samples, phase_network: nn.Module, guess: float, random: np.random.Generator
) -> float:
    """Radians a sample, from the data itself over whole periods, where small errors cancel."""
    lag = min(samples.per_period, int(np.quantile(samples.ahead[~samples.held_out], 0.6)))
    rows = samples.draw(MOST_ROWS, random, ahead=lag, evenness=0)
    before, after = (_phases(phase_network, samples.states[at]) for at in (rows, rows + lag))
    return guess + float(np.median(wrap(after - before - guess * lag))) / lag


@torch.no_grad()
def distance_limit(
    samples: Samples, autoencoder: Autoencoder, random: np.random.Generator
) -> float:
    raw = samples.states[samples.draw(MOST_ROWS, random)] * samples.scale + samples.center
    furthest = autoencoder.step(as_tensor(raw))[:, 2].quantile(0.9999).clamp(min=0).sqrt()
    return max(LEAST_LIMIT, LIMIT_MARGIN * float(furthest))


def _gradient_figures(orbit: Orbit, phase_network: nn.Module) -> dict[str, float]:
    """The encoder is fitted apart from the field, so its own gradient is a check on both."""
    cycle = as_tensor(orbit.states).requires_grad_()
    gradient = torch.autograd.grad(angle(phase_network(cycle)).sum(), cycle)[0].numpy()
    return {
        "normalization_error": _rms(np.sum(gradient * orbit.tangents, axis=1) - 1),
        "gradient_error": _rms(gradient - orbit.sensitivity) / _rms(orbit.sensitivity),
    }


def held_out_quality(
    samples: Samples, orbit: Orbit, autoencoder: Autoencoder, phase_network: nn.Module, speed: float
) -> dict[str, float]:
    rows = np.flatnonzero(samples.held_out)[:MOST_ROWS]
    offsets = _phases(phase_network, samples.states[rows]) + speed * samples.ahead[rows]
    runs = np.split(offsets, np.flatnonzero(samples.ends[rows])[:-1] + 1)
    drifts = [wrap(run - np.angle(np.exp(1j * run[len(run) // 2 :]).sum())) for run in runs]
    with torch.no_grad():
        raw = as_tensor(samples.states[rows] * samples.scale + samples.center)
        rebuilt = torch.cat([autoencoder.decoder(autoencoder.encoder(x)) for x in raw.split(4096)])
        far = autoencoder.step(raw)[:, 2].numpy() > OFF_CYCLE**2
    misses = sizes((rebuilt - raw).numpy() / samples.scale)
    quality = {
        "held_out_trajectories": len(runs),
        "phase_drift": float(np.median([_rms(drift) for drift in drifts])),
        "phase_drift_at_start": float(np.median([abs(drift[0]) for drift in drifts])),
        "reconstruction_error": _rms(misses),
        **_gradient_figures(orbit, phase_network),
    }
    if far.any():
        quality["reconstruction_error_off_cycle"] = float(np.median(misses[far]))
    return quality
