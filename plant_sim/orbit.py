"""Find a system's stable periodic orbit: let it settle, then close the loop by Newton's method."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.integrate import LSODA, solve_ivp
from scipy.interpolate import CubicHermiteSpline

from controller.arrays import Array
from controller.errors import PhasesyncError
from plant_sim.system import System

SETTLING_STEPS = 150_000  # several hundred cycles, and a few seconds
RECURRENCE = 1e-3  # of each channel's range: near enough for Newton's method
CLOSURE = 1e-9  # of each channel's range
NEWTON_ROUNDS = 8
# To each of the solver's steps: the fewest that keep Runge–Kutta stable, for a system so large that
# memory counts, and the usual number, between which interpolation is good to about 1e-8.
NODES_A_STEP = 3, 12
PROPAGATOR_VALUES = 30_000_000  # 240 MB
BATCH = 500  # nodes whose Jacobians are held at once
DIFFERENCE_STEP = 2e-6  # of each channel's range: balances rounding against truncation


@dataclass(frozen=True)
class Orbit:
    """One period, on nodes that crowd where the motion is fast."""

    times: Array  # [nodes], from 0 to the period
    states: Array  # [nodes, channels]
    ranges: Array  # [channels], the unit in which `propagators` work
    propagators: Array  # [nodes − 1, channels, channels]: a small deviation, from node to node


def compose(propagators: Array) -> Array:
    identity = np.eye(propagators.shape[1])
    return reduce(lambda total, step: step @ total, propagators, identity)


def _no_cycle(system: System, cause: str) -> PhasesyncError:
    return PhasesyncError(
        f"{system.name} has no stable cycle to find: {cause}. "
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


def _settle(system: System) -> tuple[Array, float, Array]:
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
                raise _no_cycle(system, "its state grows without bound, or is not a number")
            times.append(solver.t)
            states.append(solver.y)
            if len(states) > 20 and (np.abs(solver.y - states[-20]) < 1e-10 * size).all():
                raise _no_cycle(system, "it comes to rest")
        ranges = np.ptp(states, axis=0)
        widest = np.maximum(widest, ranges)
        # A channel may be constant on the cycle, and still needs a unit.
        moves = ranges > 1e-6 * np.maximum(widest, size)
        if solver.status != "running" or not moves.any():
            raise _no_cycle(system, "it comes to rest")
        ranges = np.where(moves, ranges, size)
        if period := _last_return(system, np.array(times), np.array(states), ranges):
            return solver.y, period, ranges
        steps, taken = int(1.5 * steps), taken + steps
    raise _no_cycle(system, "its motion never repeats, so it may be chaotic")


def _jacobians(system: System, states: Array, ranges: Array) -> Array:
    """∂F/∂x in units of `ranges`, [states, channels, channels]."""
    nudges = DIFFERENCE_STEP * np.diag(ranges)
    columns = [system.velocity(states + dx) - system.velocity(states - dx) for dx in nudges]
    return np.stack(columns, axis=2) / (2 * DIFFERENCE_STEP * ranges[:, None])


def _propagators(system: System, times: Array, states: Array, ranges: Array) -> Array:
    """One Runge–Kutta step of the linearized equations between nodes, by their midpoints."""
    jacobians = _jacobians(system, states, ranges)
    steps = np.diff(times[::2])[:, None, None]
    first, middle, last = steps * jacobians[:-1:2], steps * jacobians[1::2], steps * jacobians[2::2]
    second = middle + middle @ first / 2
    third = middle + middle @ second / 2
    fourth = last + last @ third
    return np.asarray(np.eye(len(ranges)) + (first + 2 * second + 2 * third + fourth) / 6)


def _trace(system: System, start: Array, period: float, ranges: Array) -> Orbit:
    path = solve_ivp(
        lambda _, x: system.velocity(x),
        (0, period),
        start,
        "DOP853",
        dense_output=True,
        rtol=1e-13,
        atol=1e-12 * ranges,
    )
    if not path.success:
        raise _no_cycle(system, "its motion cannot be followed for a whole period")
    steps = len(path.t) - 1
    nodes = steps * int(np.clip(PROPAGATOR_VALUES // (steps * len(start) ** 2), *NODES_A_STEP))
    places = np.linspace(0, steps, 2 * nodes + 1)
    times = np.interp(places, range(len(path.t)), path.t)  # nodes, and the midpoints between
    states = path.sol(times).T
    batches = [slice(2 * first, 2 * (first + BATCH) + 1) for first in range(0, nodes, BATCH)]
    propagators = [_propagators(system, times[batch], states[batch], ranges) for batch in batches]
    return Orbit(times[::2], states[::2], ranges, np.concatenate(propagators))


def _close(system: System, state: Array, period: float, ranges: Array) -> Orbit:
    for _ in range(NEWTON_ROUNDS):
        orbit = _trace(system, state, period, ranges)
        gap = (orbit.states[-1] - state) / ranges
        if np.abs(gap).max() < CLOSURE:
            return orbit
        along = system.velocity(state)[:, None] / ranges[:, None] * period
        shrink = np.eye(len(state)) - compose(orbit.propagators)
        equations = np.block([[shrink, -along], [along.T, np.zeros((1, 1))]])
        change = np.linalg.lstsq(equations, np.append(gap, 0), rcond=None)[0]
        if not np.abs(change).max() < 0.5:
            break
        state, period = state + change[:-1] * ranges, period * (1 + change[-1])
    raise _no_cycle(system, "its motion comes close to repeating, but does not")


@np.errstate(all="ignore")
def find_orbit(system: System) -> Orbit:
    state, period, ranges = _settle(system)
    orbit = _close(system, state, period, ranges)
    # A deviation that alternates in sign makes two turns look like one period.
    half = _last_return(system, orbit.times[1:], orbit.states[1:], ranges)
    if half and half < 0.75 * period:
        halved = _trace(system, orbit.states[0], orbit.times[-1] / 2, ranges)
        if np.abs((halved.states[-1] - halved.states[0]) / ranges).max() < 1e3 * CLOSURE:
            orbit = _close(system, halved.states[0], halved.times[-1], ranges)
    multipliers = np.sort(np.abs(np.linalg.eigvals(compose(orbit.propagators))))
    if abs(multipliers[-1] - 1) > 1e-4 or multipliers[-2] > 1 - 1e-4:
        raise _no_cycle(system, "the orbit that it follows does not attract its neighbours")
    return orbit
