"""The faults of a plant's clock, which all its oscillators share."""

import math
from dataclasses import dataclass

from controller.compiled import subroutine
from controller.control.check.faults import CLOCK_REVERSED, CLOCK_STOPPED, WRONG_STEP
from controller.control.read.rates import FASTEST, SLOWEST
from controller.control.read.ticks import Clock

WORST_LEAD_ERROR = 0.5  # rad. A neuron's pull has lost a third by here, and reverses near 1.1
ODD_STEPS = 3  # in a row make a wrong step, and as many right ones end it
STOPPED_STATES, STOPPED_PERIODS = 16, 0.5  # a coarse clock may repeat itself for this long
FINEST_SHARE = 0.01  # of a period, which t must be able to resolve
DOUBLE_PRECISION = 2.0**-52


@dataclass
class ClockCheck:
    clock: Clock
    period: float  # 0 where there is no model

    stood_for: float = 0.0
    odd_steps: int = 0
    wrong_step: bool = False


@subroutine
def _misleads(clock: Clock, period: float) -> bool:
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
