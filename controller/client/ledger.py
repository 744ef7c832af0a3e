"""The guard on the plant's side: what each tick was handed, and the limits on that.

The daemon cannot know which of its commands a plant passed over, and a new daemon knows nothing of
the charge that went before. Commands that keep the limits come through here unchanged.
"""

import math
from collections.abc import Mapping

import numpy as np

from controller.arrays import Array
from controller.control.guard.charge import Account, spend
from controller.wire.messages import ANY_VALUES, ActuatorTerms

ROUNDING = 1 + 1e-5  # of a limit: what float32 adds


def _sizes(rows: Array) -> Array:
    return np.abs(rows[..., 0]) if rows.shape[-1] == 1 else np.sqrt(np.vecdot(rows, rows))


def _bounded(rows: Array, bound: float) -> Array:
    if (sizes := _sizes(rows)).max() <= bound * ROUNDING:
        return rows
    over = sizes > bound * ROUNDING
    return rows * np.divide(bound, sizes, np.ones_like(sizes), where=over)[..., None]


class Ledger:
    """A tick is booked once, as the last row that was handed out for it.

    It is final once a state has come from after it. Rows are [ticks, oscillators, inputs].
    """

    def __init__(self, dt: float, block: int, shape: tuple[int, int], net: Array | None):
        self.limits: Mapping[str, float] = {}
        self.actuator, self._net_bound = ANY_VALUES, math.inf
        # ∫u dt over the final ticks, with a balanced actuator.
        self.net = np.zeros(shape) if net is None else net.astype(float)
        self._dt, self._block, self._account = dt, block, Account.empty(math.inf, 0)
        self.first, self.end = 0, 0  # the first tick that is not final, and the first not handed
        self._rows = np.zeros((0, *shape))  # from `first`
        self._before = self._last = np.zeros(shape)  # the rows before `first` and before `end`
        self._held_until = 0.0  # the tick to which the plant holds that last one

    def keep_to(self, limits: Mapping[str, float], actuator: ActuatorTerms, period: float) -> None:
        """The charge that went before still counts."""
        self.limits, self.actuator = dict(limits), actuator
        self._net_bound = actuator.net_bound(limits.get("limit", math.inf), period)
        if "charge" in limits:
            if not len(self._account.used):
                self._account = Account.empty(0, len(self._last))
            self._account.window = limits["charge_window"]

    def rows_before(self, tick: int) -> Array:
        """From `first`. Past `end`, one more row stands for all the time that the last is held."""
        rows = self._rows[: tick - self.first]
        if (held := min(tick, self._held_until) - max(self.end, self.first)) > 0:
            return np.concatenate([rows, held * self._last[None]])
        return rows

    def close(self, tick: int, passed: float) -> None:
        """Make the ticks before `tick` final. `passed` is the time since the last call."""
        if "charge" in self.limits:
            spend(self._account, passed, self._dt * _sizes(self.rows_before(tick)).sum(axis=0))
        if self.actuator.balanced:
            self.net = self.net_before(tick)
        self._before = self.row_before(tick)
        self._rows, self.first = self._rows[tick - self.first :], tick

    def net_before(self, tick: int) -> Array:
        return self.net + self._dt * self.rows_before(tick).sum(axis=0)

    def row_before(self, tick: int) -> Array:
        if tick >= self.end:  # over a short gap, a converter holds its output
            lasts = tick <= max(self._held_until, self.end + self._block)
            return self._last if lasts else np.zeros_like(self._last)
        return self._rows[tick - self.first - 1] if tick > self.first else self._before

    def room(self, tick: int, count: int) -> Array:
        """The charge that each oscillator has to spare, for so many ticks from `tick`."""
        if "charge" not in self.limits:
            return np.full(len(self._last), math.inf)
        room = self.limits["charge"] - self._account.used
        for others in (self.rows_before(tick), self._rows[tick + count - self.first :]):
            if len(others):
                room -= self._dt * _sizes(others).sum(axis=0)
        return room

    def limited(self, tick: int, rows: Array, held_until: float) -> Array:
        """`rows` are for `tick` on, and the plant may hold the last of them for longer.

        A shared electrode gets the first oscillator's, and only those are returned.
        """
        limits, actuator = self.limits, self.actuator
        rows = rows[:, :1] if actuator.shared else rows
        if "limit" in limits:
            rows = _bounded(rows, limits["limit"])
        if "slew" in limits:
            before = self.row_before(tick)[: rows.shape[1]]
            rows = self._slewed(rows, before, limits["slew"] * self._dt)
        # These go after the slew, which may start from a value of an earlier daemon's actuator.
        if actuator.sign:
            rows = np.where(rows * actuator.sign > 0, rows, 0.0)
        if actuator.on_off and (limit := limits.get("limit")):
            rows = np.where(np.abs(rows) * ROUNDING >= limit, np.copysign(limit, rows), 0.0)
        if "charge" in limits or actuator.balanced:
            charges = self._dt * rows
            charges[-1] *= max(held_until - (tick + len(rows) - 1), 1)
            # A row that was scaled down could break the slew limit, and a drop to zero cannot.
            if not (allowed := self._affordable(tick, charges)).all():
                rows = rows * allowed[..., None]
        return rows

    def _affordable(self, tick: int, charges: Array) -> Array:
        """[ticks, electrodes]: true until the first charge that is too much."""
        room, sizes = self.room(tick, len(charges)), _sizes(charges)
        room = room.min() if self.actuator.shared else room
        allowed = np.ones(sizes.shape, bool)
        if not (sizes.sum(axis=0) <= room).all():  # a running sum takes ten times as long
            allowed = np.cumsum(sizes, axis=0) <= room
        if self.actuator.balanced:
            nets = self.net_before(tick)[: charges.shape[1]] + np.cumsum(charges, axis=0)
            over = (np.sign(charges) * nets > ROUNDING * self._net_bound).any(axis=2)
            allowed &= ~np.logical_or.accumulate(over)
        return allowed

    @staticmethod
    def _slewed(rows: Array, before: Array, step: float) -> Array:
        """A drop to zero is always allowed."""
        changes = _sizes(rows - np.concatenate([before[None], rows[:-1]]))
        if changes.max() <= ROUNDING * step:
            return rows
        sizes = _sizes(rows)
        if not ((changes > ROUNDING * (step + 1e-6 * sizes)) & (sizes > 0)).any():
            return rows
        rows = rows.copy()
        for row, size in zip(rows, sizes, strict=True):
            row[:] = before = (before + _bounded(row - before, step)) * (size > 0)[:, None]
        return rows

    def book(self, tick: int, rows: Array, held_until: float) -> None:
        """These rows take the place of any that were handed out for their ticks."""
        start, known = tick - self.first, self._rows
        parts = [known[:start], rows, known[start + len(rows) :]]
        if start > len(known):  # the ticks between were not asked for
            between = np.arange(self.first + len(known), tick) < self._held_until
            parts.insert(1, between[:, None, None] * self._last)
        self._rows = np.concatenate(parts)
        if tick + len(rows) >= self.end:
            self.end, self._last, self._held_until = tick + len(rows), self._rows[-1], held_until
