"""Floquet modes: the ways in which an offset from the cycle dies out."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from trainer.state.orbit import NODES, Orbit, compose

# Past this ratio between the gradient's sizes round the cycle, no network can hold a mode's exact
# amplitude. That is the mark of a decay that is over in a small part of a period.
MAX_GRADIENT = 100.0
SAME_ANGLE = 1e-3  # rad a period


@dataclass(frozen=True)
class Mode:
    exponent: complex  # per unit of the field's time; a pair is given by its upper member
    gradient: Array  # [NODES, channels], complex: of the amplitude on the cycle, about 1 in size
    exact: bool  # otherwise the amplitude is the offset along the mode, decaying so on average
    flips: bool  # whether its multiplier is negative

    @property
    def latents(self) -> int:
        """One that flips takes two as well: no single smooth number changes sign at each turn."""
        return 2 if self.exponent.imag else 1

    @property
    def directions(self) -> int:
        return 1 if self.flips else self.latents


def spectrum(orbit: Orbit) -> tuple[Array, Array]:
    """Exponents, slowest first, and left eigenvectors [modes, segments, channels].

    A period's multipliers span more decades than a float holds. The matrix that carries offsets
    from each segment of the cycle to the next has their roots as eigenvalues, which do not.
    """
    channels = orbit.states.shape[1]
    segments = 64 if channels <= 4 else 32 if channels <= 8 else 16
    blocks = compose(orbit.maps.reshape(segments, -1, channels, channels))
    cyclic = np.zeros((segments, channels, segments, channels))
    cyclic[np.arange(segments), :, np.roll(np.arange(segments), -1)] = blocks.transpose(0, 2, 1)
    roots, vectors = np.linalg.eig(cyclic.reshape(segments * channels, -1))
    logs = np.log(roots.astype(complex) + 1e-300) * segments
    # One root of each multiplier; a negative multiplier turns by half a circle, and makes a pair.
    kept = np.flatnonzero((logs.imag >= 0) & (logs.imag < math.pi + SAME_ANGLE))
    kept = np.delete(kept, np.argmin(np.abs(logs[kept])))  # the phase itself
    if not len(kept):  # all decay so fast that rounding has turned their roots
        kept = np.argsort(-logs.real)[[segments]]
        logs = logs.real + 0j
    kept = kept[np.argsort(-logs[kept].real)]
    return logs[kept] / orbit.period, vectors[:, kept].T.reshape(len(kept), segments, channels)


def _mode(orbit: Orbit, exponent: complex, covectors: Array) -> Mode:
    span = NODES // len(covectors)
    growth = np.exp(-exponent * orbit.period / NODES * np.arange(span, 0, -1))[:, None]
    gradient = np.concatenate(
        [
            growth * orbit.carried_back(covector, segment * span, (segment + 1) * span)
            for segment, covector in enumerate(np.roll(covectors, -1, axis=0))
        ]
    )
    sizes = np.linalg.norm(gradient, axis=1, keepdims=True) + 1e-300
    exact = bool(sizes.max() < MAX_GRADIENT * sizes.min())
    flips = abs(exponent.imag * orbit.period - math.pi) < SAME_ANGLE
    return Mode(exponent, gradient / (np.median(sizes) if exact else sizes), exact, flips)


def slowest_modes(orbit: Orbit, count: int) -> list[Mode]:
    """The slowest modes that span `count` directions, with one more where a pair would split."""
    modes: list[Mode] = []
    for exponent, covectors in zip(*spectrum(orbit), strict=True):
        if sum(mode.directions for mode in modes) < count:
            modes.append(_mode(orbit, complex(exponent), covectors))
    return modes
