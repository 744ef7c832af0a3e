"""The coordinates in which the dynamics are learned, and the way back to the recorded channels."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from controller.arrays import Array, rms

DECADE = 10.0
RARE = 0.002  # of the samples: a few trials may plunge far deeper than the rest
ROUNDING = 1e-5  # standard deviations: a direction with less holds only float32's rounding
FAINT = 5e-4  # the same, where a medium's directions fade away with no clear end
MAX_COORDINATES = 48  # the cycle's analysis costs the cube of this
THIN = 0.02  # a direction with less is stretched, as mixing large and small variables leaves it so
FEW_CHANNELS = 8  # Levenberg–Marquardt, which costs the cube of the weights, can afford no more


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

    def within(self, basis: Array, states: Array) -> "Chart":
        """With the channels times `basis` as coordinates, of the subspace that `states` fill."""
        point = states.mean(axis=0)
        inverse = np.linalg.lstsq((states - point) @ basis, states - point, rcond=None)[0]
        center = self.center + self.scale * (point - point @ basis @ inverse)
        return replace(self, center=center, basis=basis, inverse=inverse)

    @property
    def logarithmic(self) -> Array:
        return self.floors > 0

    @property
    def mixes(self) -> bool:
        """Whether the coordinates are other than some of the channels."""
        return not np.isin(self.basis, (0, 1)).all()

    def raw(self, states: Array) -> Array:
        raw = states @ self.inverse * self.scale + self.center
        raw[..., self.logarithmic] = np.exp(raw[..., self.logarithmic])
        return raw

    def stretch(self, states: Array) -> Array:
        """[n, channels]: the raw size of one standardized unit of each channel, at `states`."""
        return self.scale * np.where(self.logarithmic, self.raw(states), 1)

    def raw_gradients(self, gradients: Array, states: Array) -> Array:
        """Gradients [n, coordinates] at `states`, such as Z, by the recorded channels."""
        # With no part across the subspace, where the data says nothing.
        return gradients @ np.linalg.pinv(self.inverse).T / self.stretch(states)


def logarithm_floors(states: Array, cycle: Array) -> Array:
    """Which channels are read by their logarithm: those that span a decade, like concentrations."""
    least, low, high = states.min(axis=0), cycle.min(axis=0), cycle.max(axis=0)
    deep = np.quantile(states[:: len(states) // 100_000 + 1], RARE, axis=0)
    # Data that falls below its cycle by more than the cycle spans was moved by sums, not factors.
    chosen = (least > 0) & (high > DECADE * low) & (deep * high > low * low)
    return np.where(chosen, least / DECADE**2, 0)


def filled_subspace(states: Array, following: Array) -> Array | None:
    """A basis for the directions that standardized `states` fill; None if the channels will do."""
    channels = states.shape[1]
    powers, directions = (part[..., ::-1] for part in np.linalg.eigh(states.T @ states))
    spreads = np.sqrt(np.maximum(powers, 0) / states.size)
    filled = spreads > ROUNDING
    if channels > FEW_CHANNELS:  # sensors that outnumber the variables add directions of noise
        along = states @ directions
        lasts = np.sum(along * (following @ directions), axis=0) > powers / 4
        # An offset that is gone by the next sample is no noise, if many steps are free of it.
        quiet = np.quantile((following @ directions - along) ** 2, 0.25, axis=0)
        filled &= lasts | (quiet < powers / len(states) / 50)
    count = int(filled.sum())
    if count > FEW_CHANNELS and spreads[count - 1] < 10 * spreads[count:].max(initial=0):
        filled &= spreads > FAINT
    kept = np.flatnonzero(filled)[:MAX_COORDINATES]
    if len(kept) < 2 or (len(kept) == channels and spreads[-1] * np.sqrt(channels) > THIN):
        return None
    if (
        spreads[kept[-1]] * np.sqrt(channels) > THIN
        and channels - len(kept) <= len(kept) <= FEW_CHANNELS
    ):
        # Conserved sums: channels that the others fix are left out, and the rest stay as they are.
        chosen = scipy.linalg.qr(directions[:, kept].T, pivoting=True)[2][: len(kept)]
        return np.eye(channels)[:, np.sort(chosen)]
    # Half whitened: small directions become large enough to learn, and stay the smaller ones.
    basis = directions[:, kept] / np.sqrt(spreads[kept])
    return basis / rms(states @ basis)


def take_logarithms(states: Array, floors: Array) -> None:
    """In place, as a recording may be large."""
    for channel in np.flatnonzero(floors):
        np.log(states[:, channel], out=states[:, channel])
