"""The learned field's limit cycle, and the linear maps along it."""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline, PchipInterpolator

from controller.arrays import Array
from trainer.state.field import Field
from trainer.state.reset import Reset, fit_reset
from trainer.state.samples import Samples, nearest

NODES = 1024
NEWTON_ROUNDS = 20
CLOSED = 1e-6  # standard deviations
MAX_CORRECTION = 0.5  # standard deviations
SLOWEST_MULTIPLIER = 0.999  # an offset that outlasts a thousand cycles is not seen to decay
NEUTRAL, MAX_STEPS = 0.003, 40
OMEGA_TOLERANCE = 0.1  # a cycle further than this from the rhythm's frequency is some other cycle


class NoCycle(Exception):
    """The learned field has no stable cycle where the data has its rhythm."""


@dataclass(frozen=True)
class Orbit:
    states: Array  # [NODES, channels], at evenly spaced phases
    maps: Array  # [NODES, channels, channels]: what becomes of a small offset by the next node
    tangents: Array  # [NODES, channels], per radian
    period: float  # in the field's time, so near 2π
    steps: int  # of Runge–Kutta, from one node to the next; 0 for a map
    reset: Reset | None = None  # if there is one, it comes straight after the first node

    def carried_back(self, covector: Array, first: int = 0, last: int = NODES) -> Array:
        """The adjoint equation's solution at nodes `first` to `last` - 1, given it at `last`."""
        rows = []
        for step in self.maps[first:last][::-1]:
            rows.append(covector := covector @ step)
        return np.array(rows[::-1])

    @cached_property
    def multipliers(self) -> Array:
        return np.linalg.eigvals(compose(self.maps))

    def neutral_covectors(self) -> Array:
        """The adjoint equation's periodic solution, of any size."""
        multipliers, vectors = np.linalg.eig(compose(self.maps).T)
        return self.carried_back(vectors[:, np.argmin(np.abs(multipliers - 1))].real)

    @cached_property
    def sensitivity(self) -> Array:
        """Z at each node, scaled so that Z·tangent = 1."""
        rows = self.neutral_covectors()
        return rows / np.sum(rows * self.tangents, axis=1, keepdims=True)

    @property
    def doubt(self) -> Array:
        """[NODES, channels]: the error of Z that comes from working it out, not from the fit."""
        return np.zeros_like(self.states)

    def of(self, field: Field, nudge: float, random: np.random.Generator) -> "Orbit":
        """The cycle of a field near this one's own, and of a reset that is varied by `nudge`."""
        reset = self.reset and self.reset.varied(field, nudge, random)
        return close_orbit(field, self.states, self.period, self.steps, reset)


def compose(maps: Array) -> Array:
    """The product of a power of two of maps, earliest first, along the third axis from the end."""
    while maps.shape[-3] > 1:
        maps = maps[..., 1::2, :, :] @ maps[..., ::2, :, :]
    return maps[..., 0, :, :]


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


def _transitions(
    field: Field, reset: Reset | None, nodes: torch.Tensor, time: float, steps: int
) -> tuple[Array, Array]:
    """Where each node is after `time`, and what becomes of a small offset from it."""
    saltation, starts = torch.eye(nodes.shape[1]).to(nodes), nodes.clone()
    if reset:
        starts[0], saltation = reset.saltation(field, nodes[0])
    later, maps = field.transitions(starts, time, steps)
    maps[0] = maps[0] @ saltation
    return later.numpy(), maps.numpy()


@torch.no_grad()
def close_orbit(
    field: Field, states: Array, period: float, steps: int, reset: Reset | None = None
) -> Orbit:
    """The cycle near `states` [NODES, channels], by multiple shooting."""
    field = copy.deepcopy(field).cpu().double()
    for attempt in range(NEWTON_ROUNDS):
        nodes = torch.from_numpy(states)
        later, maps = _transitions(field, reset, nodes, period / NODES, steps)
        velocities = field(nodes).numpy()
        held = reset.threshold.normal.numpy() if reset else velocities[0]
        moves, longer = _correction(maps, later - np.roll(states, -1, axis=0), velocities, held)
        size = max(np.abs(moves).max(), abs(longer))
        if attempt and size < CLOSED:
            return Orbit(states, maps, velocities * period / math.tau, period, steps, reset)
        share = min(1, MAX_CORRECTION / size)
        states, period = states + share * moves, period + share * longer
        if abs(period / math.tau - 1) > OMEGA_TOLERANCE:
            break
    raise NoCycle


def repeating_trace(field: Field, start: torch.Tensor, step: float) -> tuple[CubicSpline, float]:
    """The field's path from `start` for over two periods, and the time after which it repeats."""
    path = [start]
    for _ in range(math.ceil(2.2 * math.tau / step)):
        path.append(path[-1] + field.change(path[-1], step, 1))
    states = torch.cat(path).cpu().double().numpy()
    if not np.all(np.abs(states) < 1e3):
        raise NoCycle
    trace = CubicSpline(step * np.arange(len(states)), states)
    times, period = math.tau * np.linspace(0.1, 1.05, 400), math.tau
    for reach in (
        OMEGA_TOLERANCE,
        OMEGA_TOLERANCE / 50,
    ):  # finely, as Newton cannot move a sharp jump far
        periods = period + math.tau * reach * np.linspace(-1, 1, 201)
        mismatch = np.abs(trace(times + periods[:, None]) - trace(times)).mean(axis=(1, 2))
        period = periods[np.argmin(mismatch)]
    return trace, period


def _loop_from_reset(field: Field, reset: Reset, step: float) -> tuple[Array, float]:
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


def _smooth_orbit(field: Field, samples: Samples, longest_step: float) -> Orbit:
    """The steps that suit most states may be too long for the stiffest stretch of the cycle."""
    for step in (longest_step, longest_step / 4):
        with suppress(NoCycle):
            start = field.speed.new_tensor(samples.cycle[:1])
            trace, period = repeating_trace(field, start, min(step / 2, math.tau / 200))
            loop = trace(period * (1 + np.arange(NODES) / NODES))
            return close_orbit(field, loop, period, math.ceil(period / NODES / step))
    raise NoCycle


def attracting(orbit: Orbit, samples: Samples) -> Orbit:
    """`orbit`, if it is stable and is the data's cycle."""
    attracts = np.sort(np.abs(orbit.multipliers))[-2] < SLOWEST_MULTIPLIER
    if not attracts or np.median(nearest(samples.cycle, orbit.states)[1]) > MAX_CORRECTION:
        raise NoCycle
    return orbit


@torch.no_grad()
def find_orbit(field: Field, samples: Samples, longest_step: float) -> Orbit:
    if len(samples.jumps):
        field = copy.deepcopy(field).cpu().double()
        reset = fit_reset(field, samples, np.random.default_rng(0))
        loop, period = _loop_from_reset(field, reset, min(longest_step, math.tau / 200))
        orbit = close_orbit(field, loop, period, math.ceil(period / NODES / longest_step), reset)
    else:
        reset, orbit = None, _smooth_orbit(field, samples, longest_step)
    # An offset along the cycle must come back as it left. If not, a jump was stepped too coarsely.
    while np.abs(orbit.multipliers - 1).min() > NEUTRAL:
        if orbit.steps >= MAX_STEPS:
            raise NoCycle
        orbit = close_orbit(field, orbit.states, orbit.period, 3 * orbit.steps, reset)
    return attracting(orbit, samples)
