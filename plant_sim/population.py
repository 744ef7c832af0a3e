"""A rhythm that is the mean field of many coupled units, as a field potential is.

Each unit's first channel gains coupling·X + u·cos ψ, and its second u·sin ψ, where X is the mean of
the first over all units. After Rosenblum, arXiv:2006.14355.
"""
# ruff: noqa: E741  (I is the current)

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, vector_loop
from controller.errors import PhasesyncError
from plant_sim.compiled_field import STEP, compile_field, given_table
from plant_sim.cycle import Cycle
from plant_sim.noise import Level, per_channel
from plant_sim.paper_systems import Rates
from plant_sim.system import System, system_from
from plant_sim.vector_code import call_kernel

UNITS = 400
MAX_POPULATIONS = 100  # in one plant; they take about a second to settle
STEPS_A_PERIOD = 64  # at least. The units share X, so they share one fixed step too
SETTLING_PERIODS = 60  # from a common start, until the units are as far apart as they will be


@dataclass(frozen=True, eq=False, kw_only=True)
class Population(System):
    """Its one channel is the mean of its units' first. Its parameters end with its own three."""

    unit: System
    scattered: str  # the parameter in which the units differ, by a standard deviation of `spread`


def population_of(
    name: str, unit: System, scattered: str, spread: float, coupling: float
) -> Population:
    parameters = {**unit.parameters, "spread": spread, "coupling": coupling, "psi": 0.0}
    first = unit.channels[:1], unit.start[:1], parameters, unit.bounds[:, :1]
    return Population(name, unit.field, unit.equations, *first, unit=unit, scattered=scattered)


def bonhoeffer_van_der_pol(x: Array, I: float = 0.6) -> Rates:
    fast, slow = x
    return fast - fast * fast * fast / 3 - slow + I, 0.1 * (fast - 0.8 * slow + 0.7)


_UNIT = system_from(bonhoeffer_van_der_pol, ["X", "Y"], [1.9, 0.6])
POPULATIONS = {"population": population_of("population", _UNIT, "I", spread=0.1, coupling=0.03)}


@vector_loop
def _mean_field(states: Array) -> float:
    total = 0.0
    for i in range(UNITS):
        total += states[0, i]
    return total / UNITS


@partial(compiled, allocates=True)
def _run(
    kernel: int, states: Array, own: Array, scattered: int, given: Array, drive: Array, noise: Array
) -> Array:
    """One population's X after each tick, by the classical Runge–Kutta method.

    Numba cannot hand `controller.runge_kutta` a closure, so the step is written out here.
    `states` is [channels, units], and `own` [units] their deviations in the parameter `scattered`.
    `drive` is [ticks, parameters and then u], and `noise` [ticks, steps, channels].
    """
    channels, width, path = len(states), drive.shape[1] - 4, np.empty(len(drive))
    x, change, total = np.empty_like(states), np.zeros_like(states), np.empty_like(states)
    for tick in range(len(drive)):
        spread, coupling, psi, u = drive[tick, width:]
        given[1].fill(u * math.sin(psi))
        for column in range(width):
            given[channels + column].fill(drive[tick, column])
        for i in range(UNITS):
            given[channels + scattered, i] += spread * own[i]
        for part in range(noise.shape[1]):
            total.fill(0)
            for reach, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                for c in range(channels):
                    for i in range(UNITS):
                        x[c, i] = states[c, i] + reach * change[c, i]
                given[0].fill(coupling * _mean_field(x) + u * math.cos(psi))
                call_kernel(kernel, x, given, change)
                for c in range(channels):
                    for i in range(UNITS):
                        total[c, i] += weight * change[c, i]
            for c in range(channels):
                shaken = noise[tick, part, c]
                for i in range(UNITS):
                    states[c, i] += total[c, i] + shaken
        path[tick] = _mean_field(states)
    return path


class MeanFields:
    """Stands in for an `Integrator`. `states` is [populations, 1], and NaN for one that diverged.

    `cycle` is a unit's. The noise of `level` is common to a population's units.
    """

    def __init__(
        self,
        system: Population,
        count: int,
        cycle: Cycle,
        level: Level,
        random: np.random.Generator,
    ) -> None:
        if count > MAX_POPULATIONS:
            raise PhasesyncError(
                f"One plant carries at most {MAX_POPULATIONS} populations, of {UNITS} units each. "
                "Lower --oscillators."
            )
        field = compile_field(system.unit, cycle.scale)
        self._address, self.caveat, self._random = field.address, field.caveat, random
        self._inputs = [*system.parameters, *system.channels]
        self._scattered = self._inputs.index(system.scattered)
        self._undriven = np.column_stack([system.parameter_table(count), np.zeros(count)])
        self._units = np.tile(cycle.states(np.zeros(1)).T, (count, 1, UNITS))
        self._given = given_table(system.unit, UNITS)
        self._own = random.normal(size=(count, UNITS))
        self._intensity = per_channel(level, cycle) / math.sqrt(cycle.period)
        self._longest = cycle.period / STEPS_A_PERIOD
        self.run(cycle.period, np.zeros((SETTLING_PERIODS, count, 0)), [])

    def run(self, dt: float, stimulus: Array, inputs: Sequence[str]) -> Array:
        """As `Integrator.run`. The input that is named after the channel is u."""
        drive = np.repeat(self._undriven[:, None], len(stimulus), axis=1)
        for column, name in enumerate(inputs):
            drive[:, :, self._inputs.index(name)] += stimulus[:, :, column].T
        parts = math.ceil(dt / self._longest)
        normal = self._random.normal(size=(*drive.shape[:2], parts, len(self._intensity)))
        noise = self._intensity * math.sqrt(dt / parts) * normal
        self._given[STEP] = dt / parts
        paths = [
            _run(self._address, units, own, self._scattered, self._given, *inputs)
            for units, own, *inputs in zip(self._units, self._own, drive, noise, strict=True)
        ]
        path = np.where(np.isfinite(paths), paths, np.nan).T[:, :, None]
        self.states: Array = path[-1]
        return path
