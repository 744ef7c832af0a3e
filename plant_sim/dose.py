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
        self._sums, self._squares = np.zeros(shape), np.zeros(shape)
        self._lowest, self._highest = np.full(shape, np.inf), np.full(shape, -np.inf)

    def add(self, applied: Array) -> None:
        """`applied` is [ticks, oscillators, inputs]."""
        u = applied[:, : self.electrodes].astype(float, copy=False)
        self._ticks += len(u)
        self._sums += u.sum(axis=0)
        self._squares += np.einsum("tei,tei->ei", u, u)
        np.minimum(self._lowest, u.min(axis=0), out=self._lowest)
        np.maximum(self._highest, u.max(axis=0), out=self._highest)

    def summary(self) -> dict[str, dict[str, float]]:
        """By input. The net charge is the largest on any electrode, and the energy that of all."""
        if not self._ticks:
            return {}
        return {
            name: {
                "rms": float(np.sqrt(self._squares[:, k].mean() / self._ticks)),
                "lowest": float(self._lowest[:, k].min()),
                "highest": float(self._highest[:, k].max()),
                "net_charge": float(max(self._sums[:, k], key=abs) * self._dt),
                "energy": float(self._squares[:, k].sum() * self._dt),
            }
            for k, name in enumerate(self._inputs)
        }
