"""Advance many oscillators at once, each with its own adaptive step, in compiled code.

SciPy's solvers share one step and one error norm among all equations, so an oscillator in mid-spike
would slow the rest, and one that diverges would stop them. This takes SciPy's DOP853 coefficients.

Oscillators go through in batches, side by side in the lanes of vector instructions. Each lane keeps
its own time, so one that needs short steps in this tick does not wait for another's in the next.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from scipy.integrate import DOP853

from controller.arrays import Array
from controller.compiled import compiled, subroutine, vector_loop
from controller.structs import struct_of
from controller.system import usable_cores
from plant_sim.compiled_field import PACE, STEP, Field, compile_field, given_table, python_field
from plant_sim.system import System
from plant_sim.vector_code import LANES, call_kernel

TOLERANCE = 1e-9  # of one step, in units of each channel's scale
ESCAPE = 1e4  # scales from the start; a state further than this has diverged
SHORTEST_STEP = 1e-4  # of the longest so far; needing less again and again is a blow-up
MAX_SHORT_STEPS = 2000  # in one tick, before an oscillator is given up
BATCH = 4 * LANES  # a neuron's stages then stay in the first cache
SHARE = 4 * BATCH  # oscillators that are worth a thread
SHARED_TICKS = 8  # in fewer, waking it takes too much of the time

# The slots of a batch: each stage's change, and then these.
STAGES = DOP853.n_stages
ORIGIN, TRIAL, FIFTH, THIRD, ZERO = range(STAGES, STAGES + 5)


def _sums() -> tuple[Array, Array]:
    """The method as sums of four slots: each one's target, its stage or −1, and its terms.

    A longer sum goes on in the next line, which starts from the target.
    """
    wanted = [(TRIAL, stage, row) for stage, row in enumerate(DOP853.A) if stage]
    wanted += [(TRIAL, -1, DOP853.B), (FIFTH, -1, DOP853.E5), (THIRD, -1, DOP853.E3)]
    lines, weights = [], []
    for target, stage, row in wanted:
        terms, start = np.flatnonzero(row), ORIGIN if target == TRIAL else ZERO
        for k in range(0, len(terms), 4):
            slots, last = [*terms[k : k + 4], ZERO, ZERO, ZERO][:4], k + 4 >= len(terms)
            lines.append([target, stage if last else -1, target if k else start, *slots])
            weights.append([0.0 if slot == ZERO else row[slot] for slot in slots])
    return np.array(lines), np.array(weights)


_LINES, _WEIGHTS = _sums()


@dataclass
class Solver:
    kernel: int  # the field's address
    tolerance: float
    count: int
    claimed: Array  # [1]: the batches that threads have taken up, in this run
    longest_steps: Array  # [batches], of those taken so far
    # These have a column for each oscillator, and more up to a whole number of batches.
    states: Array
    undriven: Array  # what the field is given, without the stimulus
    steps: Array  # the longest that each may try next
    # These are [channels].
    start: Array
    scale: Array
    lowest: Array
    highest: Array
    coupling: Array  # the rate at which each is drawn to its mean over the oscillators
    # And these are of the batch in hand, with a column for each lane.
    slots: Array  # [slots, channels, lanes]
    given: Array
    errors: Array  # [2, lanes]
    left: Array  # of the tick
    short_steps: Array
    ticks: Array


@vector_loop
def _try_steps(solver: Solver) -> None:
    """From ORIGIN to TRIAL, with two estimates of the error."""
    slots, given = solver.slots, solver.given
    flat = slots.reshape(len(slots), slots[0].size)
    call_kernel(solver.kernel, slots[ORIGIN], given, slots[0])
    for k in range(len(_LINES)):
        line, weights = _LINES[k], _WEIGHTS[k]
        total, a, b, c, d = (
            flat[line[0]],
            flat[line[3]],
            flat[line[4]],
            flat[line[5]],
            flat[line[6]],
        )
        wa, wb, wc, wd = weights[0], weights[1], weights[2], weights[3]
        if line[2] == line[0]:  # apart, since arrays that may overlap rule out vector code
            for i in range(len(total)):
                total[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
        else:
            start = flat[line[2]]
            for i in range(len(total)):
                total[i] = start[i] + (wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i])
        if line[1] >= 0:
            call_kernel(solver.kernel, slots[TRIAL], given, slots[line[1]])


@subroutine
def _estimate_errors(solver: Solver) -> None:
    """DOP853's estimate, in scales. It is infinite where it is no number."""
    slots, errors, thirds = solver.slots, solver.errors[0], solver.errors[1]
    solver.errors.fill(0)
    for c in range(len(solver.scale)):
        fifths, others, share = slots[FIFTH, c], slots[THIRD, c], 1 / solver.scale[c]
        for k in range(len(errors)):
            fifth, third = abs(fifths[k]) * share, abs(others[k]) * share
            errors[k] = max(errors[k], fifth if fifth + third < math.inf else math.inf)
            thirds[k] = max(thirds[k], third)
    for k in range(len(errors)):
        square = errors[k] * errors[k]
        error = square / (math.sqrt(square + 0.01 * thirds[k] * thirds[k]) + 1e-300)
        errors[k] = error if error < math.inf else math.inf


@subroutine
def _take_steps(solver: Solver, longest: Array, shortest: float) -> None:
    """Those that are good enough. Sets the `longest` that each may try next, or 0 to give it up."""
    slots, steps, left, errors = solver.slots, solver.given[STEP], solver.left, solver.errors[0]
    short_steps, tolerance = solver.short_steps, solver.tolerance
    for k in range(len(left)):
        step, error, former, to_go = steps[k], errors[k], longest[k], left[k]
        growth = 0.9 * math.sqrt(math.sqrt(math.sqrt(tolerance / error)))  # of order 8
        short_steps[k] = short = short_steps[k] + (step < shortest)
        wanted = step * min(max(growth, 0.2), 5.0) * (short <= MAX_SHORT_STEPS)
        longest[k] = wanted if to_go > 0 else former
        steps[k] = taken = step if error <= tolerance else 0.0
        left[k] = to_go - taken
    for c in range(len(solver.scale)):
        origin, trial = slots[ORIGIN, c], slots[TRIAL, c]
        start, reach = solver.start[c], ESCAPE * solver.scale[c]
        for k in range(len(left)):
            old, new, former = origin[k], trial[k], longest[k]
            origin[k] = state = new if steps[k] > 0 else old
            longest[k] = former if abs(state - start) <= reach else 0.0


@subroutine
def _advance_batch(
    solver: Solver, first: int, dt: float, stimulus: Array, rows: Array, path: Array
) -> None:
    """`rows` are the inputs' places in what the field is given."""
    origin, given, left, ticks = solver.slots[ORIGIN], solver.given, solver.left, solver.ticks
    steps, longest, short_steps = given[STEP], solver.steps[first:], solver.short_steps
    undriven, end, batch = solver.undriven, np.uint64(len(stimulus)), first // len(left)
    left.fill(0)
    steps.fill(0)
    ticks.fill(0)  # those that have begun
    while True:
        busy, longest_step = False, solver.longest_steps[batch]
        for k in range(min(len(left), solver.count - first)):
            tick, column, lost = ticks[k], np.uint64(first + k), not longest[k] > 0
            longest_step = max(longest_step, steps[k])
            if left[k] > 0 and not lost:
                busy = True
            elif tick <= end:
                for c in range(len(origin) if tick else 0):
                    origin[c, k] = state = math.nan if lost else origin[c, k]
                    path[tick - np.uint64(1), column, c] = state
                ticks[k], left[k], short_steps[k] = tick + np.uint64(1), 0.0, 0
                if tick < end:
                    busy, left[k] = True, 0.0 if lost else dt
                    for place in range(len(rows)):
                        given[rows[place], k] = undriven[rows[place], column]
                    for place in range(len(rows)):  # two may be of one name
                        given[rows[place], k] += stimulus[tick, column, place]
        solver.longest_steps[batch] = longest_step
        if not busy:
            return
        for k in range(len(left)):  # equal steps to the end, so that the last is no sliver
            to_go, step = left[k], left[k] / max(np.ceil(left[k] / longest[k]), 1.0)
            steps[k] = step if to_go > 0 else 0.0
        _try_steps(solver)
        _estimate_errors(solver)
        _take_steps(solver, longest, SHORTEST_STEP * longest_step)


@subroutine
def _copy(source: Array, start: int, target: Array, first: int, count: int) -> None:
    for row in range(len(target)):
        old, new = source[row, start:], target[row, first:]
        for k in range(count):
            new[k] = old[k]


@intrinsic
def _count_up(_: Any, counter: Any) -> Any:
    """Add 1 to counter[0], and return what it was. No two threads get the same number."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        place = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", place, place.type.pointee(1), "monotonic")

    return numba.int64(counter), generate


_claim: Any = _count_up


@subroutine
def _advance(solver: Solver, dt: float, stimulus: Array, rows: Array, path: Array) -> None:
    lanes = len(solver.left)
    while True:
        first = lanes * _claim(solver.claimed)
        if first >= solver.count:
            return
        _copy(solver.states, first, solver.slots[ORIGIN], 0, lanes)
        _copy(solver.undriven, first, solver.given, 0, lanes)
        for k in range(first, first + lanes):  # the states may have been set since
            solver.steps[k] = solver.steps[k] or math.inf
        _advance_batch(solver, first, dt, stimulus, rows, path)
        _copy(solver.slots[ORIGIN], 0, solver.states, first, lanes)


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


@partial(compiled, nogil=True)
def _run(
    solver: Solver, dt: float, stimulus: Array, rows: Array, noise: Array, path: Array
) -> None:
    parts = noise.shape[1]
    if not parts:
        _advance(solver, dt, stimulus, rows, path)
    for tick in range(len(stimulus)):
        for part in range(parts):
            solver.claimed[0] = 0
            _advance(solver, dt / parts, stimulus[tick : tick + 1], rows, path[tick : tick + 1])
            for c in range(len(solver.scale)):
                states = solver.states[c, : solver.count]
                low, high = solver.lowest[c], solver.highest[c]
                if solver.coupling[c]:
                    _couple(states, solver.coupling[c], dt / parts)
                for k in range(len(states)):
                    if math.isfinite(states[k]):
                        states[k] = min(max(states[k] + noise[tick, part, k, c], low), high)
                    path[tick, k, c] = states[k]


def _aligned(*shape: int) -> Array:
    """Zeros that begin on a line of the cache, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: math.prod(shape)].reshape(shape)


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
        self.system, inputs = system, [*system.channels, *system.parameters]
        self._rows = {name: inputs.index(name) for name in inputs}  # of what the field is given
        self._scale, self._tolerance = np.array(scale, float), tolerance
        self._coupling = np.ones(len(scale)) * coupling
        self._undriven = given_table(system, len(states))
        self._undriven[PACE] = paces
        self._threads = ThreadPoolExecutor()
        self._use(compile_field(system, scale), np.array(states, float))
        self.run(0, np.empty((0, len(states), 0)), [])  # compile now, not in the first tick

    def _use(self, field: Field, states: Array) -> None:
        count, channels = states.shape
        # In Python, each call costs much the same however many it is for.
        lanes = count if field.caveat else min(LANES * math.ceil(count / LANES), BATCH)
        batches = math.ceil(count / lanes)
        columns = np.minimum(np.arange(lanes * batches), count - 1)
        states, undriven = states.T.take(columns, axis=1), self._undriven.take(columns, axis=1)
        steps = np.full(len(columns), np.inf)

        self._claimed, longest_steps = np.zeros(1, np.int64), np.zeros(batches)

        def solver() -> Any:
            state = Solver(
                field.address,
                self._tolerance,
                count,
                self._claimed,
                longest_steps,
                states,
                undriven,
                steps,
                np.array(self.system.start, float),
                self._scale,
                np.array(self.system.bounds[0], float),
                np.array(self.system.bounds[1], float),
                self._coupling,
                slots=_aligned(ZERO + 1, channels, lanes),
                given=_aligned(len(undriven), lanes),
                errors=_aligned(2, lanes),
                left=_aligned(lanes),
                short_steps=_aligned(lanes),
                ticks=np.zeros(lanes, np.uint64),
            )
            return struct_of(state)

        threads = max(min(usable_cores(), count // SHARE, batches), 1)
        self._solvers = [solver() for _ in range(threads)]
        self.field, self.states = field, states.T[:count]

    def advance(self, duration: float, push: Array | None = None) -> None:
        """Let `duration` pass, with `push` added to dx/dt."""
        push = np.zeros(self.states.shape) if push is None else push
        self.run(duration, np.broadcast_to(push, (1, *self.states.shape)), self.system.channels)

    def run(self, dt: float, stimulus: Array, inputs: Sequence[str]) -> Array:
        """The states after each tick of `stimulus`, which is [ticks, oscillators, inputs].

        Each input is added to the rate of the channel, or to the parameter, of its name.
        """
        rows = np.array([self._rows[name] for name in inputs], np.uint64)
        stimulus = np.require(stimulus, float, ["C", "W"])
        assert stimulus.shape[1:] == (len(self.states), len(rows))  # `_run` checks no index
        path = np.empty((len(stimulus), *self.states.shape))
        noise = self._noise(dt, len(stimulus))
        given, before = (float(dt), stimulus, rows, noise, path), self.states.copy("K")
        shared = len(stimulus) >= SHARED_TICKS and not noise.shape[1]
        own, *others = self._solvers if shared else self._solvers[:1]
        self._claimed[0] = 0
        with np.errstate(all="ignore"):  # in Python, a step that overflows is only tried again
            tasks = [self._threads.submit(_run, solver, *given) for solver in others]
            _run(own, *given)
            for task in tasks:
                if not task.cancel():
                    task.result()
            if self.field.may_raise and np.isnan(self.states).sum() > np.isnan(before).sum():
                # In Python, the user's own error comes with its line.
                self._use(python_field(self.system, "its field may have raised an error"), before)
                _run(self._solvers[0], *given)
        return path

    def _noise(self, dt: float, ticks: int) -> Array:
        """[ticks, parts, oscillators, channels], added after each equal part of a tick."""
        return np.empty((ticks, 0, 0, 0))
