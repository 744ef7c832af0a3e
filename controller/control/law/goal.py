"""Whether a plant's oscillators are where they should be, from their phases alone."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from controller.arrays import wrap
from controller.compiled import compiled
from controller.control.check.faults import FILLING
from controller.control.guard.guard import Guard
from controller.control.law.coupling import CouplingLaw, gap_of
from controller.control.read.rates import wrapped
from controller.structs import Struct, bound
from controller.wire.messages import Goal

log = logging.getLogger("phasesync")

# The pattern's error is the rms of the gaps, in radians, or the order parameter under `scatter`.
TOLERANCE, LOST = 0.3, 0.4  # under the first it is reached, and over the second lost again
STRAY = 1.0  # rad: one oscillator so far out spoils the pattern, however many hold
# A gap that drifts is within the tolerance for a tenth of the time. So it must stay there for this
# share of the time that it was outside, but for so many cycles at least and at most.
STAY, STAY_CYCLES = 0.25, (3, 50)
# The goal is missed once the error has not fallen by a tenth in so many cycles and time constants,
PROGRESS, PATIENCE, TIME_CONSTANTS = 0.9, 25, 4
MAX_SLIPS = 3  # or once an oscillator has lost so many turns
LIMITED = 0.1  # of the time: a limit that acts for longer is named as the cause


class GoalWatch(Struct):
    """`slowest_turn` is the time that the actuator needs to move a phase right round.

    A plant that only leads has the goal of the `others`.
    """

    def __init__(
        self,
        law: CouplingLaw,
        guard: Guard,
        period: float,
        slowest_turn: float,
        others: Callable[[], Goal],
    ):
        self.law, self._guard, self._others = law, guard, others
        self._period, self._turn_cycles, count = period, slowest_turn / period, len(guard.faults)
        self.gaps, self.slips = np.zeros((2, count))  # the first are unwrapped
        self.turns = np.zeros(count)  # the whole ones in a gap when it was last near one, or NaN
        self.sums = np.zeros((3, count))  # over this cycle: looks, gaps, and looks at a limit
        self._follow, self.leads = bound(_follow, self), False
        self.restart()

    def restart(self) -> None:
        """For a new goal, or a gain that an operator has set."""
        self.turns[:], self.sums[:], self._since, self._told = math.nan, 0, 0.0, Goal.REACHING
        self._slips_counted = self.slips.sum()
        self.error, self._inside, self._outside, self._limited = math.nan, 0.0, 0.0, 0.0
        self._set(Goal.REACHING)

    def _set(self, goal: Goal) -> None:
        self.goal = goal
        self._best, self._stalled, self._slips_before = math.inf, 0.0, self.slips.copy()
        if goal not in (self._told, Goal.REACHING) and not self.leads:
            self._told, told = goal, self.describe()
            line = "Plant %r: the goal is %s, with an error of %.2g and %d slips. %s"
            name, advice = self._guard.hello.plant, told["advice"] or ""
            log.info(line, name, goal, self.error, told["slips"], advice)

    def look(self, passed: float) -> None:
        self._follow()
        self._since += passed
        if self._since >= self._period:
            self._review(self._since / self._period)
            self.sums[:], self._since = 0, 0.0

    def _measure(self) -> bool:
        """Over the last cycle, since a reading ripples. Returns whether the pattern is there."""
        (looks, totals, limited), slips = self.sums, self.slips.sum()
        slipped, self._slips_counted = slips > self._slips_counted, slips
        if not (seen := looks > 0).any():
            self.error = math.nan
            return False
        gaps = np.abs(wrap(totals[seen] / looks[seen])) / self.law.links.harmonics[seen]
        self.error = math.sqrt(gaps @ gaps / len(gaps))
        self._limited += ((limited[seen] / looks[seen]).max() - self._limited) / PATIENCE
        tolerance = LOST if self.goal == Goal.HELD else TOLERANCE
        return self.error < tolerance and gaps.max() < STRAY and not slipped

    def _review(self, cycles: float) -> None:
        there, faults = self._measure(), self._guard.faults
        self.leads = math.isnan(self.error) and not faults.any()
        if self.leads:
            self._set(self._others())
        elif there:
            self._inside += cycles
            needed = min(max(STAY * self._outside, STAY_CYCLES[0]), STAY_CYCLES[1])
            if self.goal != Goal.HELD and self._inside >= needed:
                self._set(Goal.HELD)
        else:
            self._outside = cycles + self._outside * (self.goal != Goal.HELD)
            self._inside = 0.0
            if self.goal == Goal.HELD:
                self._set(Goal.REACHING)
            if self.goal == Goal.REACHING and self._given_up(cycles):
                self._set(Goal.MISSED)

    def _given_up(self, cycles: float) -> bool:
        if not (gain := abs(self.law.gain[0])) or (self._guard.faults & FILLING).all():
            self._slips_before[:] = self.slips
            return False
        self._stalled += cycles
        slips = (self.slips - self._slips_before).max()
        if self.error < PROGRESS * self._best and not slips:
            self._best, self._stalled = self.error, 0.0
        patience = max(PATIENCE, TIME_CONSTANTS / (gain * self._period), self._turn_cycles)
        return self._stalled > patience or slips >= MAX_SLIPS

    def _advice(self) -> str:
        if math.isnan(self.error):
            return "No oscillator can be pulled while the fault lasts. See the plant's status."
        if self._limited > LIMITED:
            remedy = (
                "The stimulus is at its 'limit', 'slew' or 'charge'. Raise that, if it is safe."
            )
        elif not (self.law.field.integrates or self.law.shared):
            remedy = "Leave out 'gain', so that it is tuned, or raise it and set 'integral_time'."
        else:
            remedy = "The oscillators' own coupling or noise may call for a higher 'gain'."
        return (
            f"{remedy} Check that the stimulator gives all that it is told to, and check 'delay'."
        )

    def describe(self) -> dict[str, Any]:
        return {
            "goal": self.goal.value,
            "pattern_error": None if math.isnan(self.error) else self.error,
            "slips": int(self.slips.max()),
            "advice": self._advice() if self.goal == Goal.MISSED and not self.leads else None,
        }


@compiled
def _follow(watch: GoalWatch) -> None:
    coupling, gaps, turns, sums = watch.law, watch.gaps, watch.turns, watch.sums
    held_back = coupling.held_back
    for i in range(len(gaps)):
        gap = gap_of(coupling, i)
        if math.isnan(gap):
            turns[i] = math.nan
            continue
        gaps[i] += wrapped(gap - gaps[i])
        if abs(gap) < math.pi / 2:
            whole = np.floor(gaps[i] / math.tau + 0.5)
            watch.slips[i] += int(abs(whole - turns[i]) >= 1)
            turns[i] = whole
        sums[0, i] += 1
        sums[1, i] += gaps[i]
        sums[2, i] += held_back[min(i, len(held_back) - 1)] or coupling.overruled[i]


def worst(watches: list[GoalWatch]) -> GoalWatch | None:
    """Of those that are pulled, if any are."""
    ranks = list(Goal)
    return max(
        watches,
        key=lambda each: (not each.leads, ranks.index(each.goal), np.nan_to_num(each.error)),
        default=None,
    )
