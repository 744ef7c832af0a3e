"""What the equations say of a cycle: the truth against which models are scored."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from controller.arrays import Array, wrap
from plant_sim.integrator import Integrator
from plant_sim.orbit import compose, find_orbit
from plant_sim.system import System

RETURNED = 3e-5  # standard deviations from the cycle; the phase's error is about its square
LINGERING_PERIODS = 30  # allowed for leaving a basin's edge, on top of the linear decay
FLOQUET_MATRIX_SIZE = 240  # its eigenvalues take a twentieth of a second


class Cycle:
    """A stable limit cycle. Phase zero is where the first channel peaks.

    Phases are [n], in radians, and states are [n, channels].
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self._orbit = orbit = find_orbit(system)
        self.period = float(orbit.times[-1])
        self.omega = math.tau / self.period
        first = CubicSpline(orbit.times, orbit.states[:, 0])
        turns = np.append(first.derivative().roots(extrapolate=False), 0)
        self._nodes = self.omega * (orbit.times - turns[np.nanargmax(first(turns))])
        self._states = self._periodic(orbit.states)
        spread = self.states(np.linspace(0, math.tau, 4096, endpoint=False)).std(axis=0)
        # Each channel's standard deviation on the cycle, or a unit for one that is constant there.
        self.scale: Array = np.where(spread > 1e-6 * orbit.ranges, spread, orbit.ranges)

    def _periodic(self, values: Array) -> CubicSpline:
        return CubicSpline(self._nodes, np.vstack([values[:-1], values[0]]), extrapolate="periodic")

    def states(self, phases: Array) -> Array:
        return np.asarray(self._states(phases))

    def tangent(self, phases: Array) -> Array:
        """∂x/∂θ = F/ω."""
        return self.system.velocity(self.states(phases)) / self.omega

    def sensitivity(self, phases: Array) -> Array:
        """Z, the periodic solution of the adjoint equation with Z·F = ω."""
        return np.asarray(self._sensitivity(phases))

    @cached_property
    def _sensitivity(self) -> CubicSpline:
        orbit = self._orbit
        multipliers, vectors = np.linalg.eig(compose(orbit.propagators).T)
        backwards = [vectors[:, np.argmin(np.abs(multipliers - 1))].real]
        for propagator in orbit.propagators[::-1]:
            backwards.append(backwards[-1] @ propagator)
        adjoint = np.array(backwards[::-1]) / orbit.ranges
        speeds = np.sum(adjoint * self.system.velocity(orbit.states), axis=1, keepdims=True)
        return self._periodic(adjoint * self.omega / speeds)

    @cached_property
    def exponents(self) -> Array:
        """The Floquet exponents other than zero, slowest first, with |imaginary part| ≤ ω/2.

        A decay by more than about 1e-16 within one of the period's pieces is understated.
        """
        # A multiplier such as 1e-100 is lost in the product over a period. The cyclic matrix of
        # the period's pieces has each multiplier's roots as its eigenvalues, and those survive.
        size = len(self.scale)
        pieces = max(FLOQUET_MATRIX_SIZE // size, 1)
        cyclic = np.zeros((pieces, size, pieces, size))
        for piece, steps in enumerate(np.array_split(self._orbit.propagators, pieces)):
            cyclic[(piece + 1) % pieces, :, piece] = compose(steps)
        roots = np.linalg.eigvals(cyclic.reshape(pieces * size, -1)).astype(complex)
        roots = roots[np.argsort(-np.abs(roots))].reshape(size, pieces)[1:]
        rates = np.log(np.abs(roots) + 1e-300).sum(axis=1)
        angles = np.abs(wrap(pieces * np.angle(roots))).mean(axis=1)
        first_of_pair = np.flatnonzero(np.isclose(rates[:-1], rates[1:], rtol=1e-7))
        signed = math.pi * np.round(angles / math.pi)  # a lone multiplier is real
        signed[first_of_pair] = angles[first_of_pair]
        signed[first_of_pair + 1] = -angles[first_of_pair]
        return np.asarray((rates + 1j * signed) / self.period)

    def perturbed(self, phases: Array, spread: float, random: np.random.Generator) -> Array:
        """States `spread` standard deviations off the cycle in each channel, within the bounds."""
        return self.displaced(self.states(phases), spread, random)

    def displaced(self, states: Array, spread: float, random: np.random.Generator) -> Array:
        offsets = spread * self.scale * random.normal(size=states.shape)
        return self.system.displace(states, offsets, self.scale)

    @cached_property
    def _neighbours(self) -> KDTree:
        return KDTree(self._orbit.states / self.scale)

    def nearby_phase(self, states: Array) -> tuple[Array, Array]:
        """The phase to first order in the distance from the cycle, and that distance in σ."""
        phases = self._nodes[self._neighbours.query(states / self.scale)[1]]
        for _ in range(4):
            offsets = states - self.states(phases)
            phases = phases + np.sum(self.sensitivity(phases) * offsets, axis=1)
        distances = np.linalg.norm((states - self.states(phases)) / self.scale, axis=1)
        return phases % math.tau, distances

    def phase(self, states: Array) -> Array:
        """The asymptotic phase in [0, 2π), and NaN for a state that never returns to the cycle."""
        phases = np.full(len(states), np.nan)
        away = np.arange(len(states))
        decay_periods = math.log(RETURNED) / (self.exponents[0].real * self.period)
        for _ in range(LINGERING_PERIODS + math.ceil(2 * decay_periods)):
            finite = np.isfinite(states).all(axis=1)
            states, away = states[finite], away[finite]
            estimates, distances = self.nearby_phase(states)
            back = distances < RETURNED
            phases[away[back]] = estimates[back]
            if back.all():
                break
            integrator = Integrator(self.system, states[~back], self.scale)
            integrator.advance(self.period)
            states, away = integrator.states, away[~back]
        return phases


@lru_cache(maxsize=32)
def find_cycle(system: System) -> Cycle:
    """The cycle that `system.start` is drawn to. Each parameter must be a single number."""
    return Cycle(system)
