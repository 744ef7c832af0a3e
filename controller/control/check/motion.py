"""An oscillator that has stopped, or that turns at a wrong rate by its plant's clock."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.check.faults import STOPPED, UNREADABLE, WRONG_RATE
from controller.control.check.state import PREFIX
from controller.control.read.rates import FASTEST, SLOWEST, Rates, wrapped
from controller.control.read.sensor import Sensor
from controller.model.runtime import Model

MOTION = 0.3  # in σ: more than noise moves a resting state, less than a quarter turn moves it
STOPPED_AFTER = 2 * math.tau  # a skipped beat is not yet a stop
RATE_SPAN = 6 * math.tau  # long enough to average out wandering, a pause and the stimulus
UNSTEADY = 1.0  # rad: when two advances in a row differ by more, the rate cannot be told
MAX_ADVANCE = 2.0  # rad: over a longer gap, whole turns might go unseen
ODD_TURNS = 3  # in a row, too slow or too fast, make a wrong rate too


@dataclass
class MotionWatch:
    motion: Array  # [state size]
    marked_states: Array  # where each oscillator last was when it had moved
    wrong_rate: Array  # [oscillators]
    # These are [oscillators], in radians.
    marked_phases: Array
    still_for: Array
    phases: Array
    advances: Array
    seen: Array  # how far the phase has turned, while it was steady,
    due: Array  # and how far the clock says it should have

    coarse: bool = False


def motion_watch(model: Model, oscillators: int) -> MotionWatch:
    scales = np.resize(model.manifest.scale, model.manifest.state_size)
    marked = np.zeros((oscillators, len(scales)), np.float32)
    return MotionWatch(
        MOTION * scales, marked, np.zeros(oscillators, bool), *np.zeros((6, oscillators))
    )


@subroutine
def _look_for_motion(
    watch: MotionWatch, sensor: Sensor, rates: Array, faults: Array, due: float
) -> None:
    """Noise about a resting state can spin the phase, so the state must move as well."""
    states, phases, motion, still_for = sensor.states, sensor.phases, watch.motion, watch.still_for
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
    watch: MotionWatch, rates: Rates, sensor: Sensor, faults: Array, standing: Array, due: float
) -> None:
    """`due` is how far the model would have turned since the last look."""
    _look_for_motion(watch, sensor, rates.used, faults, due)
    _compare_rate(watch, sensor.phases, faults, due)
    follows_drift = rates.slowest < rates.fastest
    for i in range(len(standing)):
        # Such a model finds too slow a cycle far in part, which breaks every steady stretch.
        if follows_drift and rates.odd_turns[i] >= ODD_TURNS:
            wrong, watch.wrong_rate[i], watch.seen[i], watch.due[i] = True, False, 0.0, 0.0
        else:
            wrong = watch.wrong_rate[i]
        stopped = watch.still_for[i] > STOPPED_AFTER and not (watch.coarse and wrong)
        standing[i] = standing[i] & ~(STOPPED | WRONG_RATE) | STOPPED * stopped | WRONG_RATE * wrong
