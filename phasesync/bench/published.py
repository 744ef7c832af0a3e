"""Published oscillators from SBML files, each seen and driven through one channel."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array, wrap
from controller.errors import PhasesyncError

TICKS = 100  # a period
POINTS = 20_000  # of a search for the period
RETURNS = 15  # to one state, in the later half of that search
NEAR, FAR = 0.1, 0.7  # from that state, in standard deviations
REGULAR = 0.05  # of the period
MOVING = 1e-4  # of its mean: a variable that varies less is no channel
KICK, KICKED_PHASES, RELAXING = 0.02, 10, 4  # in standard deviations, and in cycles
LASTING = 0.2  # of a kick's shift: if it grows by this much more, the kick has changed the period


class Cell:
    """One copy of a model. Its variables are amounts of species, and those of rate rules."""

    def __init__(self, path: Path):
        import roadrunner

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self.runner: Any = roadrunner.RoadRunner(str(path))
        runner: Any = self.runner
        runner.integrator.relative_tolerance, runner.integrator.maximum_num_steps = 1e-7, 10**6
        species, assigned = runner.model.getFloatingSpeciesIds(), runner.getAssignmentRuleIds()
        names = dict.fromkeys([*species, *runner.getRateRuleIds()])
        runner.timeCourseSelections = self.names = [name for name in names if name not in assigned]

    @property
    def state(self) -> Array:
        return np.array([self.runner[name] for name in self.names])

    def run(self, start: Array, duration: float, steps: int) -> Array:
        """[steps + 1, variables]"""
        for name, value in zip(self.names, start, strict=True):
            self.runner[name] = value
        return np.array(self.runner.simulate(0, duration, steps + 1))


@dataclass(frozen=True)
class Oscillator:
    path: Path
    period: float
    cycle: Array  # [TICKS, variables]
    channels: list[str]  # first the one whose pushes move the phase most


def lead(ahead: Array, behind: Array) -> float:
    """In radians, by the fundamental of two signals of a few periods."""
    turns = np.hanning(len(ahead)) * np.exp(-1j * math.tau / TICKS * np.arange(len(ahead)))
    return float(np.angle((turns @ (ahead - ahead.mean())) / (turns @ (behind - behind.mean()))))


def _moving(states: Array) -> Array:
    return np.flatnonzero(states.std(axis=0) > MOVING * np.abs(states.mean(axis=0)) + 1e-10)


def _returns(states: Array) -> Array:
    """The steps at which a path comes by its slowest state."""
    moving = states[:, _moving(states)]
    moving = moving / moving.std(axis=0)
    slowest = np.linalg.norm(np.diff(moving, axis=0), axis=1).argmin()
    away = np.sqrt(np.mean((moving - moving[slowest]) ** 2, axis=1))
    spells = np.split(np.arange(len(away)), np.flatnonzero(np.diff(away > FAR)) + 1)[1:-1]
    return np.array([own[away[own].argmin()] for own in spells if away[own].min() < NEAR])


def _period(cell: Cell) -> float:
    for duration in 10 * 2.0 ** np.arange(20):
        states = cell.run(cell.state, duration, POINTS)[POINTS // 2 :]
        returns = _returns(states) if len(_moving(states)) else np.zeros(0)
        for every in range(1, len(returns) // RETURNS + 1):  # a burst may come by it several times
            if np.ptp(periods := np.diff(returns[::every])) < REGULAR * periods.mean():
                return float(periods.mean() * duration / POINTS)
    raise PhasesyncError("The model has no cycle.")


def _sensitivity(cell: Cell, period: float, cycle: Array, variable: int) -> tuple[bool, float]:
    """Whether kicks leave the period alone, as those on a conserved sum do not, and by how much
    they move the phase.
    """
    kick, shifts = KICK * cycle[:, variable].std() * np.eye(cycle.shape[1])[variable], []
    for start in cycle[:: TICKS // KICKED_PHASES]:
        free, kicked = (
            cell.run(start + own, 3 * RELAXING * period, 3 * RELAXING * TICKS)[
                1:, variable
            ].reshape(3, -1)[1:]
            for own in (0, kick)
        )
        shifts.append(list(map(lead, kicked, free)))
    sooner, later = np.transpose(shifts)
    size = float(np.linalg.norm(sooner))
    return bool(np.linalg.norm(wrap(later - sooner)) < LASTING * size), size


def oscillator_in(path: Path) -> Oscillator:
    period = _period(cell := Cell(path))
    cycle = cell.run(cell.state, period, TICKS)[:-1]
    ranked = sorted(_moving(cycle), key=lambda k: _sensitivity(cell, period, cycle, k))
    return Oscillator(path, period, cycle, [cell.names[k] for k in ranked[::-1]])


class Pair:
    """Two like cells. The input adds to one channel's rate, and takes no amount below zero."""

    def __init__(self, oscillator: Oscillator, channel: str):
        self._cells = [Cell(oscillator.path), Cell(oscillator.path)]
        self._cycle, self.channel, self.dt = oscillator.cycle, channel, oscillator.period / TICKS
        values = self._cycle[:, self._cells[0].names.index(channel)]
        self.spread, self._floor = float(values.std()), 0.0 if values.min() >= 0 else -math.inf

    def place(self, gap: float) -> None:
        for cell, tick in zip(self._cells, (0, round(gap / math.tau * TICKS)), strict=True):
            cell.run(self._cycle[tick], self.dt, 1)

    def step(self, u: Array) -> Array:
        """The channel [2], a tick later."""
        for cell, own in zip(self._cells, u.tolist(), strict=True):
            runner = cell.runner
            runner[self.channel] = max(runner[self.channel] + own * self.dt, self._floor)
            runner.oneStep(0.0, self.dt, True)
        return np.array([cell.runner[self.channel] for cell in self._cells])
