"""A system's true cycle and phases, in one model's channels, window and phase zero."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from controller.arrays import Array
from controller.control.channels import place_of
from controller.errors import PhasesyncError
from controller.model.runtime import Model
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.integrator import Integrator
from plant_sim.system import System

PHASES = np.linspace(0, math.tau, 1024, endpoint=False)  # resolves a spike of 1% of the period
PARAMETER_STEP = 1e-5  # relative, for a central difference in double precision
SAME_MOMENT = 1e-9  # of a period: times that differ by rounding are integrated to once
OTHER_SYSTEM = 0.1  # a period this far off is more likely a mix-up than a poor fit
OFF_CYCLE_STATES = 1000  # the median of this many errors is good to about 4%
SPREAD = 0.5  # in standard deviations of the cycle, as in the paper's training data
SETTLING = 3.0  # e-foldings by which the next mode falls behind the slowest
SAME_RATE = 1e-3  # relative, as in a complex pair
SEED = 2403_06992  # far from the small seeds that training data is made with


@dataclass(frozen=True)
class Truth:
    """What models of one system are scored against. It is slow to find, so it is found once."""

    cycle: Cycle
    states: Array  # [n, channels]: fresh states off the cycle, all of which return to it
    phases: Array  # [n]: their asymptotic phases


@lru_cache(maxsize=32)
def find_truth(system: System) -> Truth:
    cycle = find_cycle(system)
    random = np.random.default_rng(SEED)
    states = cycle.perturbed(random.uniform(0, math.tau, OFF_CYCLE_STATES), SPREAD, random)
    phases = cycle.phase(states)
    returned = np.isfinite(phases)
    return Truth(cycle, states[returned], phases[returned])


class Comparison:
    """Phases in and out are the model's, and states are [n, the model's state size]."""

    def __init__(self, model: Model, truth: Truth):
        self.model, self.truth = model, truth
        self.cycle, self.system = truth.cycle, truth.cycle.system
        self.warnings: list[str] = []
        self.columns = self._match_channels(self.system)
        window = model.manifest.window
        self._ages = window.dt * np.array(window.lags) if window else np.zeros(1)
        self.scale = np.tile(self.cycle.scale[self.columns], len(self._ages))
        self.whole_state = not window and len(self.columns) == len(self.system.channels)
        self.offset = 0.0  # the model's phase less the system's: the one constant that is fitted
        misses = np.exp(1j * (model.phase(self.states(PHASES)) - PHASES))
        self.offset = float(np.angle(misses.mean()))
        if abs(model.period / self.cycle.period - 1) > OTHER_SYSTEM:
            self.warnings.append(
                f"The model's period is {model.period:.4g} and that of {self.system.name} is "
                f"{self.cycle.period:.4g}. Check that it was trained on this system, "
                "in the same unit of time."
            )
        self._responses = self._match_responses()

    def _match_channels(self, system: System) -> list[int]:
        ours = self.model.manifest.channels
        places = [place for name in ours if (place := place_of(name, system.channels)) is not None]
        if len(set(places)) == len(ours):
            return places
        both = (
            f"The model's channels are {', '.join(ours)}, "
            f"and those of {system.name} are {', '.join(system.channels)}."
        )
        if len(ours) != len(system.channels):
            raise PhasesyncError(
                f"{both}\nName the system that the model was trained on, or leave out --system."
            )
        self.warnings.append(f"{both} They were paired in that order.")
        return list(range(len(ours)))

    def _match_responses(self) -> list[int | str]:
        """What each column of Z answers to: a channel's place or a parameter's name."""
        inputs = self.model.manifest.inputs
        if not inputs:
            return list(self.columns) if self.whole_state else []
        responses: list[int | str] = []
        free = self.system.free_directions(self.cycle.scale)
        for name in inputs:
            place = None if name in self.system.parameters else place_of(name, self.system.channels)
            if place is None and name not in self.system.parameters:
                self.warnings.append(
                    f"The input {name!r} is neither a channel nor a parameter of "
                    f"{self.system.name}, so its sensitivity cannot be scored."
                )
                return []
            if place is not None and not np.isclose(free[place, place], 1):
                self.warnings.append(
                    f"A push on {name!r} changes a sum that {self.system.name} conserves, and so "
                    "its period. There is no true sensitivity to score."
                )
                return []
            responses.append(name if place is None else place)
        return responses

    def _past(self, phases: Array) -> list[Array]:
        return [phases - self.offset - self.cycle.omega * age for age in self._ages]

    def states(self, phases: Array) -> Array:
        return np.hstack([self.cycle.states(past)[:, self.columns] for past in self._past(phases)])

    def tangent(self, phases: Array) -> Array:
        return np.hstack([self.cycle.tangent(past)[:, self.columns] for past in self._past(phases)])

    def sensitivity(self, phases: Array) -> Array | None:
        """The adjoint's value for each column of the model's Z, if the equations give one."""
        if not self._responses:
            return None
        adjoint = self.cycle.sensitivity(phases - self.offset)
        states = self.cycle.states(phases - self.offset)
        pushes = [self._push(response, states) for response in self._responses]
        found = np.column_stack([np.sum(adjoint * push, axis=1) for push in pushes])
        return self.in_free_directions(found)

    @property
    def sensitivity_scale(self) -> Array:
        """What makes the columns of Z comparable: σ for a channel, and 1 for a parameter."""
        scale = self.cycle.scale
        return np.array([scale[at] if isinstance(at, int) else 1.0 for at in self._responses])

    def _push(self, response: int | str, states: Array) -> Array:
        """What one unit of an input adds to dx/dt."""
        if isinstance(response, int):
            return np.eye(states.shape[1])[response]
        value = float(self.system.parameters[response])
        step = PARAMETER_STEP * (abs(value) or 1.0)
        above, below = (
            self.system.with_parameters({response: value + change}).velocity(states)
            for change in (step, -step)
        )
        return (above - below) / (2 * step)

    def relax(self, starts: Array, times: Array) -> Array:
        """The model's states [times, starts, columns] as the system runs on from `starts`.

        A window's oldest sample is at each of `times`, since nothing came before the start.
        """
        moments = times[:, None] + (self._ages[-1] - self._ages)
        grain = SAME_MOMENT * self.cycle.period
        needed, places = np.unique(np.round(moments / grain) * grain, return_inverse=True)
        flow = Integrator(self.system, starts, self.cycle.scale)
        samples = []
        for wait in np.diff(needed, prepend=0):
            flow.advance(wait)
            samples.append(flow.states[:, self.columns])
        windows = np.array(samples)[places.reshape(moments.shape)]
        return windows.swapaxes(1, 2).reshape(len(times), len(starts), -1)

    @cached_property
    def settled(self) -> Array:
        """[2, starts, columns]: fresh states once faster modes are gone, and half a period on."""
        rates, period = self.cycle.exponents.real, self.cycle.period
        faster = rates[rates < rates[0] * (1 + SAME_RATE)]
        wait = min(SETTLING / (rates[0] - faster[0]), period) if len(faster) else 0.0
        return self.relax(self.truth.states, wait + np.array([0, period / 2]))

    def in_free_directions(self, sensitivity: Array) -> Array:
        """No data can show Z across a sum that the equations conserve."""
        if self.model.manifest.inputs or not self.whole_state:
            return sensitivity
        free = self.system.free_directions(self.cycle.scale)[np.ix_(self.columns, self.columns)]
        return np.asarray(sensitivity * self.scale @ free / self.scale)

    def off_cycle(self) -> tuple[Array, Array]:
        """States off the cycle, and their true phases."""
        states = self.relax(self.truth.states, np.zeros(1))[0]
        return states, self.truth.phases + self.cycle.omega * self._ages[-1] + self.offset
