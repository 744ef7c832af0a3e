"""The account of ∫|u| dt over the last `window` of time, at both ends of the wire."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.arrays import Array

SLICES = 64  # the window is kept in so many, and one more that is being filled


@dataclass
class Account:
    """A ring of slices, of which the oldest counts in full."""

    window: float
    place: Array  # [1]: how far time has gone round the ring, in slices
    slices: Array  # [SLICES + 1, oscillators]
    used: Array  # [oscillators]: their sum

    @classmethod
    def empty(cls, window: float, oscillators: int) -> Self:
        return cls(window, np.zeros(1), np.zeros((SLICES + 1, oscillators)), np.zeros(oscillators))

    def carried_over(self, oscillators: int, owed: float = 0.0) -> Self:
        """For oscillators that may not be the same: each takes on the worst, and `owed` more."""
        new = self.empty(self.window, oscillators)
        new.place[:], new.slices[:] = self.place, self.slices.max(axis=1, keepdims=True)
        new.used[:] = new.slices.sum(axis=0)
        spend(new, 0.0, np.full(oscillators, owed))
        return new


def spend(account: Account, passed: float, charges: Array) -> None:
    """Let time pass, forget what has left the window, and book `charges` [oscillators]."""
    slices, used, former = account.slices, account.used, account.place[0]
    place = former + min(SLICES * passed / account.window, len(slices))
    for opened in range(int(former) + 1, int(place) + 1):
        oldest = slices[opened % len(slices)]
        np.subtract(used, oldest, used)
        oldest.fill(0)
    account.place[0] = place % len(slices)
    newest = slices[int(place) % len(slices)]
    np.add(newest, charges, newest)
    np.add(used, charges, used)
