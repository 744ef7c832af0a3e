"""Figures that need no truth, measured on the trajectories that were held out."""

import math

import numpy as np
import torch
from torch import Tensor

from controller.arrays import Array, rms, wrap
from trainer.autoencoder import Autoencoder, angle, as_tensor, phase_gradient
from trainer.state.samples import Samples, sizes

MOST_ROWS = 60_000
CHECKED_PHASES = 512
OFF_CYCLE = 0.2  # standard deviations
AT_RESET = 0.01  # of the cycle on each side, where the stored series round off its jump
LIMIT_MARGIN = 1.4  # the furthest training states are rare, so fresh ones go somewhat further
LEAST_LIMIT = 1.0  # standard deviations; control itself pushes a state about this far at most


def _raw(samples: Samples, rows: Array) -> Tensor:
    return as_tensor(samples.chart.raw(samples.states[rows]))


@torch.no_grad()
def _phases(autoencoder: Autoencoder, raw: Tensor) -> Array:
    return torch.cat([angle(autoencoder.step(part)) for part in raw.split(4096)]).double().numpy()


def measure_omega(
    samples: Samples, autoencoder: Autoencoder, guess: float, random: np.random.Generator
) -> float:
    """From the data itself, over whole periods, where the encoder's small errors cancel."""
    lag = min(samples.per_period, int(np.quantile(samples.ahead[~samples.held_out], 0.6)))
    rows, time = samples.draw(MOST_ROWS, random, ahead=lag, evenness=0), lag * samples.dt
    before, after = (_phases(autoencoder, _raw(samples, at)) for at in (rows, rows + lag))
    return guess + float(np.median(wrap(after - before - guess * time))) / time


@torch.no_grad()
def distance_limit(
    samples: Samples, autoencoder: Autoencoder, random: np.random.Generator
) -> float:
    raw = _raw(samples, samples.draw(MOST_ROWS, random))
    furthest = autoencoder.step(raw)[:, 2].quantile(0.9999).clamp(min=0).sqrt()
    return max(LEAST_LIMIT, LIMIT_MARGIN * float(furthest))


def _clear_of_reset(samples: Samples, phases: Array) -> Array:
    return np.abs(wrap(phases)) >= (AT_RESET * math.tau if len(samples.jumps) else 0)


def _gradient_figures(autoencoder: Autoencoder, samples: Samples) -> dict[str, float]:
    """The encoder's own gradient on the cycle, against the stored tangent and the stored Z."""
    even, scale = np.linspace(0, math.tau, CHECKED_PHASES, endpoint=False), samples.scale
    phases = as_tensor(even[_clear_of_reset(samples, even), None])
    with torch.no_grad():
        latents = autoencoder.encoder(torch.zeros(len(phases), len(scale))).zero_()
        latents[:, :2] = torch.cat([phases.cos(), phases.sin()], dim=1)
        cycle = autoencoder.decoder(latents)
        tangent = autoencoder.decoder_derivative(phases).numpy()
        stored = autoencoder.sensitivity(phases).numpy()
    gradient = phase_gradient(autoencoder.step, cycle)
    return {
        "normalization_error": rms(np.sum(gradient * tangent, axis=1) - 1),
        "gradient_error": rms((gradient - stored) * scale) / rms(stored * scale),
    }


def held_out_quality(samples: Samples, autoencoder: Autoencoder, omega: float) -> dict[str, float]:
    rows = np.flatnonzero(samples.held_out)[:MOST_ROWS]
    raw = _raw(samples, rows)
    phases = _phases(autoencoder, raw)
    offsets = phases + omega * samples.dt * samples.ahead[rows]
    runs = np.split(offsets, np.flatnonzero(samples.ends[rows])[:-1] + 1)
    drifts = [wrap(run - np.angle(np.exp(1j * run[len(run) // 2 :]).sum())) for run in runs]
    with torch.no_grad():
        rebuilt = torch.cat([autoencoder.decoder(autoencoder.encoder(x)) for x in raw.split(4096)])
        far = autoencoder.step(raw)[:, 2].numpy() > OFF_CYCLE**2
    # In the data's own spread, since a channel that is still on the cycle may move far off it.
    misses = sizes((rebuilt - raw).numpy() / np.maximum(samples.scale, raw.numpy().std(axis=0)))
    quality = {
        "held_out_trajectories": len(runs),
        "phase_drift": float(np.median([rms(drift) for drift in drifts])),
        "phase_drift_at_start": float(np.median([abs(drift[0]) for drift in drifts])),
        "reconstruction_error": rms(misses[_clear_of_reset(samples, phases)]),
        **_gradient_figures(autoencoder, samples),
    }
    if far.any():
        quality["reconstruction_error_off_cycle"] = float(np.median(misses[far]))
    return quality
