"""Trajectories of the learned field from fresh starts, on which the autoencoder is trained.

The data holds a thousand states far from the cycle. The field is a far simpler function than the
phase, so it is known well between them, and can supply as many more as the encoder needs.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from trainer.autoencoder import as_tensor
from trainer.state.dynamics import Dynamics
from trainer.state.orbit import NODES
from trainer.state.reset import follow
from trainer.state.samples import nearest

SNAPSHOTS = (0, 1 / 64, 1 / 24, 1 / 8, 1 / 3, 2 / 3, 1)  # dense early, where states differ most
DECAYS = 1.5  # time constants of the slowest mode that a rollout lasts
SHORTEST, LONGEST = 0.3, 2.0  # periods
STEPS_A_PERIOD = 80  # at least


@dataclass(frozen=True)
class Rollouts:
    states: Tensor  # [snapshots, starts, channels], standardized
    times: Tensor  # [snapshots], in radians of the phase


def typical_offset(dynamics: Dynamics) -> float:
    """The spread, in standard deviations a channel, of the disturbances in the data."""
    samples, cycle = dynamics.fit.samples, dynamics.orbit.states
    at_starts = nearest(samples.states[samples.starts], cycle)[1]
    anywhere = nearest(samples.states[:: len(samples.states) // 20_000 + 1], cycle)[1]
    across = max(np.sqrt(np.mean(np.minimum(at_starts, 2) ** 2)), np.quantile(anywhere, 0.9))
    return 1.1 * float(across) * math.sqrt(samples.channels / (samples.channels - 1))


def _starts(dynamics: Dynamics, count: int) -> Tensor:
    """Mostly as far from the cycle as the data's disturbances; some nearer; some of its own."""
    samples, random = dynamics.fit.samples, dynamics.fit.random
    spreads = typical_offset(dynamics) * np.minimum(random.uniform(0, 3, (count, 1)), 1)
    starts = dynamics.orbit.states[random.integers(NODES, size=count)]
    starts += spreads * random.standard_normal(starts.shape)
    starts[::10] = samples.states[samples.draw(len(starts[::10]), random)]
    within = np.clip(starts, samples.states.min(axis=0), samples.states.max(axis=0))
    return as_tensor(within, dynamics.fit.device)


@torch.no_grad()
def roll_out(dynamics: Dynamics, slowest_rate: float, count: int) -> Rollouts:
    field, reset, period = dynamics.fit.field, dynamics.orbit.reset, dynamics.orbit.period
    duration = float(np.clip(DECAYS / abs(slowest_rate), SHORTEST * period, LONGEST * period))
    longest_step = min(dynamics.fit.longest_step, period / STEPS_A_PERIOD)
    snapshots = [_starts(dynamics, count)]
    for time in duration * np.diff(SNAPSHOTS):
        steps = math.ceil(time / longest_step)
        snapshots.append(follow(field, reset, snapshots[-1], time, steps))
    states = torch.stack(snapshots)

    ends = states[-1].nan_to_num(1e3).clamp(-1e3, 1e3).cpu().numpy()
    distances = nearest(ends, dynamics.orbit.states)[1]
    returning = distances < max(3 * np.median(distances), typical_offset(dynamics) / 2)
    times = np.array(SNAPSHOTS) * duration * math.tau / period
    return Rollouts(states[:, torch.from_numpy(returning)], as_tensor(times, dynamics.fit.device))
