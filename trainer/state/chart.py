"""The coordinates in which the dynamics are learned, and the way back to the recorded channels."""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array

DECADE = 10.0
MOST_UNDERSHOOT = 30.0  # data this far below its cycle was moved by sums, which logarithms blow up


@dataclass(frozen=True)
class Chart:
    """raw → logarithms of some channels → standardized → the subspace that the data fills."""

    floors: Array  # [channels]: the least value whose logarithm is taken; 0 for a plain channel
    center: Array  # [channels], after the logarithms
    scale: Array
    basis: Array  # [channels, coordinates]
    inverse: Array  # [coordinates, channels]

    @classmethod
    def of_channels(cls, floors: Array, center: Array, scale: Array) -> "Chart":
        return cls(floors, center, scale, np.eye(len(scale)), np.eye(len(scale)))

    def within(self, basis: Array) -> "Chart":
        """With new coordinates, which are the present ones times `basis`."""
        return replace(self, basis=self.basis @ basis, inverse=np.linalg.pinv(basis) @ self.inverse)

    @property
    def logarithmic(self) -> Array:
        return self.floors > 0

    def raw(self, states: Array) -> Array:
        raw = states @ self.inverse * self.scale + self.center
        raw[..., self.logarithmic] = np.exp(raw[..., self.logarithmic])
        return raw

    def raw_gradients(self, gradients: Array, states: Array) -> Array:
        """Gradients [n, coordinates] at `states`, such as Z, by the recorded channels."""
        stretch = self.scale * np.where(self.logarithmic, self.raw(states), 1)
        return gradients @ self.basis.T / stretch


def logarithm_floors(states: Array, cycle: Array) -> Array:
    """Which channels are read by their logarithm: those that span a decade, like concentrations."""
    least, low, high = states.min(axis=0), cycle.min(axis=0), cycle.max(axis=0)
    chosen = (least > 0) & (high > DECADE * low) & (least * MOST_UNDERSHOOT > low)
    return np.where(chosen, least / DECADE**2, 0)


def take_logarithms(states: Array, floors: Array) -> None:
    """In place, as a recording may be large."""
    for channel in np.flatnonzero(floors):
        np.log(states[:, channel], out=states[:, channel])
