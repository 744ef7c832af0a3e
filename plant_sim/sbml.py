"""A system from an SBML file, through libRoadRunner.

Its channels are the floating species, as amounts, and the variables of rate rules. Those that do
not oscillate are left out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, require
from plant_sim.orbit import no_cycle, settle
from plant_sim.system import System

TOLERANCE = 1e-10  # relative, of the solver
MAX_STEPS = 10**6  # of the solver, from one sample to the next
STILL = 1e-6  # of its size: a variable that moves by less is no channel
SURVEYED = 400  # states along a run, and as many beside it
SHAKEN = 0.1  # the relative spread of those beside it
CONSERVED = 1e-9  # of the largest rate: a direction with less is one that the reactions conserve


class Reactions:
    """One loaded copy of the model. Its variables that are not among `names` stay as they are."""

    def __init__(self, name: str, source: str):
        require("roadrunner", "sbml", "Reading an SBML file")
        import roadrunner

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        try:
            if "<sbml" not in source:  # or it would be taken for a path, or an address
                raise RuntimeError("it is not SBML")
            promoted = roadrunner.RoadRunner.getParamPromotedSBML(source)
            self._runner: Any = roadrunner.RoadRunner(promoted)
        except RuntimeError as error:
            cause = " ".join(str(error).split()).partition(", at ")[0]
            raise PhasesyncError(f"Cannot load {name}: {cause:.400}") from None
        runner: Any = self._runner
        model = runner.model
        if events := model.getEventIds():
            raise PhasesyncError(
                f"{name} has events ({', '.join(events):.200}), which a push could step over "
                "unnoticed. Write each as a smooth rate, or remove it."
            )
        runner.integrator.relative_tolerance = TOLERANCE
        runner.integrator.maximum_num_steps = MAX_STEPS
        self._model, listed = model, [*model.getFloatingSpeciesIds(), *runner.getRateRuleIds()]
        count = len(runner.getRatesOfChange()) if listed else 0
        self._order = [model.getStateVectorId(k) for k in range(count)]
        ruled = {*runner.getAssignmentRuleIds(), *runner.getRateRuleIds()}
        free = [each for each in model.getGlobalParameterIds() if each not in ruled]
        self.parameters = {each: float(model[each]) for each in free}
        self._in_force = np.array([*self.parameters.values()])
        self._others: dict[str, float] = {}
        self.choose([each for each in dict.fromkeys(listed) if each in self._order], None)

    def choose(self, names: Sequence[str], scale: Array | None) -> None:
        self._others = {each: self._model[each] for each in self._order if each not in names}
        self.names, self._places = list(names), [self._order.index(each) for each in names]
        self._runner.timeCourseSelections = self.names
        self._runner.integrator.absolute_tolerance = 1e-30  # so that it is set anew
        if scale is not None:
            self._runner.integrator.absolute_tolerance = 1e-3 * TOLERANCE * float(scale.min())

    @property
    def state(self) -> Array:
        return np.array([self._model[name] for name in self.names])

    def place(self, state: Array, parameters: Array | None = None) -> None:
        assign = self._model.setValue
        if parameters is not None:
            for k in np.flatnonzero(parameters != self._in_force):
                assign([*self.parameters][k], parameters[k])
            self._in_force = parameters.copy()
        for name, value in [*self._others.items(), *zip(self.names, state.tolist(), strict=True)]:
            assign(name, value)

    def rates(self, x: Array, **parameters: float | Array) -> Array:
        """As a system's `field`."""
        states = np.reshape(x.T, (-1, len(x)))
        table = np.empty((len(states), len(parameters)))
        if any(isinstance(value, np.ndarray) for value in parameters.values()):
            table[:] = np.transpose(np.broadcast_arrays(*parameters.values()))
        else:
            table[:] = [*parameters.values()]
        rates = np.empty(states.shape)
        for k, state in enumerate(states):
            self.place(state, table[k] if k == 0 or (table[k] != table[k - 1]).any() else None)
            rates[k] = self._runner.getRatesOfChange()[self._places]
        return rates.T.reshape(x.shape)

    def depends_on_time(self, times: Array) -> bool:
        rates = []
        for time in [*times, 0.0]:
            self._model.setTime(time)
            rates.append(self._runner.getRatesOfChange())
        return not np.allclose(rates, rates[0], rtol=1e-12, atol=0, equal_nan=True)

    def follow(self, state: Array, parameters: Array, dt: float, ticks: int) -> Array:
        """[ticks, channels]: the state after each tick. NaN if the solver fails."""
        try:
            self.place(state, parameters)
            if ticks > 1:
                return np.array(self._runner.simulate(0, ticks * dt, ticks + 1))[1:]
            self._runner.oneStep(0.0, dt, True)  # a change of state is lost unless it restarts
            return self.state[None]
        except RuntimeError:
            return np.full((ticks, len(state)), np.nan)


def _system(name: str, reactions: Reactions, start: Array) -> System:
    bounds = np.outer([-math.inf, math.inf], np.ones(len(start)))
    field = reactions.rates
    return System(name, field, field, reactions.names, start, reactions.parameters, bounds)


def _beside(states: Array) -> Array:
    return states * np.random.default_rng(0).lognormal(0, SHAKEN, states.shape)


def _feeding_back(system: System) -> list[str]:
    """Less the products that only pile up, such as a sink: no rate depends on those."""
    states = _beside(np.tile(np.abs(system.start) + 0.1 * (system.start == 0), (20, 1)))
    rates, count = system.velocity(states), len(system.start)
    felt = np.transpose(  # [whose rate, by whom]
        [(system.velocity(states * (1 - row / 2)) != rates).any(axis=0) for row in np.eye(count)]
    )
    kept = np.ones(count, bool)
    while (piling := kept & ~felt[kept].any(axis=0) & (rates >= 0).all(axis=0)).any():
        kept &= ~piling
    return [name for name, own in zip(system.channels, kept, strict=True) if own]


def _bounds(system: System, states: Array) -> Array:
    """What is never negative on the cycle stays so. It is a fraction, if its rate turns at 1."""
    bounds, positive = system.bounds.copy(), (states >= -STILL * np.ptp(states, axis=0)).all(axis=0)
    bounds[0, positive] = 0
    for k in np.flatnonzero(positive & (states <= 1).all(axis=0)):
        full = np.where(np.arange(len(positive)) == k, 1.0, states)
        if not (system.velocity(full)[:, k] > 0).any():
            bounds[1, k] = 1
    return bounds


def _conserved(system: System, states: Array) -> Array:
    """[sums, channels]. No rate has a part along them, on the cycle or off it."""
    scale = states.std(axis=0)
    rates = np.nan_to_num(system.velocity(system.clip(_beside(states))) / scale)
    rates /= np.linalg.norm(rates, axis=1, keepdims=True) + 1e-300
    sizes = np.linalg.norm(rates, axis=0)
    _, spreads, directions = np.linalg.svd(rates / sizes, full_matrices=False)
    return np.asarray(directions[spreads < CONSERVED * spreads[0]] / (sizes * scale))


@np.errstate(all="ignore")
def sbml_system(name: str, source: str) -> System:
    reactions = Reactions(name, source)
    if reactions.depends_on_time(np.geomspace(1e-3, 1e6, 97)):
        raise PhasesyncError(
            f"The rates of {name} depend on time, as under a cycle of light, so it does not keep "
            "its own phase. Make that term constant."
        )
    if len(reactions.names) > 1:
        whole = _system(name, reactions, reactions.state)
        names = _feeding_back(whole)
        reactions.place(whole.start)
        reactions.choose(names, None)
    if len(reactions.names) < 2:
        raise no_cycle(name, "it has fewer than two variables that act on each other")
    system = _system(name, reactions, reactions.state)
    state, period, ranges = settle(system)
    reactions.choose(reactions.names, ranges)
    values = system.parameter_table(1)[0]
    states = reactions.follow(state, values, period / SURVEYED, SURVEYED)
    moving = np.ptp(states, axis=0) > STILL * np.maximum(np.abs(states).max(axis=0), STILL * ranges)
    reactions.choose(np.array(reactions.names)[moving].tolist(), ranges[moving])
    system, states = _system(name, reactions, states[-1, moving]), states[:, moving]
    system = replace(system, bounds=_bounds(system, states), follow=reactions.follow)
    return replace(system, conserved=_conserved(system, states))
