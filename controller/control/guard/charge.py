"""The account of ∫|u| dt that each oscillator has had in the last `window` of time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.timekeeping import CHARGE_SLICES

ROOM = CHARGE_SLICES + 3  # a window overlaps a slice at each end, and one more is being opened


@dataclass
class Account:
    """The window is kept as a ring of slices, of which the oldest counts in full."""

    window: float
    clock: Array  # [1]: the time that has passed
    ring: Array  # [2]: the slices that have been closed, and those that have been opened
    ends: Array  # [ROOM]
    slices: Array  # [ROOM, oscillators]
    used: Array  # [oscillators]: the sum of the open slices

    @classmethod
    def empty(cls, window: float, oscillators: int) -> Self:
        ring, slices = np.zeros(2, np.int64), np.zeros((ROOM, oscillators))
        return cls(window, np.zeros(1), ring, np.zeros(ROOM), slices, np.zeros(oscillators))

    def carried_over(self, oscillators: int, owed: float = 0.0) -> Self:
        """For oscillators that may not be the same: each takes on the worst, and `owed` more."""
        new = self.empty(self.window, oscillators)
        new.clock[:], new.ring[:], new.ends[:] = self.clock, self.ring, self.ends
        new.slices[:] = self.slices.max(axis=1, keepdims=True)
        new.slices[open_slice(new, 0.0)] += owed
        new.used[:] = new.slices.sum(axis=0)
        return new


@subroutine
def open_slice(account: Account, passed: float) -> int:
    """Let time pass, forget what has left the window, and return the slice to book in."""
    ring, ends, slices, used = account.ring, account.ends, account.slices, account.used
    account.clock[0] += passed
    clock = account.clock[0]
    while ring[0] < ring[1] and ends[ring[0] % ROOM] < clock - account.window:
        oldest = ring[0] % ROOM
        for i in range(len(used)):
            used[i] -= slices[oldest, i]
            slices[oldest, i] = 0
        ring[0] += 1
    if ring[0] == ring[1] or clock > ends[(ring[1] - 1) % ROOM]:
        ends[ring[1] % ROOM] = clock + account.window / CHARGE_SLICES
        ring[1] += 1
    return int((ring[1] - 1) % ROOM)
