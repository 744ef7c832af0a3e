"""Notice a channel in the wrong unit, such as volts for millivolts.

Distance from the cycle is not enough: a voltage near zero is right for a part of every spike.
"""

import numpy as np

from controller.arrays import Array
from controller.model.runtime import Model

PREFIX = 1000.0  # from one SI prefix to the next
TINY, HUGE = 3 / PREFIX, 30.0  # of a channel's largest value on the cycle
OFF_CYCLE = 0.25  # in σ: any nearer, and there is nothing to explain
IMPROVEMENT = 0.5  # the other unit must bring the state this much nearer to the cycle
CYCLE_PHASES = np.linspace(0, 2 * np.pi, 256, endpoint=False)


class UnitWatch:
    def __init__(self, model: Model, oscillators: int):
        self._model = model
        channels = len(model.manifest.channels)
        peak = np.abs(model.cycle(CYCLE_PHASES)[:, :channels]).max(axis=0)
        self._tiny, self._huge = (TINY * peak).astype(np.float32), (HUGE * peak).astype(np.float32)
        self._odd_before, self._wrong = np.zeros((2, oscillators, channels), bool)
        self.wrong = np.zeros(oscillators, bool)

    def look(self, states: Array, squared_distances: Array) -> None:
        """A channel stays wrong for as long as its size stays odd."""
        off_cycle = ~(squared_distances <= OFF_CYCLE**2)
        if not (off_cycle | self.wrong).any():
            return
        windows = states.reshape(len(states), -1, len(self._tiny))
        size = np.abs(windows).max(axis=1)
        odd = (size < self._tiny) | (size > self._huge)
        # Any channel may be caught crossing zero, but hardly twice, or in all oscillators at once.
        suspect = odd & (self._odd_before | odd.all(axis=0))
        self._odd_before = odd
        self._wrong &= odd
        rows = np.flatnonzero(suspect.any(axis=1) & off_cycle & ~self._wrong.any(axis=1))
        if rows.size:
            factors = np.where(size[rows] < self._tiny, PREFIX, 1 / PREFIX) ** suspect[rows]
            mended = windows[rows] * factors[:, None]
            rows = rows[self._explains(mended.reshape(len(rows), -1), squared_distances[rows])]
            self._wrong[rows] = suspect[rows]
        self.wrong = np.asarray(self._wrong.any(axis=1))

    def _explains(self, mended: Array, squared_distances: Array) -> Array:
        distances = self._model.read(mended)[1]
        nearer = ~(distances >= IMPROVEMENT * np.sqrt(squared_distances))
        return nearer & (distances <= self._model.manifest.distance_limit)
