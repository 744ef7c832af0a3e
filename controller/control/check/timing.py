"""Faults of timing: a plant's clock that is wrong, and an oscillator that has stopped.

A wrong rate has three signs. `t` may disagree with `dt`, which shows within a few states. The phase
may disagree with `t`, which takes some cycles. And where a rate puts a part of each cycle far from
the model's, only the time of whole turns shows it.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.check.faults import (
    CLOCK_REVERSED,
    CLOCK_STOPPED,
    STOPPED,
    UNREADABLE,
    WRONG_RATE,
    WRONG_STEP,
)
from controller.control.check.state import PREFIX
from controller.control.read.rates import FASTEST, SLOWEST, Rates, wrapped
from controller.control.read.reader import Reader
from controller.control.read.ticks import TickClock
from controller.model.runtime import Model
from controller.structs import Struct

WORST_LEAD_ERROR = 0.5  # rad. A neuron's pull has lost a third by here, and reverses near 1.1
ODD_STEPS = 3  # in a row make a wrong step, and as many right ones end it
STOPPED_STATES, STOPPED_PERIODS = 16, 0.5  # a coarse clock may repeat itself for this long
FINEST_SHARE = 0.01  # of a period, which t must be able to resolve
DOUBLE_PRECISION = 2.0**-52

MOTION = 0.3  # in σ: more than noise moves a resting state, less than a quarter turn moves it
STOPPED_AFTER = 2 * math.tau  # a skipped beat is not yet a stop
RATE_SPAN = 6 * math.tau  # long enough to average out wandering, a pause and the stimulus
UNSTEADY = 1.0  # rad: when two advances in a row differ by more, the rate cannot be told
MAX_ADVANCE = 2.0  # rad: over a longer gap, whole turns might go unseen
ODD_TURNS = 3  # in a row, too slow or too fast, make a wrong rate too


@dataclass
class ClockCheck:
    clock: TickClock
    period: float  # 0 where there is no model

    stood_for: float = 0.0
    odd_steps: int = 0
    wrong_step: bool = False


@subroutine
def _misleads(clock: TickClock, period: float) -> bool:
    """Whether a stimulus timed by dt would meet the wrong phase."""
    elapsed, expected = clock.elapsed, clock.expected
    covered = max(expected, clock.plan_span)
    error = 0.0
    if elapsed < SLOWEST * expected:
        error = covered * (1 - elapsed / expected) / 2
    elif elapsed > FASTEST * expected:
        error = (elapsed - covered) / 2
    return period > 0 and math.tau * error > WORST_LEAD_ERROR * period


@subroutine
def clock_faults(check: ClockCheck) -> int:
    clock, period = check.clock, check.period
    check.stood_for = check.stood_for + clock.expected if clock.elapsed == 0 else 0.0
    if 0 < clock.elapsed < math.inf:
        odd = min(max(check.odd_steps + (1 if _misleads(clock, period) else -1), 0), ODD_STEPS)
        check.odd_steps, check.wrong_step = odd, odd == ODD_STEPS or (check.wrong_step and odd > 0)

    faults = CLOCK_REVERSED if clock.elapsed < 0 else 0
    if check.stood_for > max(STOPPED_STATES * clock.expected, STOPPED_PERIODS * period):
        faults |= CLOCK_STOPPED
    resolution = FINEST_SHARE * period if period else clock.dt
    if check.wrong_step or DOUBLE_PRECISION * abs(clock.t) > resolution:
        faults |= WRONG_STEP
    return faults


class MotionWatch(Struct):
    def __init__(self, model: Model, count: int):
        self.motion = MOTION * np.resize(model.manifest.scale, model.manifest.state_size)
        # Where each oscillator was when it last moved, and the radians since then.
        self.marked_states = np.zeros((count, len(self.motion)), np.float32)
        self.marked_phases, self.still_for = np.zeros((2, count))
        self.phases, self.advances = np.zeros((2, count))  # at the last look
        # How far the phase has turned while it was steady, and how far the clock says it should.
        self.seen, self.due = np.zeros((2, count))
        self.wrong_rate, self.coarse = np.zeros(count, bool), False


@subroutine
def _look_for_motion(
    watch: MotionWatch, reader: Reader, rates: Array, faults: Array, due: float
) -> None:
    """Noise about a resting state can spin the phase, so the state must move as well."""
    states, phases, motion, still_for = reader.states, reader.phases, watch.motion, watch.still_for
    marked_states, marked_phases = watch.marked_states, watch.marked_phases
    for i in range(len(phases)):
        if faults[i] & UNREADABLE:
            continue
        moved = False
        if abs(wrapped(phases[i] - marked_phases[i])) > math.pi / 2:
            for c in range(len(motion)):
                moved |= abs(states[i, c] - marked_states[i, c]) > motion[c]
        part = abs(wrapped(due * rates[i]))  # samples a whole period apart look alike
        still_for[i] = 0.0 if moved else still_for[i] + part
        if moved:
            marked_phases[i] = phases[i]
            for c in range(len(motion)):
                marked_states[i, c] = states[i, c]


@subroutine
def _compare_rate(watch: MotionWatch, phases: Array, faults: Array, due: float) -> None:
    """Where t leaps too far to follow the turns, test only whether its unit is the next one."""
    former, advances, still_for = watch.phases, watch.advances, watch.still_for
    seen, dues = watch.seen, watch.due
    coarse = due >= MAX_ADVANCE
    same, watch.coarse = coarse == watch.coarse, coarse
    due, span = (due / PREFIX, MAX_ADVANCE) if coarse else (due, RATE_SPAN)
    for i in range(len(phases)):
        advance, stopped = wrapped(phases[i] - former[i]), still_for[i] > STOPPED_AFTER
        steady = same & (abs(wrapped(advance - advances[i])) < UNSTEADY)
        steady &= (faults[i] & UNREADABLE == 0) & (coarse | (not stopped))
        former[i], advances[i] = phases[i], advance
        seen[i], dues[i] = (seen[i] + advance) * steady, (dues[i] + due) * steady
        if max(abs(seen[i]), dues[i]) > span:
            watch.wrong_rate[i] = (SLOWEST * dues[i] <= seen[i] <= FASTEST * dues[i]) == coarse
            seen[i] = dues[i] = 0


@subroutine
def watch_motion(
    watch: MotionWatch, rates: Rates, reader: Reader, faults: Array, standing: Array, due: float
) -> None:
    """`due` is how far the model would have turned since the last look."""
    _look_for_motion(watch, reader, rates.used, faults, due)
    _compare_rate(watch, reader.phases, faults, due)
    follows_drift = rates.slowest < rates.fastest
    for i in range(len(standing)):
        # To such a model, part of a very slow cycle is `FAR`, so no stretch is ever steady.
        if follows_drift and rates.odd_turns[i] >= ODD_TURNS:
            wrong, watch.wrong_rate[i], watch.seen[i], watch.due[i] = True, False, 0.0, 0.0
        else:
            wrong = watch.wrong_rate[i]
        stopped = watch.still_for[i] > STOPPED_AFTER and not (watch.coarse and wrong)
        standing[i] = standing[i] & ~(STOPPED | WRONG_RATE) | STOPPED * stopped | WRONG_RATE * wrong
