"""Trajectories of the learned field from fresh starts, on which the autoencoder is trained.

The data holds a thousand states far from the cycle. The field is a far simpler function than the
phase, so it is known well between them, and can supply as many more as the encoder needs.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from controller.arrays import Array, rms
from controller.outliers import outlier_limit
from trainer.autoencoder import as_tensor
from trainer.state.chart import FEW_CHANNELS
from trainer.state.dynamics import Dynamics
from trainer.state.field import BLOCK, VectorField
from trainer.state.orbit import NODES
from trainer.state.reset import Reset
from trainer.state.samples import nearest
from trainer.state.step_fit import StepFit

ROLLOUTS_A_CHANNEL, MAX_ROLLOUTS = 3000, 16_000
SNAPSHOTS = (0, 1 / 64, 1 / 24, 1 / 8, 1 / 3, 2 / 3, 1)  # dense early, where states differ most
DECAYS = 1.5  # time constants of the slowest mode that a rollout lasts
SHORTEST, LONGEST = 0.3, 2.0  # periods
# A wide field is costly to follow, and its many directions need many starts. So most rollouts
# stop once the fast offsets are gone, and take their phase from the fewer that go on.
BRIEF = (1 / 8, 1 / 64)  # of the whole duration
WORK = 1.2e10  # weights × steps × starts, at each duration: about five seconds
MAX_BRIEF = 40_000


@dataclass(frozen=True)
class Rollouts:
    states: Tensor  # [snapshots, starts, channels], standardized
    times: Tensor  # [snapshots], in radians of the phase

    def carried_back(self, end_phases: Tensor) -> Tensor:
        """[snapshots, starts]: the phases, given that of each rollout's end."""
        return end_phases + (self.times - self.times[-1])[:, None]


def _typical_offset(dynamics: Dynamics) -> float:
    """The spread, in standard deviations a channel, of the disturbances in the data."""
    samples, cycle = dynamics.fit.samples, dynamics.orbit.states
    at_starts = nearest(samples.states[samples.starts], cycle)[1]
    anywhere = nearest(samples.states[:: len(samples.states) // 20_000 + 1], cycle)[1]
    across = max(np.sqrt(np.mean(np.minimum(at_starts, 2) ** 2)), np.quantile(anywhere, 0.9))
    return 1.1 * float(across) * math.sqrt(samples.channels / (samples.channels - 1))


def _shape_of_offsets(dynamics: Dynamics) -> Array:
    """Turns offsets that are even in all coordinates into ones spread like the data's."""
    samples, cycle = dynamics.fit.samples, dynamics.orbit.states
    if isinstance(dynamics.fit, StepFit):
        return np.eye(samples.channels)
    rows = np.r_[samples.starts, samples.draw(2 * samples.channels, dynamics.fit.random)]
    offsets = samples.states[rows] - cycle[nearest(samples.states[rows], cycle)[0]]
    root = np.asarray(np.linalg.qr(offsets, mode="r"))
    return root / rms(np.linalg.norm(root, axis=0))


def _starts(dynamics: Dynamics, count: int) -> Tensor:
    """Mostly as far from the cycle as the data's disturbances; some nearer; some of its own."""
    samples, random = dynamics.fit.samples, dynamics.fit.random
    spreads = _typical_offset(dynamics) * np.minimum(random.uniform(0, 3, (count, 1)), 1)
    starts = dynamics.orbit.states[random.integers(NODES, size=count)]
    starts += spreads * random.standard_normal(starts.shape) @ _shape_of_offsets(dynamics)
    starts[::10] = samples.states[samples.draw(len(starts[::10]), random)]
    within = np.clip(starts, samples.states.min(axis=0), samples.states.max(axis=0))
    return as_tensor(within, dynamics.fit.device)


def _follow(
    field: VectorField, reset: Reset | None, states: Tensor, time: float, steps: int
) -> Tensor:
    """The states `time` later, through any resets on the way."""
    if reset is None:
        return states + field.change(states, time, steps)
    for _ in range(steps):
        later = states + field.change(states, time / steps, 1)
        fired = ~(reset.threshold.height(later) < 0) & states.isfinite().all(dim=1)
        if fired.any():
            later[fired] = reset.across(field, states[fired], time / steps)
        states = later
    return states


@torch.no_grad()
def _rollouts(dynamics: Dynamics, times: Array, count: int) -> Rollouts:
    fit, reset, period = dynamics.fit, dynamics.orbit.reset, dynamics.orbit.period
    times, legs = fit.legs(times)
    count = min(count, math.ceil(WORK / fit.field.size / legs.sum()))
    block = BLOCK // (2 if isinstance(fit, StepFit) else 8)  # the others have more terms
    snapshots = [_starts(dynamics, count)]
    for time, steps in zip(np.diff(times), legs, strict=True):
        later = [
            _follow(fit.field, reset, rows, time, steps) for rows in snapshots[-1].split(block)
        ]
        snapshots.append(torch.cat(later))
    states = torch.stack(snapshots)

    ends = states[-1].nan_to_num(1e3).clamp(-1e3, 1e3).cpu().numpy()
    distances = nearest(ends, dynamics.orbit.states)[1]
    returning = distances < outlier_limit(distances, 3, _typical_offset(dynamics) / 2)
    turns = as_tensor(times * math.tau / period, fit.device)
    return Rollouts(states[:, torch.from_numpy(returning)], turns)


def roll_out(dynamics: Dynamics) -> list[Rollouts]:
    """Whole rollouts, and for many channels the brief ones after them."""
    period, slowest_rate = dynamics.orbit.period, dynamics.modes[0].exponent.real
    duration = float(np.clip(DECAYS / abs(slowest_rate), SHORTEST * period, LONGEST * period))
    channels = dynamics.fit.samples.channels
    count = min(ROLLOUTS_A_CHANNEL * channels, MAX_ROLLOUTS)
    found = [_rollouts(dynamics, duration * np.array(SNAPSHOTS), count)]
    for share in BRIEF if channels > FEW_CHANNELS else ():
        times = share * float(found[0].times[-1]) * np.array([0, 1 / 3, 1])
        found.append(_rollouts(dynamics, times, MAX_BRIEF))
    return found
