"""The limits once more, on the plant's side, for the rows that really go out.

The daemon cannot know which of its commands a plant passed over, and a new daemon knows nothing of
the charge that went before. Commands that keep the limits come through here unchanged.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from controller.arrays import Array
from controller.control.timekeeping import CHARGE_SLICES, LEAP, STALL

ROUNDING = 1 + 1e-5  # of a limit: what float32 and the times of ticks add
SAME_TICK = 0.01  # of dt


def _sizes(rows: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", rows, rows))


def _bounded(rows: Array, bound: float | Array) -> Array:
    sizes = _sizes(rows)
    if (over := sizes > bound * ROUNDING).any():
        return rows * np.divide(bound, sizes, np.ones_like(sizes), where=over)[..., None]
    return rows


class OutputLimits:
    """`limits` are a welcome's, and `shape` is [oscillators, inputs]."""

    def __init__(self, limits: Mapping[str, float], dt: float, shape: tuple[int, int]):
        self.limits, self._dt = limits, dt
        # The rows that last went out, from when, until when at most, and after how many samples.
        self._rows, self._t, self._until, self._samples = np.zeros((1, *shape)), math.nan, 0.0, 0
        self._before, self._gap = np.zeros(shape), dt  # the row before those, and how long before
        self._clock, self._used = 0.0, np.zeros(shape[0])
        self._slices: deque[tuple[float, Array]] = deque()  # when each ends, and its charge

    def admit(self, t: float, rows: Array, until: float, samples: int) -> Array:
        """`rows` [ticks, oscillators, inputs] are for `t` on, and the last may be held `until`."""
        limits = self.limits
        if "limit" in limits:
            rows = _bounded(rows, limits["limit"])
        if "slew" in limits or "charge" in limits:
            self._advance(t, (samples - self._samples) * self._dt)
            if "slew" in limits:
                rows = self._slewed(rows, limits["slew"])
            if "charge" in limits:
                rows = self._afforded(rows, limits["charge"])
            self._rows, self._t, self._until, self._samples = rows.copy(), t, until, samples
        return rows

    def room(self, t: float, samples: int) -> Array:
        """The charge that each oscillator has to spare, from `t` on."""
        if "charge" in self.limits:
            self.admit(t, np.zeros_like(self._rows[:1]), t, samples)
        return self.limits.get("charge", math.inf) - self._used

    def _advance(self, t: float, expected: float) -> None:
        """Book the rows that have gone by. `expected` is the time by the count of samples."""
        elapsed, dt, count = t - self._t, self._dt, len(self._rows)
        if math.isnan(elapsed) or (abs(elapsed) < SAME_TICK * dt and not expected):
            return
        held = count * dt if elapsed < -SAME_TICK * dt else elapsed
        stalled = held < STALL * expected
        held = expected if stalled else held
        gone = min(math.ceil(held / dt - SAME_TICK), count)
        self._before, self._gap = self._rows[gone - 1], max(held - (gone - 1) * dt, dt)
        if elapsed < -SAME_TICK * dt:  # a look back, or a new clock, has no row before it
            self._gap = math.inf
        if "charge" in self.limits:
            ends = np.minimum(dt * np.arange(1, gone + 1), held)
            if gone == count and not stalled:
                ends[-1] = max(ends[-1], min(held, self._until - self._t))
            usual = max(expected, count * dt)
            passed = max(elapsed, 0) if elapsed <= LEAP * usual else usual
            self._book(passed, np.diff(ends, prepend=0) @ _sizes(self._rows[:gone]))

    def _book(self, passed: float, charge: Array) -> None:
        window, slices = self.limits["charge_window"], self._slices
        self._clock += passed
        if not slices or self._clock > slices[-1][0]:
            slices.append((self._clock + window / CHARGE_SLICES, np.zeros_like(charge)))
        slices[-1][1][:] += charge
        self._used += charge
        while slices[0][0] < self._clock - window:
            self._used -= slices.popleft()[1]

    def _slewed(self, rows: Array, slew: float) -> Array:
        """Zero is safe at once."""
        step, sizes = slew * self._dt, _sizes(rows)
        steps = np.full((len(rows), 1), step)
        steps[0] = slew * self._gap
        changes = _sizes(np.diff(rows, axis=0, prepend=self._before[None]))
        if not ((changes > ROUNDING * (steps + 1e-6 * sizes)) & (sizes > 0)).any():
            return rows
        rows, before = rows.copy(), self._before
        for k, row in enumerate(rows):
            row[:] = (before + _bounded(row - before, steps[k])) * (sizes[k] > 0)[:, None]
            before = row
        return rows

    def _afforded(self, rows: Array, budget: float) -> Array:
        charges = _sizes(rows) * self._dt
        left = budget - self._used - (np.cumsum(charges, axis=0) - charges)
        return _bounded(rows, np.maximum(left, 0) / self._dt)
