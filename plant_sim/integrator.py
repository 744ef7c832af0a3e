"""Advance many oscillators at once, each with its own adaptive step, in compiled code.

SciPy's solvers share one step and one error norm among all equations, so an oscillator in mid-spike
would slow the rest, and one that diverges would stop them.

Here each takes a lane of the vector instructions, and goes through all the ticks at its own pace.
The next one then takes its lane. So what becomes of one does not depend on any other.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from controller.arrays import Array
from controller.compiled import compiled, inner, subroutine
from controller.structs import struct_of
from controller.system import usable_cores
from plant_sim.cash_karp import Stages, stages_for, try_steps
from plant_sim.compiled_field import (
    PACE,
    STEP,
    CompiledField,
    compile_field,
    given_table,
    python_field,
)
from plant_sim.system import Solver, System
from plant_sim.vector_code import LANES

TOLERANCE = 1e-9  # of one step, in units of each channel's scale
ESCAPE = 1e4  # scales from the start; a state further than this has diverged
MIN_STEP = 1e-4  # of its longest so far; needing less again and again is a blow-up
MAX_SHORT_STEPS = 2000  # in one tick, before an oscillator is given up
MAX_LANES = 4 * LANES  # a neuron's stages then stay in the first cache
THREAD_WORK = 4000  # oscillators × ticks: waking a thread takes as long as a quarter of this
IDLE = -1


@dataclass
class Ensemble:
    """What all threads share."""

    tolerance: float
    claimed: Array  # [1]: how many groups of LANES oscillators they have taken up
    # These have a row for each oscillator.
    states: Array
    undriven: Array  # what the field is given, without the stimulus
    next_steps: Array
    longest_steps: Array
    # And these are [channels].
    start: Array
    lowest: Array
    highest: Array
    coupling: Array  # the rate at which each is drawn to its mean over the oscillators


@dataclass
class Lanes:
    """One thread's. The arrays are [lanes]."""

    ensemble: Ensemble
    stages: Stages
    oscillators: Array  # or IDLE
    ticks: Array
    left: Array  # of that tick
    next_steps: Array  # the longest that each may try, or 0 once it is given up
    longest_steps: Array
    short_steps: Array

    waiting: int = 0  # the next oscillator of the group that it has claimed


@intrinsic
def _atomic_increment(_: Any, counter: Any) -> Any:
    """Add 1 to counter[0], and return what it was. No two threads get the same number."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        place = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", place, place.type.pointee(1), "monotonic")

    return numba.int64(counter), generate


_count_up: Any = _atomic_increment


@inner
def _load_lane(lanes: Lanes, k: int, dt: float) -> int:
    """Put the next oscillator in lane `k`, and return it."""
    ensemble, origin, given = lanes.ensemble, lanes.stages.origin, lanes.stages.given
    if lanes.waiting % LANES == 0 and lanes.waiting < len(ensemble.states):
        lanes.waiting = LANES * _count_up(ensemble.claimed)
    i = np.uint64(lanes.waiting)
    if lanes.waiting >= len(ensemble.states):
        return IDLE
    for c in range(len(origin)):
        origin[c, k] = ensemble.states[i, c]
    for row in range(len(given)):
        given[row, k] = ensemble.undriven[i, row]
    lanes.next_steps[k] = ensemble.next_steps[i] or math.inf  # its state may have been set since
    lanes.longest_steps[k] = max(ensemble.longest_steps[i], MIN_STEP * dt)
    lanes.waiting += 1
    return lanes.waiting - 1


@inner
def _unload_lane(lanes: Lanes, k: int, i: int) -> None:
    ensemble, origin = lanes.ensemble, lanes.stages.origin
    for c in range(len(origin)):
        ensemble.states[i, c] = origin[c, k]
    ensemble.next_steps[i], ensemble.longest_steps[i] = lanes.next_steps[k], lanes.longest_steps[k]


@subroutine
def _begin_ticks(lanes: Lanes, dt: float, stimulus: Array, rows: Array, path: Array) -> bool:
    """In the lanes that have ended one. Returns whether any is still in use."""
    origin, given, undriven = lanes.stages.origin, lanes.stages.given, lanes.ensemble.undriven
    oscillators, ticks, left, busy = lanes.oscillators, lanes.ticks, lanes.left, False
    for k in range(len(left)):
        if left[k] > 0:
            busy = True
            continue
        i, tick, lost = oscillators[k], ticks[k] + 1, not lanes.next_steps[k] > 0
        if i != IDLE:
            for c in range(len(origin)):
                origin[c, k] = state = math.nan if lost else origin[c, k]
                path[np.uint64(tick - 1), np.uint64(i), c] = state
            if tick == len(stimulus):
                _unload_lane(lanes, k, i)
        if i == IDLE or tick == len(stimulus):
            oscillators[k] = i = _load_lane(lanes, k, dt)
            tick, lost = 0, False
        if i != IDLE:
            busy, ticks[k], left[k], lanes.short_steps[k] = True, tick, 0.0 if lost else dt, 0
            for row in rows:
                given[row, k] = undriven[np.uint64(i), row]
            for place, row in enumerate(rows):  # two may be of one name
                given[row, k] += stimulus[np.uint64(tick), np.uint64(i), place]
    return busy


@subroutine
def _take_steps(lanes: Lanes) -> None:
    """Try one in each lane, keep those that are good enough, and choose the next."""
    stages, left, next_steps = lanes.stages, lanes.left, lanes.next_steps
    steps, errors, tolerance = stages.given[STEP], stages.errors, lanes.ensemble.tolerance
    longest_steps, short_steps = lanes.longest_steps, lanes.short_steps
    for k in range(len(left)):  # equal steps to the end of the tick, so that the last is no sliver
        step = left[k] / max(np.ceil(left[k] / next_steps[k]), 1.0)
        steps[k] = step if left[k] > 0 else 0.0
    try_steps(stages)
    for k in range(len(left)):
        step, error, former, to_go = steps[k], errors[k], next_steps[k], left[k]
        growth = min(max(0.9 * math.sqrt(math.sqrt(tolerance / error)), 0.2), 5.0)
        short_steps[k] = short = short_steps[k] + (step < MIN_STEP * longest_steps[k])
        wanted = step * growth * (short <= MAX_SHORT_STEPS)
        next_steps[k] = wanted if to_go > 0 else former
        steps[k] = taken = step if error <= tolerance else 0.0
        longest_steps[k] = max(longest_steps[k], taken)
    for c in range(len(stages.scale)):
        origin, trial = stages.origin[c], stages.trial[c]
        start, reach = lanes.ensemble.start[c], ESCAPE * stages.scale[c]
        for k in range(len(left)):
            old, new, former = origin[k], trial[k], next_steps[k]
            origin[k] = state = new if steps[k] > 0 else old
            next_steps[k] = former if abs(state - start) <= reach else 0.0
    for k in range(len(left)):
        left[k] = (left[k] - steps[k]) * (next_steps[k] > 0)


@subroutine
def _advance(lanes: Lanes, dt: float, stimulus: Array, rows: Array, path: Array) -> None:
    """`rows` are the inputs' places in what the field is given."""
    lanes.waiting = 0
    lanes.oscillators.fill(IDLE)
    lanes.left.fill(0)
    while len(stimulus) and _begin_ticks(lanes, dt, stimulus, rows, path):
        _take_steps(lanes)


@subroutine
def _couple(states: Array, rate: float, duration: float) -> None:
    """One channel's coupling alone, solved exactly. The mean leaves out those that have diverged.

    It acts between the steps, since each oscillator takes its own.
    """
    total, count, share = 0.0, 0, -math.expm1(-rate * duration)
    for k in range(len(states)):
        if math.isfinite(states[k]):
            total, count = total + states[k], count + 1
    for k in range(len(states)):
        states[k] += share * (total / max(count, 1) - states[k])


@subroutine
def _perturb(ensemble: Ensemble, duration: float, noise: Array) -> None:
    """Add the coupling and the noise of a part of a tick."""
    for c, rate in enumerate(ensemble.coupling):
        states, low, high = ensemble.states[:, c], ensemble.lowest[c], ensemble.highest[c]
        if rate:
            _couple(states, rate, duration)
        for k in range(len(states)):
            if math.isfinite(states[k]):
                states[k] = min(max(states[k] + noise[k, c], low), high)


@partial(compiled, nogil=True)
def _run(lanes: Lanes, dt: float, stimulus: Array, rows: Array, noise: Array, path: Array) -> None:
    ensemble, parts = lanes.ensemble, noise.shape[1]
    if not parts:
        _advance(lanes, dt, stimulus, rows, path)
    for tick in range(len(stimulus)):
        for part in range(parts):
            ensemble.claimed[0] = 0
            _advance(lanes, dt / parts, stimulus[tick : tick + 1], rows, path[tick : tick + 1])
            _perturb(ensemble, dt / parts, noise[tick, part])
            for k, state in enumerate(ensemble.states):
                for c in range(len(state)):
                    path[tick, k, c] = state[c]


class _VectorSolver:
    """Runs the compiled field, on several threads where there is work for them."""

    def __init__(self, system: System, ensemble: Ensemble, scale: Array) -> None:
        self._system, self._ensemble, self._scale = system, ensemble, scale
        self._threads = ThreadPoolExecutor()
        self._use(compile_field(system, scale))

    def _use(self, field: CompiledField) -> None:
        ensemble, count = self._ensemble, len(self._ensemble.states)
        # In Python, a call costs much the same however many it is for.
        width = count if field.caveat else min(LANES * math.ceil(count / LANES), MAX_LANES)
        self.caveat, self._may_raise, self._lanes = field.caveat, field.may_raise, []
        for _ in range(min(usable_cores(), max(count // (4 * width), 1))):
            stages = stages_for(
                field.address, self._scale, ensemble.start, ensemble.undriven[0], width
            )
            lanes = Lanes(ensemble, stages, *np.zeros((2, width), int), *np.zeros((4, width)))
            self._lanes.append(struct_of(lanes))

    def run(self, dt: float, stimulus: Array, rows: Array, noise: Array, path: Array) -> None:
        states = self._ensemble.states
        given, before = (dt, stimulus, rows, noise, path), states.copy()
        work = 0 if noise.shape[1] else len(stimulus) * len(states)  # parts go in step
        own, *others = self._lanes[: max(work // THREAD_WORK, 1)]
        self._ensemble.claimed[0] = 0
        with np.errstate(all="ignore"):  # in Python, a step that overflows is only tried again
            tasks = [self._threads.submit(_run, lanes, *given) for lanes in others]
            _run(own, *given)
            for task in tasks:
                if not task.cancel():
                    task.result()
        if self._may_raise and np.isnan(states).sum() > np.isnan(before).sum():
            # In Python, the user's own error comes with its line.
            self._use(python_field(self._system, "its field may have raised an error"))
            states[:] = before
            self.run(*given)


@dataclass
class _StiffSolver:
    """Runs a system's own solver, which takes one oscillator at a time.

    That cannot add to a rate, so a tick's push on a channel is given at once, halfway through it.
    """

    solve: Solver
    ensemble: Ensemble
    caveat = None

    def run(self, dt: float, stimulus: Array, rows: Array, noise: Array, path: Array) -> None:
        ensemble, states, parts = self.ensemble, self.ensemble.states, noise.shape[1]
        if len(path) and not (parts or stimulus.any()):
            for k, state in enumerate(states):
                path[:, k] = self._follow(state, ensemble.undriven[k], dt, len(path))
            states[:] = path[-1]
            return
        given = np.zeros((len(stimulus), *ensemble.undriven.shape))
        np.add.at(given.T, rows, stimulus.T)
        for tick, part in product(range(len(path)), range(parts or 1)):
            for state, own in zip(states, given[tick] + ensemble.undriven, strict=True):
                self._push(state, own, dt / (parts or 1))
            if parts:
                _perturb(ensemble, dt / parts, noise[tick, part])
            path[tick] = states

    def _follow(self, state: Array, given: Array, dt: float, ticks: int = 1) -> Array:
        if not np.isfinite(state).all():
            return np.full((ticks, len(state)), np.nan)
        return self.solve(state, given[len(state) : PACE], dt * given[PACE], ticks)

    def _push(self, state: Array, given: Array, dt: float) -> None:
        if (push := dt * given[: len(state)]).any():
            dt, bounds = dt / 2, (self.ensemble.lowest, self.ensemble.highest)
            state[:] = np.clip(self._follow(state, given, dt)[0] + push, *bounds)
        state[:] = self._follow(state, given, dt)[0]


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
        self.system, self._inputs = system, [*system.channels, *system.parameters]
        self.states = np.array(states, float, order="C")
        undriven = given_table(system, len(states))
        undriven[PACE] = paces
        ensemble = Ensemble(
            tolerance,
            np.zeros(1, np.int64),
            self.states,
            undriven.T.copy(),
            next_steps=np.zeros(len(states)),
            longest_steps=np.zeros(len(states)),
            start=np.array(system.start, float),
            lowest=np.array(system.bounds[0], float),
            highest=np.array(system.bounds[1], float),
            coupling=np.ones(len(scale)) * coupling,
        )
        self._solver = (
            _StiffSolver(system.follow, ensemble)
            if system.follow
            else _VectorSolver(system, ensemble, np.array(scale, float))
        )
        self.caveat = self._solver.caveat  # that the equations run in Python, and why
        # Gives [ticks, parts, oscillators, channels], to add after each equal part of a tick.
        self.noise: Callable[[float, int], Array] = lambda dt, ticks: np.empty((ticks, 0, 0, 0))
        self.run(1, np.empty((0, len(states), 0)), [])  # compile now, not in the first tick

    def advance(self, duration: float, push: Array | None = None) -> None:
        """Let `duration` pass, with `push` added to dx/dt."""
        push = np.zeros(self.states.shape) if push is None else push
        self.run(duration, np.broadcast_to(push, (1, *self.states.shape)), self.system.channels)

    def run(self, dt: float, stimulus: Array, inputs: Sequence[str]) -> Array:
        """The states after each tick of `stimulus`, which is [ticks, oscillators, inputs].

        Each input is added to the rate of the channel, or to the parameter, of its name.
        """
        rows = np.array([*map(self._inputs.index, inputs)], np.uint64)
        stimulus = np.require(stimulus, float, ["C", "W"])
        assert stimulus.shape[1:] == (len(self.states), len(rows))  # `_run` checks no index
        path = np.empty((len(stimulus), *self.states.shape))
        if dt:
            self._solver.run(float(dt), stimulus, rows, self.noise(dt, len(stimulus)), path)
        else:
            path[:] = self.states
        return path
