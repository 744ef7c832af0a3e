"""Figures that need no truth, measured on the trajectories that were held out."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from controller.arrays import Array, mean_angle, rms, rounded, wrap
from controller.model.manifest import Calibration
from trainer.autoencoder import Autoencoder, angle, as_tensor, phase_gradient
from trainer.calibration import by_distance
from trainer.state.field import BLOCK
from trainer.state.samples import Samples, sizes

MAX_ROWS = 60_000
CHECKED_PHASES = 512
OFF_CYCLE = 0.2  # standard deviations
AT_RESET = 0.01  # of the cycle on each side, where the stored series round off its jump
LIMIT_MARGIN = 1.4  # the furthest training states are rare, so fresh ones go somewhat further
MIN_LIMIT = 1.0  # standard deviations; control itself pushes a state about this far at most
MIN_RUN = 1.5  # periods: one to settle in, and some time before it
MIN_RUNS = 8  # each passes the far states only once
MAX_WANDERING = 0.5  # in a period, over the error. Noise in the dynamics gives 1, and none 0.2


def _raw(samples: Samples, rows: Array) -> Tensor:
    return as_tensor(samples.chart.raw(samples.states[rows]))


@torch.no_grad()
def _read(samples: Samples, autoencoder: Autoencoder, rows: Array) -> tuple[Array, Array]:
    """The phase of each of `rows`, and its distance from the cycle."""
    found = torch.cat([autoencoder.step(part) for part in _raw(samples, rows).split(BLOCK)])
    return angle(found).double().numpy(), found[:, 2].double().clamp(min=0).sqrt().numpy()


def measure_omega(
    samples: Samples, autoencoder: Autoencoder, guess: float, random: np.random.Generator
) -> float:
    """From the data itself, over whole periods, where the encoder's small errors cancel."""
    lag = min(samples.per_period, int(np.quantile(samples.ahead[~samples.held_out], 0.6)))
    rows, time = samples.draw(MAX_ROWS, random, ahead=lag, evenness=0), lag * samples.dt
    before, after = (_read(samples, autoencoder, at)[0] for at in (rows, rows + lag))
    return guess + float(np.median(wrap(after - before - guess * time))) / time


def distance_limit(
    samples: Samples, autoencoder: Autoencoder, random: np.random.Generator
) -> float:
    distances = _read(samples, autoencoder, samples.draw(MAX_ROWS, random))[1]
    return max(MIN_LIMIT, LIMIT_MARGIN * float(np.quantile(distances, 0.9999)))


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


@torch.no_grad()
def _amplitude_range(samples: Samples, autoencoder: Autoencoder) -> list[float]:
    """The size that each amplitude reaches, but for a few wild states."""
    rows = np.r_[samples.starts, samples.draw(MAX_ROWS // 10, np.random.default_rng(0))]
    sizes = autoencoder.encoder(_raw(samples, rows))[:, 2:].abs().numpy()
    return rounded(np.quantile(sizes, 0.998, axis=0))


def _held_out(samples: Samples) -> tuple[Array, list[Array]]:
    """Its rows, and the places of each unbroken run among them."""
    rows = np.flatnonzero(samples.held_out)[:MAX_ROWS]
    return rows, np.split(np.arange(len(rows)), np.flatnonzero(samples.ends[rows])[:-1] + 1)


def held_out_quality(samples: Samples, autoencoder: Autoencoder, omega: float) -> dict[str, Any]:
    rows, runs = _held_out(samples)
    raw, (phases, distances) = _raw(samples, rows), _read(samples, autoencoder, rows)
    offsets = phases + omega * samples.dt * samples.ahead[rows]
    drifts = [wrap(offsets[run] - mean_angle(offsets[run[len(run) // 2 :]])) for run in runs]
    with torch.no_grad():
        rebuilt = torch.cat([autoencoder.decoder(autoencoder.encoder(x)) for x in raw.split(BLOCK)])
    # In the data's own spread, since a channel that is still on the cycle may move far off it.
    misses = sizes((rebuilt - raw).numpy() / np.maximum(samples.scale, raw.numpy().std(axis=0)))
    quality: dict[str, Any] = {
        "held_out_trajectories": len(runs),
        "phase_drift": float(np.median([rms(drift) for drift in drifts])),
        "phase_drift_at_start": float(np.median([abs(drift[0]) for drift in drifts])),
        "reconstruction_error": rms(misses[_clear_of_reset(samples, phases)]),
        "amplitude_range": _amplitude_range(samples, autoencoder),
        **_gradient_figures(autoencoder, samples),
    }
    if (far := distances > OFF_CYCLE).any():
        quality["reconstruction_error_off_cycle"] = float(np.median(misses[far]))
    return quality


def calibrate(
    samples: Samples, autoencoder: Autoencoder, omega: float, noisy: bool = True
) -> Calibration | None:
    """From the errors on held-out runs, against the phase to which each one settles.

    None where the runs are too few, or the rhythm's own wandering hides the errors.
    """
    (rows, runs), period = _held_out(samples), samples.per_period
    phases, distances = _read(samples, autoencoder, rows)
    offsets = phases + omega * samples.dt * samples.ahead[rows]
    if len(runs := [run for run in runs if len(run) >= MIN_RUN * period]) < MIN_RUNS:
        return None

    def settled(run: Array) -> float:  # over a whole period, where the errors on the cycle cancel
        return mean_angle(offsets[run[-period:]])

    errors = np.concatenate([wrap(offsets[run] - settled(run)) for run in runs])
    slips = [settled(run) - settled(run[: max(len(run) - period, period)]) for run in runs]
    wandering = np.median(np.abs(wrap(np.array(slips))))
    if noisy and wandering > MAX_WANDERING * np.median(np.abs(errors)):
        return None
    return by_distance(distances[np.concatenate(runs)], errors)
