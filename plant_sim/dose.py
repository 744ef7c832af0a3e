"""The stimulus that a plant has applied, in a few figures."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Array


class Dose:
    """A shared electrode is one, however many oscillators it reaches."""

    def __init__(self, inputs: Sequence[str], oscillators: int, shared: bool, dt: float) -> None:
        self.electrodes = 1 if shared else oscillators
        self._inputs, self._dt, self._ticks = inputs, dt, 0
        shape = self.electrodes, len(inputs)
        self._sums, self._squares = np.zeros(shape), np.zeros(len(inputs))
        self._lowest, self._highest = np.full(len(inputs), np.inf), np.full(len(inputs), -np.inf)

    def add(self, applied: Array) -> None:
        """`applied` is [ticks, oscillators, inputs]."""
        u = applied[:, : self.electrodes].astype(float, copy=False)
        self._ticks += len(u)
        self._sums += u.sum(axis=0)
        for k, own in enumerate(u.reshape(len(u) * self.electrodes, u.shape[2]).T):
            self._squares[k] += np.einsum("i,i", own, own)
            self._lowest[k] = min(self._lowest[k], own.min())
            self._highest[k] = max(self._highest[k], own.max())

    def summary(self) -> dict[str, dict[str, float]]:
        """By input. The net charge is the largest on any electrode, and the energy that of all."""
        if not self._ticks:
            return {}
        return {
            name: {
                "rms": float(np.sqrt(self._squares[k] / self.electrodes / self._ticks)),
                "lowest": float(self._lowest[k]),
                "highest": float(self._highest[k]),
                "net_charge": float(max(self._sums[:, k], key=abs) * self._dt),
                "energy": float(self._squares[k] * self._dt),
            }
            for k, name in enumerate(self._inputs)
        }
