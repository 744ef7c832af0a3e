"""Advance many oscillators at once, each with its own adaptive step, in compiled code.

SciPy's solvers share one step and one error norm among all equations, so an oscillator in mid-spike
would slow the rest, and one that diverges would stop them. This takes SciPy's DOP853 coefficients.
The field is an argument, so the solver is compiled once for all systems.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from controller.arrays import Array
from controller.compiled import compiled, subroutine
from plant_sim.compiled_field import call_rates, compile_field, python_field
from plant_sim.system import System

TOLERANCE = 1e-9  # of one step, in units of each channel's scale
ESCAPE = 1e4  # scales from the start; a state further than this has diverged
SHORTEST_STEP = 1e-4  # of the longest so far; needing less again and again is a blow-up
MOST_SHORT_STEPS = 2000  # in one tick, before an oscillator is given up

STAGES = DOP853.n_stages
# Weights of the stages: for each stage's state, then for the step, and for two errors of it.
_WEIGHTS = np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])


class _Solver(NamedTuple):
    states: Array  # [oscillators, channels]
    parameters: Array  # [oscillators, parameters]
    paces: Array  # [oscillators]
    steps: Array  # [oscillators]: the longest that each may try next
    longest_step: Array  # [1], of those taken so far
    start: Array  # [channels]
    scale: Array  # [channels]
    bounds: Array  # [2, channels]
    coupling: Array  # [channels]: the rate at which each is drawn to its mean over the oscillators
    tolerance: float


@subroutine
def _try_steps(rates: int, solver: _Solver, drive: Array, moving: Array, steps: Array) -> Array:
    """[3, moving · channels]: each one's change over its step, and two estimates of the error."""
    count, channels, width = len(moving), len(solver.scale), solver.parameters.shape[1]
    # Everything is flat, [moving · channels], so that the loops become vector instructions.
    size = count * channels
    origin, span, push, x = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    parameters = np.empty(count * width)
    for row in range(count):
        k = moving[row]
        for channel in range(channels):
            origin[row * channels + channel] = solver.states[k, channel]
            span[row * channels + channel] = steps[row] * solver.paces[k]
            push[row * channels + channel] = steps[row] * drive[k, channel]
        for column in range(width):
            shift = drive[k, channels + column]
            parameters[row * width + column] = solver.parameters[k, column] + shift
    changes = np.empty((len(_WEIGHTS), size))
    for stage in range(len(_WEIGHTS)):
        change = changes[stage]
        total = x if stage < STAGES else change
        for i in range(size):
            total[i] = origin[i] if stage < STAGES else 0
        for earlier in range(STAGES):
            weight = _WEIGHTS[stage, earlier]
            if weight:
                for i in range(size):
                    total[i] += weight * changes[earlier, i]
        if stage < STAGES:
            call_rates(rates, x, parameters, change)
            for i in range(size):
                change[i] = span[i] * change[i] + push[i]
    return changes[STAGES:]


@subroutine
def _error(results: Array, row: int, scale: Array) -> float:
    """DOP853's estimate for one oscillator, in units of `scale`. Infinite if it is no number."""
    fifth = third = 0.0
    for channel in range(len(scale)):
        place = row * len(scale) + channel
        if not math.isfinite(results[1, place] + results[2, place]):
            return math.inf
        fifth = max(fifth, abs(results[1, place]) / scale[channel])
        third = max(third, abs(results[2, place]) / scale[channel])
    error = fifth * fifth / (math.sqrt(fifth * fifth + 0.01 * third * third) + 1e-300)
    return error if math.isfinite(error) else math.inf


@subroutine
def _advance(rates: int, solver: _Solver, drive: Array, duration: float) -> None:
    """`drive` is [oscillators, channels + parameters], and is added to the rates and to those."""
    states, start, scale = solver.states, solver.start, solver.scale
    left, steps, short_steps = np.empty(len(states)), np.empty(len(states)), np.empty(len(states))
    moving = np.empty(len(states), np.int64)
    for k in range(len(states)):
        left[k], short_steps[k] = duration, 0
    while True:
        count = 0
        for k in range(len(states)):
            if left[k] > 0 and math.isfinite(states[k, 0]):
                # Equal steps to the end, so that the last is no sliver.
                steps[count] = left[k] / max(np.ceil(left[k] / solver.steps[k]), 1.0)
                moving[count] = k
                count += 1
        if not count:
            return
        results = _try_steps(rates, solver, drive, moving[:count], steps)
        for row in range(count):
            k, step, error = moving[row], steps[row], _error(results, row, scale)
            growth = 0.9 * math.sqrt(math.sqrt(math.sqrt(solver.tolerance / error)))  # order 8
            solver.steps[k] = step * min(max(growth, 0.2), 5.0)
            escaped = False
            if error <= solver.tolerance:
                left[k] -= step
                solver.longest_step[0] = max(solver.longest_step[0], step)
                for channel in range(len(scale)):
                    states[k, channel] += results[0, row * len(scale) + channel]
                    escaped |= abs(states[k, channel] - start[channel]) > ESCAPE * scale[channel]
            short_steps[k] += step < SHORTEST_STEP * solver.longest_step[0]
            if escaped or short_steps[k] > MOST_SHORT_STEPS or not step > 0:
                states[k] = np.nan


@subroutine
def _couple(states: Array, coupling: Array, duration: float) -> None:
    """The coupling alone, solved exactly. The mean leaves out those that have diverged.

    It acts between the steps, since each oscillator takes its own.
    """
    for channel in range(len(coupling)):
        if not coupling[channel]:
            continue
        total, count, share = 0.0, 0, -math.expm1(-coupling[channel] * duration)
        for k in range(len(states)):
            if math.isfinite(states[k, channel]):
                total += states[k, channel]
                count += 1
        for k in range(len(states)):
            states[k, channel] += share * (total / max(count, 1) - states[k, channel])


@(lambda f: compiled(f, True))
def _run(
    rates: int, solver: _Solver, dt: float, stimulus: Array, columns: Array, noise: Array
) -> Array:
    """`rates` is a field's address, and `columns` are the inputs' places in the drive."""
    states, (count, channels) = solver.states, solver.states.shape
    path = np.empty((len(stimulus), count, channels))
    drive = np.empty((count, channels + solver.parameters.shape[1]))
    parts = max(noise.shape[1], 1)
    for tick in range(len(stimulus)):
        drive.fill(0)
        for k in range(count):
            for place in range(len(columns)):
                drive[k, columns[place]] += stimulus[tick, k, place]
        for part in range(parts):
            _advance(rates, solver, drive, dt / parts)
            _couple(states, solver.coupling, dt / parts)
            for k in range(count):
                for channel in range(channels):
                    if noise.size and math.isfinite(states[k, channel]):
                        noisy = states[k, channel] + noise[tick, part, k, channel]
                        low, high = solver.bounds[0, channel], solver.bounds[1, channel]
                        states[k, channel] = min(max(noisy, low), high)
                    path[tick, k, channel] = states[k, channel]
    return path


class Integrator:
    """Holds `states`, [oscillators, channels]. The row of one that diverges becomes NaN.

    `paces` multiply each oscillator's field, which changes its ω and nothing else of its cycle.
    `coupling` is [channels], and adds coupling·(mean − x) to dx/dt, as gap junctions do.
    """

    def __init__(
        self,
        system: System,
        states: Array,
        scale: Array,
        tolerance: float = TOLERANCE,
        paces: float | Array = 1.0,
        coupling: float | Array = 0.0,
    ) -> None:
        self.system = system
        self.field = compile_field(system, scale)
        self._address = self.field.address
        self._solver = _Solver(
            np.array(states, dtype=float, order="C"),
            system.parameter_table(len(states)),
            np.ones(len(states)) * paces,
            np.full(len(states), np.inf),
            np.zeros(1),
            np.array(system.start, dtype=float),
            np.array(scale, dtype=float),
            np.array(system.bounds, dtype=float, order="C"),
            np.ones(len(scale)) * coupling,
            float(tolerance),
        )
        self._inputs = [*system.channels, *system.parameters]
        self.run(0, np.empty((0, len(states), 0)), [])  # compile now, not in the first tick

    @property
    def states(self) -> Array:
        return self._solver.states

    def advance(self, duration: float, push: Array | None = None) -> None:
        """Let `duration` pass, with `push` added to dx/dt."""
        push = np.zeros_like(self.states) if push is None else push
        self.run(duration, np.broadcast_to(push, (1, *self.states.shape)), self.system.channels)

    def run(self, dt: float, stimulus: Array, inputs: Sequence[str]) -> Array:
        """The states after each tick of `stimulus`, which is [ticks, oscillators, inputs].

        Each input is added to the rate of the channel, or to the parameter, of its name.
        """
        columns = np.array([self._inputs.index(name) for name in inputs], np.int64)
        stimulus = np.array(stimulus, float, order="C")
        assert stimulus.shape[1:] == (len(self.states), len(columns))  # `_run` checks no index
        arguments = self._solver, float(dt), stimulus, columns, self._noise(dt, len(stimulus))
        before = self.states.copy()
        if not self.field.caveat:
            try:
                return _run(self._address, *arguments)
            except Exception:  # in Python, the user's own error comes with its line
                self.states[:] = before
                self.field = python_field(self.system, "its field raises an error when compiled")
                self._address = self.field.address
        with np.errstate(all="ignore"):  # a step that overflows is only tried again, shorter
            return _run(self._address, *arguments)

    def _noise(self, dt: float, ticks: int) -> Array:
        """[ticks, parts, oscillators, channels], added after each equal part of a tick."""
        return np.empty((ticks, 0, 0, 0))
