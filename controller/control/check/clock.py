"""How much time has passed for a plant, as far as its clock can be believed."""

import math
from dataclasses import dataclass

from controller.compiled import subroutine
from controller.control.check.faults import CLOCK_REVERSED, CLOCK_STOPPED, WRONG_STEP
from controller.control.timekeeping import LEAP, STALL

SLOWEST, FASTEST = 0.55, 1.8  # a clock that is out by a factor of two falls outside these
WORST_LEAD_ERROR = 0.5  # rad. A neuron's pull has lost a third by here, and reverses near 1.1
ODD_STEPS = 3  # in a row make a wrong step, and as many right ones end it
STOPPED_STATES, STOPPED_PERIODS = 16, 0.5  # a coarse clock may repeat itself for this long
FINEST_SHARE = 0.01  # of a period, which t must be able to resolve
DOUBLE_PRECISION = 2.0**-52


@dataclass
class Ticks:
    dt: float
    period: float  # 0 where there is no model
    plan_span: float  # the time that a plan covers

    t: float = -math.inf
    elapsed: float = math.inf  # since the last state, by t; infinite after a restart
    expected: float = 0.0  # the same, by the count of samples
    passed: float = 0.0  # the part of it that can be believed
    stalled: bool = False
    fault: int = 0

    stood_for: float = 0.0
    odd_steps: int = 0
    wrong_step: bool = False


@subroutine
def _misleads(ticks: Ticks) -> bool:
    """Whether a stimulus timed by dt would meet the wrong phase."""
    elapsed, expected = ticks.elapsed, ticks.expected
    covered = max(expected, ticks.plan_span)
    error = 0.0
    if elapsed < SLOWEST * expected:
        error = covered * (1 - elapsed / expected) / 2
    elif elapsed > FASTEST * expected:
        error = (elapsed - covered) / 2
    return ticks.period > 0 and math.tau * error > WORST_LEAD_ERROR * ticks.period


@subroutine
def _check_step(ticks: Ticks) -> None:
    ticks.odd_steps = min(max(ticks.odd_steps + (1 if _misleads(ticks) else -1), 0), ODD_STEPS)
    ticks.wrong_step = ticks.odd_steps == ODD_STEPS or (ticks.wrong_step and ticks.odd_steps > 0)


@subroutine
def read_clock(ticks: Ticks, t: float, samples: int, greeted: bool) -> None:
    """`samples` have come since the last answer. After a hello, `t` may start again."""
    elapsed, expected = t - ticks.t, samples * ticks.dt
    if greeted and elapsed < 0:
        elapsed, ticks.odd_steps, ticks.wrong_step = math.inf, 0, False
    ticks.t, ticks.elapsed, ticks.expected = t, elapsed, expected
    leapt = elapsed > max(LEAP * expected, ticks.plan_span)
    ticks.passed = expected if leapt else max(elapsed, 0.0)
    ticks.stalled = 0 <= elapsed < STALL * expected
    ticks.stood_for = ticks.stood_for + expected if elapsed == 0 else 0.0
    if 0 < elapsed < math.inf:
        _check_step(ticks)

    ticks.fault = CLOCK_REVERSED if elapsed < 0 else 0
    if ticks.stood_for > max(STOPPED_STATES * expected, STOPPED_PERIODS * ticks.period):
        ticks.fault |= CLOCK_STOPPED
    resolution = FINEST_SHARE * ticks.period if ticks.period else ticks.dt
    if ticks.wrong_step or DOUBLE_PRECISION * abs(t) > resolution:
        ticks.fault |= WRONG_STEP
