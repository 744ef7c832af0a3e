"""Find a system's stable periodic orbit: let it settle, then close the loop by Newton's method."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA, solve_ivp
from scipy.interpolate import CubicHermiteSpline

from controller.arrays import Array
from controller.errors import PhasesyncError
from plant_sim.system import System

SETTLING_STEPS = 150_000  # several hundred cycles, and a few seconds
RECURRENCE = 1e-3  # of each channel's range: near enough for Newton's method
HALF_CLOSURE = 1e-6  # of that range: an orbit that is so near after half its time is two turns
NEWTON_ROUNDS = 8
PROPAGATOR_VALUES = 10_000_000  # at most, in a large system, which then gets fewer nodes
BATCH = 500  # nodes whose Jacobians are held at once
DIFFERENCE_STEP = 2e-6  # of each channel's range: balances rounding against truncation
NEAR_A_BOUND = 1e-3  # of the way to it, at most, for that step
LOBATTO = [[1 / 6, -1 / 3, 1 / 6], [1 / 6, 5 / 12, -1 / 12], [1 / 6, 2 / 3, 1 / 6]]


class _Accuracy(NamedTuple):
    """The last two are in units of each channel's range."""

    method: str
    nodes_a_step: int  # between which interpolation is good to about 1e-8
    relative: float
    absolute: float
    closure: float


USUAL = _Accuracy("DOP853", 12, 1e-13, 1e-12, 1e-9)
STIFF = _Accuracy("LSODA", 1, 1e-11, 1e-15, 1e-7)


@dataclass(frozen=True)
class PeriodicOrbit:
    """One period, on nodes that crowd where the motion is fast."""

    times: Array  # [nodes], from 0 to the period
    states: Array  # [nodes, channels]
    ranges: Array  # [channels], the unit in which `propagators` work
    propagators: Array  # [nodes − 1, channels, channels]: a small deviation, from node to node


def compose(propagators: Array) -> Array:
    identity = np.eye(propagators.shape[1])
    return reduce(lambda total, step: step @ total, propagators, identity)


def no_cycle(name: str, cause: str) -> PhasesyncError:
    return PhasesyncError(
        f"{name} has no stable cycle to find: {cause}. "
        "Change its parameters, or the state that it starts from."
    )


def _last_return(system: System, times: Array, states: Array, ranges: Array) -> float | None:
    """How long ago the path last passed through its end point."""
    velocities = system.velocity(states)
    path = CubicHermiteSpline(times, (states - states[-1]) / ranges, velocities / ranges)
    normal = velocities[-1] / ranges
    ahead = CubicHermiteSpline(times, path(times) @ normal, path(times, 1) @ normal)
    crossings = ahead.roots(extrapolate=False)
    crossings = crossings[crossings < times[-2]]
    returns = crossings[np.abs(path(crossings)).max(axis=1) < RECURRENCE]
    return float(times[-1] - returns[-1]) if returns.size else None


def settle(system: System) -> tuple[Array, float, Array]:
    """A state near the cycle, about its period, and each channel's range."""
    size = np.where(system.start != 0, np.abs(system.start), 1)
    solver = LSODA(
        lambda _, x: system.velocity(x), 0, system.start, 1e100, rtol=1e-8, atol=1e-10 * size
    )
    widest = np.zeros_like(size)
    steps, taken = 500, 0
    while taken < SETTLING_STEPS:
        times, states = [solver.t], [solver.y]
        while len(times) < steps and solver.status == "running":
            solver.step()
            if not (np.abs(solver.y) < 1e12 * size).all() or solver.t == times[-1]:
                raise no_cycle(system.name, "its state grows without bound, or is not a number")
            times.append(solver.t)
            states.append(solver.y)
            if len(states) > 20 and (np.abs(solver.y - states[-20]) < 1e-10 * size).all():
                raise no_cycle(system.name, "it comes to rest")
        ranges = np.ptp(states, axis=0)
        widest = np.maximum(widest, ranges)
        # A channel may be constant on the cycle, and still needs a unit.
        moves = ranges > 1e-6 * np.maximum(widest, size)
        if solver.status != "running" or not moves.any():
            raise no_cycle(system.name, "it comes to rest")
        ranges = np.where(moves, ranges, size)
        if period := _last_return(system, np.array(times), np.array(states), ranges):
            return solver.y, period, ranges
        steps, taken = int(1.5 * steps), taken + steps
    raise no_cycle(system.name, "its motion never repeats, so it may be chaotic")


def _jacobians(system: System, states: Array, ranges: Array) -> Array:
    """∂F/∂x in units of `ranges`, [states, channels, channels]."""
    # Near a bound, as for an amount that is almost gone, the rates may turn on a far finer scale.
    room = np.minimum(states - system.bounds[0], system.bounds[1] - states)
    sizes = np.clip(NEAR_A_BOUND * room, DIFFERENCE_STEP**2 * ranges, DIFFERENCE_STEP * ranges)
    columns = [
        (system.velocity(states + sizes * one) - system.velocity(states - sizes * one))
        / (2 * sizes @ one)[:, None]
        for one in np.eye(len(ranges))
    ]
    return np.stack(columns, axis=2) * ranges / ranges[:, None]


def _propagators(system: System, times: Array, states: Array, ranges: Array) -> Array:
    """One step of the linearized equations between nodes, by their midpoints.

    Its method is Lobatto IIIC, which is of fourth order and stable however stiff they are.
    """
    jacobians, size = _jacobians(system, states, ranges), len(ranges)
    steps = np.diff(times[::2])[:, None, None]
    stages = [steps * jacobians[k:][: 2 * len(steps) : 2] for k in range(3)]
    blocks = [
        [weight * stage for weight, stage in zip(row, stages, strict=True)] for row in LOBATTO
    ]
    solved = np.linalg.solve(np.eye(3 * size) - np.block(blocks), np.tile(np.eye(size), (3, 1)))
    return np.asarray(solved[:, -size:] @ system.free_directions(ranges))


def _trace(
    system: System, accuracy: _Accuracy, start: Array, period: float, ranges: Array
) -> PeriodicOrbit:
    path = solve_ivp(
        lambda _, x: system.velocity(x),
        (0, period),
        start,
        accuracy.method,
        dense_output=True,
        rtol=accuracy.relative,
        atol=accuracy.absolute * ranges,
    )
    if not path.success:
        raise no_cycle(system.name, "its motion cannot be followed for a whole period")
    steps = len(path.t) - 1
    afforded = PROPAGATOR_VALUES // (steps * len(start) ** 2)
    nodes = steps * int(np.clip(afforded, 1, accuracy.nodes_a_step))
    places = np.linspace(0, steps, 2 * nodes + 1)
    times = np.interp(places, range(len(path.t)), path.t)  # nodes, and the midpoints between
    states = path.sol(times).T
    batches = [slice(2 * first, 2 * (first + BATCH) + 1) for first in range(0, nodes, BATCH)]
    propagators = [_propagators(system, times[batch], states[batch], ranges) for batch in batches]
    return PeriodicOrbit(times[::2], states[::2], ranges, np.concatenate(propagators))


def _close(
    system: System, accuracy: _Accuracy, state: Array, period: float, ranges: Array
) -> PeriodicOrbit:
    for _ in range(NEWTON_ROUNDS):
        orbit = _trace(system, accuracy, state, period, ranges)
        gap = (orbit.states[-1] - state) / ranges
        if np.abs(gap).max() < accuracy.closure:
            return orbit
        along = system.velocity(state)[:, None] / ranges[:, None] * period
        shrink = np.eye(len(state)) - compose(orbit.propagators)
        equations = np.block([[shrink, -along], [along.T, np.zeros((1, 1))]])
        change = np.linalg.lstsq(equations, np.append(gap, 0), rcond=None)[0]
        if not np.abs(change).max() < 0.5:
            break
        state, period = state + change[:-1] * ranges, period * (1 + change[-1])
    raise no_cycle(system.name, "its motion comes close to repeating, but does not")


@np.errstate(all="ignore")
def find_orbit(system: System) -> PeriodicOrbit:
    accuracy = STIFF if system.follow else USUAL
    state, period, ranges = settle(system)
    orbit = _close(system, accuracy, state, period, ranges)
    # A deviation that alternates in sign makes two turns look like one period.
    half = _last_return(system, orbit.times[1:], orbit.states[1:], ranges)
    if half and half < 0.75 * period:
        halved = _trace(system, accuracy, orbit.states[0], orbit.times[-1] / 2, ranges)
        if np.abs((halved.states[-1] - halved.states[0]) / ranges).max() < HALF_CLOSURE:
            orbit = _close(system, accuracy, halved.states[0], halved.times[-1], ranges)
    multipliers = np.sort(np.abs(np.linalg.eigvals(compose(orbit.propagators))))
    if abs(multipliers[-1] - 1) > 1e-4 or multipliers[-2] > 1 - 1e-4:
        raise no_cycle(system.name, "the orbit that it follows does not attract its neighbours")
    return orbit
