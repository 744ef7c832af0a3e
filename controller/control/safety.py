"""The last step before a command leaves: zero for faults, then the limits.

A command's size is the Euclidean norm of one oscillator's row. A row is only ever scaled as a
whole, so it keeps its direction.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from controller.arrays import Array
from controller.control.settings import Settings
from controller.wire.messages import Command, State, Status

INSIDE = 1 - 1e-6  # keeps a bound through the rounding to float32
VALID_STEPS = 3  # a command outlives two lost replies,
VALID_PERIODS = 0.1  # or this part of a period, over which its direction stays about right
CHARGE_SLICES = 64  # the window is kept in slices, and the oldest counts in full
SPENT = 1e-3  # of the budget


def validity(settings: Settings, dt: float, period: float = 0.0) -> float:
    """For how long after its state's `t` a command may be applied."""
    return settings.valid_for or settings.delay + max(VALID_STEPS * dt, VALID_PERIODS * period)


def _sizes(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=float))


def bounded(rows: Array, bound: float | Array) -> Array:
    """Each row, scaled down to a size of at most `bound`."""
    room = bound * INSIDE / np.maximum(_sizes(rows), np.finfo(np.float32).tiny)
    return rows * np.minimum(room, 1)[:, None]


class ChargeBudget:
    """Bounds each oscillator's ∫|u| dt over any stretch of time of length `window`."""

    def __init__(self, budget: float, window: float, oscillators: int):
        self.budget, self._window = budget, window
        self._clock = 0.0
        self._slices: deque[tuple[float, Array]] = deque()  # when each ends, and its charge
        self._used = np.zeros(oscillators)

    def left_after(self, elapsed: float, charge: Array) -> Array:
        """Book `charge`, spent in the time `elapsed`, and return what is left."""
        self._clock += elapsed
        if not self._slices or self._clock > self._slices[-1][0]:
            end = self._clock + self._window / CHARGE_SLICES
            self._slices.append((end, np.zeros_like(self._used)))
        self._slices[-1][1][:] += charge
        self._used += charge
        while self._slices[0][0] < self._clock - self._window:
            self._used -= self._slices.popleft()[1]
        return np.maximum(self.budget - self._used, 0)


class Safety:
    """One plant's limits. `shape` is [oscillators, inputs]."""

    def __init__(self, settings: Settings, shape: tuple[int, int], dt: float, valid_for: float):
        self.limit, self._slew = settings.limit, settings.slew
        self._dt, self.valid_for = dt, valid_for
        self._charge = None
        if settings.charge and settings.charge_window:
            self._charge = ChargeBudget(settings.charge, settings.charge_window, shape[0])
        self.has_memory = bool(self._slew or self._charge)
        self._last, self._t = np.zeros(shape, np.float32), math.inf
        self.held_back: Array | bool = False  # whose last command a limit has changed

    def take_over(self, former: "Safety") -> None:
        """Saying hello again does not renew a plant's charge budget."""
        if former._last.shape == self._last.shape:
            self._charge = former._charge

    def admit(
        self,
        state: State,
        stimulus: Array,
        phases: Array,
        faults: Mapping[Status, Array],
        halt: Status | None = None,
    ) -> Command:
        """The command for `stimulus`, which this may alter. `halt` zeroes all of it."""
        faults = dict(faults)
        if not (finite := np.isfinite(stimulus)).all():
            broken = np.asarray(~finite.all(axis=1))
            faults[Status.NOT_FINITE] = broken | faults.get(Status.NOT_FINITE, broken)
            stimulus[~finite] = 0
        if self.limit is not None or self.has_memory:
            stimulus, spent = self._limited(stimulus, max(state.t - self._t, 0))
            if spent is not None and spent.any():
                faults[Status.CHARGE_SPENT] = spent
        u = stimulus.astype(np.float32, copy=False)
        self._last, self._t = u, state.t
        command = Command(state.seq, u, phases, self.valid_for)
        # Zero is safe at once, whatever the slew limit.
        if faults:
            at_fault = np.logical_or.reduce(list(faults.values()))
            u[at_fault] = 0
            command.status, command.faults = (
                next(iter(faults)).value,
                at_fault.nonzero()[0].tolist(),
            )
        if halt:
            u[:] = 0
            command.status = halt.value
        return command

    def _limited(self, wanted: Array, elapsed: float) -> tuple[Array, Array | None]:
        """The stimulus within all limits, and who has no charge left."""
        u = wanted if self.limit is None else bounded(wanted, self.limit)
        left = spent = None
        if self._charge:
            charge = _sizes(self._last) * min(elapsed, self.valid_for)
            left = self._charge.left_after(elapsed, charge)
            spent = left < SPENT * self._charge.budget
            u = bounded(u, self._affordable(left - SPENT * self._charge.budget / 2))
        if self._slew:
            in_force = elapsed <= self.valid_for and self._t < math.inf
            last, step = (self._last, elapsed) if in_force else (0 * self._last, self._dt)
            u = last + bounded(u - last, self._slew * step)
            if left is not None:
                u = bounded(u, left / self.valid_for)
        self.held_back = (u != wanted).any(axis=1)
        return u, spent

    def _affordable(self, charge: Array) -> Array:
        """The size that can be held until it expires, and then ramped down, on this charge."""
        charge, hold = np.maximum(charge, 0), self.valid_for
        return 2 * charge / (hold + np.sqrt(hold**2 + 2 * charge / (self._slew or math.inf)))
