"""A stimulus that does the opposite of what the model says, as with swapped leads.

A closed loop cannot show that by itself: its stimulus follows the oscillator, so a rate or a
coupling of the cell's own would pass for an effect. So where a law has long failed, its demand
gives way to a *test*: pushes of either sign in a set order, whose effect is fitted.
"""

import itertools
import math

import numpy as np

from controller.arrays import Array
from controller.control.check.faults import STILL_FOLLOWED, WRONG_EFFECT
from controller.control.guard.guard import Guard
from controller.control.law.amplitude import AmplitudeLaw
from controller.control.law.coupling import CouplingLaw

PATIENCE = 25  # cycles of failure before the first test; each later one waits twice as long
SLOW_GAIN = 0.15  # a cycle: a weaker law is given more cycles, in proportion
CREDIT = 0.25  # of a failed cycle, for each good one
HOLD = 1.5  # periods. A band's model blurs a shorter push, and a longer one is no longer linear
# Irregular, so that no rhythm of the cell's own follows it, and never far out of balance.
SIGNS = (1, 1, -1, -1, 1, -1, -1, -1, 1, 1, -1, 1, 1, 1, -1, -1)
WRONG = -1 / 3  # of the predicted effect
SURELY_WRONG, SURELY_NOT = 5, 3  # standard errors: from no effect, and from WRONG
MIN_TO_PASS, MIN_TO_FAIL, MAX_HOLDS = 7, 10, 40  # holds
# A hold's change is fitted to its push and the one before, since a model reads a push late. The
# other two terms are the time, for a rate of the cell's own, and the last mean, for a pull back.
PUSHES, TERMS = 2, 4


def fitted_effects(sums: Array, counts: Array) -> tuple[Array, Array]:
    """The effect as a share of the predicted one, and its standard error.

    `sums` are [n, TERMS + 1, TERMS + 1], of the products of the terms and then the change.
    """
    sizes = np.sqrt(np.diagonal(sums, axis1=1, axis2=2)) + 1e-150
    sums = sums / sizes[:, None] / sizes[:, :, None]
    inverse = np.linalg.inv(sums[:, :-1, :-1] + 1e-12 * np.eye(TERMS))
    weights = np.vecdot(inverse, sums[:, None, :-1, -1])
    left = np.maximum(sums[:, -1, -1] - np.vecdot(weights, sums[:, :-1, -1]), 0)
    pushes = (np.arange(TERMS) < PUSHES) * sizes[:, -1:] / sizes[:, :-1]
    variances = np.einsum("ni,nij,nj->n", pushes, inverse, pushes) * left / (counts - TERMS)
    return np.vecdot(pushes, weights), np.sqrt(np.abs(variances))


class EffectWatch:
    """`tally` is the actuator's sums, which tell what the guard let through.

    The `law` has `readings` of what it changes. Where its `test_signs` are not 0, a push of that
    sign takes the place of its demand.
    """

    def __init__(
        self, law: CouplingLaw | AmplitudeLaw, tally: Array, guard: Guard, period: float, lag: float
    ):
        self._law, self._tally, self._guard, self._period = law, tally, guard, period
        self._signs, self._since, self._testing = itertools.cycle(SIGNS), 0.0, False
        count = len(guard.faults)
        self._failures, self._patience = np.zeros(count), np.full(count, float(PATIENCE))
        # These are of the tests under way,
        self._sums = np.zeros((count, TERMS + 1, TERMS + 1))
        self._holds, self._counts = np.zeros((2, count), int)  # those given, and those in the sums
        self._readings, self._moved = np.zeros((2, count))
        # of the holds whose pushes have yet to act in full, newest first,
        whole, self._later = divmod(lag / (HOLD * period), 1)
        self._given = np.zeros((int(whole) + 2, count))
        # of their last hold,
        self._pushes, self._means = np.zeros(count), np.full(count, math.nan)
        # and of this one. An integral is NaN if there was a fault.
        self._tallied, self._integrals = np.zeros((2, count)), np.zeros(count)

    def look(self, passed: float) -> None:
        self._since += passed
        if self._testing:
            self._follow(passed)
        if self._since < HOLD * self._period:
            return
        law, time, self._since = self._law, self._since, 0.0
        if gain := abs(law.gain[0]):
            cycles = time * min(1 / self._period, gain / SLOW_GAIN)
            failed = np.where(law.failing(), cycles, -CREDIT * cycles)
            self._failures = np.maximum(self._failures + failed * (self._guard.faults == 0), 0)
        if self._testing:
            self._end_hold(time)
        tested = (self._failures > self._patience) | (law.test_signs != 0)
        self._testing = bool(tested.any())
        if self._testing:
            law.test_signs[tested] = next(self._signs)
            self._tallied[:], self._integrals[:] = self._tally, 0
            np.copyto(self._readings, law.readings, where=self._guard.faults == 0)

    def _follow(self, passed: float) -> None:
        """A reading ripples within a cycle, so a hold is judged by its mean."""
        read = self._guard.faults | STILL_FOLLOWED == STILL_FOLLOWED
        readings = np.where(read, self._law.readings, self._readings)
        self._moved += self._law.change(readings - self._readings, passed)
        self._integrals += np.where(read, passed * self._moved, math.nan)
        self._readings = readings

    def _end_hold(self, time: float) -> None:
        (push, power), tested = self._tally - self._tallied, self._law.test_signs != 0
        self._given = np.vstack([time * push / (power + 1e-300), self._given[:-1]])
        pushes = (1 - self._later) * self._given[-2] + self._later * self._given[-1]
        means = self._integrals / time
        terms = pushes, self._pushes, np.full(len(push), time), self._means
        rows = np.column_stack([*terms, means - self._means])
        self._pushes, self._means = pushes, np.where(tested, means, math.nan)
        given = tested & (pushes != 0)
        added = given & np.isfinite(rows).all(axis=1)
        self._sums[added] += rows[added, None] * rows[added, :, None]
        self._holds += given
        self._counts += added
        self._judge(added & (self._counts >= MIN_TO_PASS))

    def _judge(self, fitted: Array) -> None:
        effects, errors = np.full((2, len(fitted)), math.nan)
        effects[fitted], errors[fitted] = fitted_effects(self._sums[fitted], self._counts[fitted])
        wrong = effects < np.minimum(WRONG, -SURELY_WRONG * errors)
        wrong &= self._counts >= MIN_TO_FAIL
        over = wrong | (effects > WRONG + SURELY_NOT * errors) | (self._holds > MAX_HOLDS)
        self._guard.latched[wrong] |= WRONG_EFFECT
        self._patience[over] = np.where(wrong, PATIENCE, 2 * self._patience)[over]
        for state in self._law.test_signs, self._failures, self._sums, self._holds, self._counts:
            state[over] = 0
        self._means[over], self._given[:, over] = math.nan, 0
