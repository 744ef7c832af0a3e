"""Neurons that are reset when they reach a threshold, with their true cycle and phase.

Every reset is timed exactly. The phase is read from the times of later resets, and Z from its
differences, so neither rests on an adjoint equation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp

from controller.arrays import Array, wrap
from controller.runge_kutta import runge_kutta
from plant_sim.generate import Protocol, SimulatedData

STEPS_A_PERIOD = 100  # at least
MAX_MOVE = 0.01  # of the way from the start to the threshold, in one step
SETTLED = 1e-8  # of the period
MAX_PERIODS = 60
NUDGE = 1e-4  # standard deviations
UNSCORED = 0.01  # of the cycle, on each side of the reset


@dataclass(frozen=True)
class ResetSystem:
    """dx/dt = field(*x), until the first channel reaches `threshold` and x becomes reset(*x)."""

    channels: list[str]
    field: Callable[..., tuple[Array, ...]]
    threshold: float
    reset: Callable[..., tuple[Array | float, ...]]
    start: tuple[float, ...]
    rough_period: float

    def velocity(self, states: Array) -> Array:
        return np.column_stack(self.field(*states.T))

    def landing(self, states: Array) -> Array:
        return np.column_stack(np.broadcast_arrays(*self.reset(*states.T)))


def izhikevich(a: float = 0.02, b: float = 0.2, c: float = -65, d: float = 8) -> ResetSystem:
    """Izhikevich, IEEE Trans. Neural Netw. 14, 1569 (2003), at a current of 10: regular spiking."""
    return ResetSystem(
        ["v", "u"],
        lambda v, u: (0.04 * v**2 + 5 * v + 150 - u, a * (b * v - u)),
        30,
        lambda v, u: (c, u + d),
        (-69.06, -4.86),
        5 * d,
    )


def adaptive_exponential() -> ResetSystem:
    """Brette and Gerstner, J. Neurophysiol. 94, 3637 (2005), at 1 nA. No sample shows its peak."""
    return ResetSystem(
        ["v", "w"],
        lambda v, w: (
            (30 * (2 * np.exp((v + 50.4) / 2) - v - 70.6) - w + 1000) / 281,
            (4 * (v + 70.6) - w) / 144,
        ),
        -20,
        lambda v, w: (-70.6, w + 80.5),
        (-70.6, 400),
        36,
    )


def adaptive_leaky() -> ResetSystem:
    """A leaky integrate-and-fire neuron with a fast and a slow adaptation current."""
    return ResetSystem(
        ["v", "fast", "slow"],
        lambda v, fast, slow: (2.5 - v - fast - slow, -2 * fast, (0.3 * v - slow) / 3),
        1,
        lambda v, fast, slow: (0, fast + 1, slow + 0.3),
        (0, 1, 1),
        1.3,
    )


def run(system: ResetSystem, starts: Array, times: Array, push: Array) -> tuple[Array, Array]:
    """The states [starts, times, channels], and the time of each start's last reset.

    `push` [starts, channels] is added to dx/dt. Each start takes steps of its own length.
    """
    states, path = starts.astype(float), np.empty((len(starts), len(times), starts.shape[1]))
    clocks, last_resets = np.zeros(len(starts)), np.full(len(starts), np.nan)
    taken = np.zeros(len(starts), int)
    longest_move = MAX_MOVE * (system.threshold - system.start[0])

    def by_time(rows: Array) -> Array:
        return system.velocity(rows) + push[live]

    def by_level(rows: Array) -> Array:
        """Of the state and of the time, with the first channel as the clock."""
        velocity = system.velocity(rows[:, :-1]) + push[fired]
        return np.c_[velocity, np.ones(len(rows))] / velocity[:, :1]

    while len(live := np.flatnonzero(taken < len(times))):
        here, left = states[live], times[taken[live]] - clocks[live]
        rate = np.abs(by_time(here)[:, 0]) / longest_move + STEPS_A_PERIOD / system.rough_period
        steps = np.minimum(left, 1 / rate)
        states[live] = runge_kutta(by_time, here, steps[:, None])
        over = states[live, 0] >= system.threshold
        if len(fired := live[over]):
            rest = system.threshold - here[over, 0]
            peaks = runge_kutta(by_level, np.c_[here[over], 0 * rest], rest[:, None])
            states[fired], steps[over] = system.landing(peaks[:, :-1]), peaks[:, -1]
            last_resets[fired] = clocks[fired] + steps[over]
        clocks[live] += steps
        due = live[steps >= left]
        path[due, taken[due]] = states[due]
        taken[due] += 1
    return path, last_resets


class ResetCycle:
    """The cycle of a system with one reset a period, which is at phase zero."""

    def __init__(self, system: ResetSystem):
        self.system = system
        self._landing, self.period = np.array([system.start], float), math.inf
        before, self._settling = 0.0, 0  # the periods in which an offset dies out
        while abs(before / self.period - 1) > SETTLED and self._settling < MAX_PERIODS:
            before, (self._landing, self.period) = self.period, self._next_landing()
            self._settling += 1
        self.omega = math.tau / self.period

    def _next_landing(self) -> tuple[Array, float]:
        def gap(_: float, state: Array) -> float:
            return float(state[0] - self.system.threshold)

        gap.terminal = True  # type: ignore[attr-defined]
        with np.errstate(all="ignore"):  # a rejected step may overshoot the spike
            solution = solve_ivp(
                lambda _, state: self.system.field(*state),
                (0, 100 * self.system.rough_period),
                self._landing[0],
                "DOP853",
                events=gap,
                rtol=1e-10,
                atol=1e-10,
            )
        return self.system.landing(solution.y[:, -1:].T), float(solution.t[-1])

    def states(self, phases: Array) -> Array:
        times, order = np.unique(phases % math.tau / self.omega, return_inverse=True)
        return run(self.system, self._landing, times, 0 * self._landing)[0][0, order]

    @cached_property
    def scale(self) -> Array:
        """Each channel's standard deviation on the cycle."""
        return np.asarray(self.states((np.arange(2048) + 0.5) * math.tau / 2048).std(axis=0))

    def scored(self, phases: Array) -> Array:
        """Which phases are clear of the reset, where Z jumps."""
        return np.abs(wrap(phases)) > UNSCORED * math.tau

    def phase(self, states: Array) -> Array:
        """The asymptotic phase in [0, 2π)."""
        span = np.array([self._settling * self.period])
        return np.asarray(-self.omega * run(self.system, states, span, 0 * states)[1] % math.tau)

    def sensitivity(self, phases: Array) -> Array:
        nudges = NUDGE * np.diag(self.scale)
        nudged = self.states(phases)[:, None] + np.stack([nudges, -nudges])[:, None]
        ahead, behind = self.phase(nudged.reshape(-1, len(nudges))).reshape(nudged.shape[:-1])
        return np.asarray(wrap(ahead - behind) / (2 * NUDGE * self.scale))

    def perturbed(self, phases: Array, spread: float, random: np.random.Generator) -> Array:
        """States `spread` standard deviations off the cycle, and short of the threshold."""
        states = self.states(phases)
        states += spread * self.scale * random.normal(size=states.shape)
        states[:, 0] = np.minimum(states[:, 0], self.system.threshold - 0.1 * self.scale[0])
        return states

    def record(self, starts: Array, dt: float, samples: int) -> Array:
        """[starts, samples, channels]."""
        return run(self.system, starts, dt * np.arange(samples), 0 * starts)[0]

    def generate(self, protocol: Protocol) -> SimulatedData:
        """Trials from perturbed starts, with no kicks and no stimulus."""
        random, dt = np.random.default_rng(protocol.seed), self.period / protocol.samples_per_period
        phases = np.linspace(0, math.tau, protocol.trajectories, endpoint=False)
        starts = self.perturbed(phases, protocol.spread, random)
        states = self.record(starts, dt, round(protocol.periods * protocol.samples_per_period))
        assert isinstance(protocol.noise, float | int)
        x = states + protocol.noise * self.scale * random.normal(size=states.shape)
        return SimulatedData(x, dt, self.system.channels, x[:, :, :0], [], states)
