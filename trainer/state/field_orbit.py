"""Find a field's limit cycle, by multiple shooting."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator

from controller.arrays import Array
from trainer.state.field import VectorField
from trainer.state.orbit import (
    NODES,
    OMEGA_TOLERANCE,
    SAME_CYCLE,
    LearnedOrbit,
    NoCycle,
    attracting,
    repeating_trace,
)
from trainer.state.reset import Reset, fit_reset
from trainer.state.samples import Samples

NEWTON_ROUNDS = 20
CLOSED = 1e-6  # standard deviations
NEUTRAL = 0.003  # how far from 1 the multiplier along the cycle may be
MAX_STEPS = 40  # from one node to the next
POINTS_A_NODE = 4  # so that a Fourier series through a narrow spike does not ring


@dataclass(frozen=True, kw_only=True)
class FieldOrbit(LearnedOrbit):
    steps: int  # of Runge–Kutta, from one node to the next

    @torch.no_grad()
    def fine_states(self, field: VectorField) -> Array:
        field, time = field.in_double(), self.period / NODES / POINTS_A_NODE
        points = [torch.tensor(self.states)]
        if self.reset:
            points[0][:1] = self.reset.land(points[0][:1])
        for _ in range(POINTS_A_NODE - 1):
            points.append(points[-1] + field.change(points[-1], time, self.steps))
        return np.r_[self.states[:1], torch.stack(points, dim=1).flatten(0, 1).numpy()[1:]]

    def of(self, field: VectorField) -> "FieldOrbit":
        return _close(field, self.states, self.period, self.steps, self.reset)


def _correction(maps: Array, gaps: Array, velocities: Array, held: Array) -> tuple[Array, float]:
    """Newton's step for every node and for the period. The first moves square to `held`."""
    channels = gaps.shape[1]
    # Each node's move is linear in the first node's move, the change of period, and 1.
    moves = np.zeros((NODES + 1, channels, channels + 2))
    moves[0, :, :channels] = np.eye(channels)
    moves[1:, :, -2] = np.roll(velocities, -1, axis=0) / NODES
    moves[1:, :, -1] = gaps
    for node in range(NODES):
        moves[node + 1] += maps[node] @ moves[node]
    closure = np.vstack([moves[-1] - moves[0], np.r_[held, 0, 0]])
    if not np.all(np.isfinite(closure)):
        raise NoCycle
    unknowns = np.linalg.lstsq(closure[:, :-1], -closure[:, -1], rcond=None)[0]
    return moves[:-1] @ np.r_[unknowns, 1], unknowns[-1]


@torch.no_grad()
def _close(
    field: VectorField, states: Array, period: float, steps: int, reset: Reset | None = None
) -> FieldOrbit:
    """The cycle near `states` [NODES, channels]."""
    field = field.in_double()
    for attempt in range(NEWTON_ROUNDS):
        nodes = torch.from_numpy(states)
        starts, saltation = nodes.clone(), torch.eye(nodes.shape[1]).to(nodes)
        if reset:
            starts[0], saltation = reset.saltation(field, nodes[0])
        later, maps = (each.numpy() for each in field.transitions(starts, period / NODES, steps))
        maps[0] = maps[0] @ saltation.numpy()
        velocities = field(nodes).numpy()
        held = reset.threshold.normal.numpy() if reset else velocities[0]
        moves, longer = _correction(maps, later - np.roll(states, -1, axis=0), velocities, held)
        size = max(np.abs(moves).max(), abs(longer))
        if attempt and size < CLOSED:
            tangents = velocities * period / math.tau
            return FieldOrbit(states, maps, tangents, period, reset, steps=steps)
        share = min(1, SAME_CYCLE / size)
        states, period = states + share * moves, period + share * longer
        if abs(period / math.tau - 1) > OMEGA_TOLERANCE:
            break
    raise NoCycle


def _loop_from_reset(field: VectorField, reset: Reset, step: float) -> tuple[Array, float]:
    """Nodes and a period: the field is followed from the reset until it is due again."""
    path = [reset.land(reset.threshold.point[None])]
    while reset.threshold.height(later := path[-1] + field.change(path[-1], step, 1)) < 0:
        path.append(later)
        if len(path) * step > 2 * math.tau:
            raise NoCycle
    peak, wait = reset.threshold.reach(field, path[-1])
    times = step * np.arange(len(path))
    period, states = times[-1] + float(wait), torch.cat([*path, peak]).numpy()
    if not (period > times[-1] and np.all(np.abs(states) < 1e3)):
        raise NoCycle
    trace = PchipInterpolator(np.r_[times, period], states)
    return np.roll(trace(period * np.arange(1, NODES + 1) / NODES), 1, axis=0), period


def _smooth_orbit(field: VectorField, samples: Samples, longest_step: float) -> FieldOrbit:
    """The steps that suit most states may be too long for the stiffest stretch of the cycle."""
    for step in (longest_step, longest_step / 4):
        with suppress(NoCycle):
            start = field.speed.new_tensor(samples.cycle[:1])
            trace, period = repeating_trace(field, start, min(step / 2, math.tau / 200))
            loop = trace(period * (1 + np.arange(NODES) / NODES))
            return _close(field, loop, period, math.ceil(period / NODES / step))
    raise NoCycle


@torch.no_grad()
def find_orbit(field: VectorField, samples: Samples, longest_step: float) -> LearnedOrbit:
    if len(samples.jumps):
        field = field.in_double()
        reset = fit_reset(field, samples, np.random.default_rng(0))
        loop, period = _loop_from_reset(field, reset, min(longest_step, math.tau / 200))
        orbit = _close(field, loop, period, math.ceil(period / NODES / longest_step), reset)
    else:
        reset, orbit = None, _smooth_orbit(field, samples, longest_step)
    # An offset along the cycle must come back as it left. If not, a jump was stepped too coarsely.
    while np.abs(orbit.multipliers - 1).min() > NEUTRAL:
        if orbit.steps >= MAX_STEPS:
            raise NoCycle
        orbit = _close(field, orbit.states, orbit.period, 3 * orbit.steps, reset)
    return attracting(orbit, samples)
