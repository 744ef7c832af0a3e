"""A learned limit cycle, the linear maps along it, and the Z and Floquet modes that they give."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from controller.arrays import Array
from trainer.state.field import VectorField
from trainer.state.reset import Reset
from trainer.state.samples import Samples, nearest

NODES = 1024
SAME_CYCLE = 0.5  # standard deviations: a cycle further than this from another is not that one
OMEGA_TOLERANCE = 0.1  # nor is one whose frequency differs by more
SLOWEST_MULTIPLIER = 0.999  # an offset that outlasts a thousand cycles is not seen to decay
# Past this ratio between the gradient's sizes round the cycle, no network can hold a mode's exact
# amplitude. That is the mark of a decay that is over in a small part of a period.
MAX_GRADIENT = 100.0
SAME_ANGLE = 1e-3  # rad a period


class NoCycle(Exception):
    """The learned field has no stable cycle where the data has its rhythm."""


@dataclass(frozen=True)
class LearnedOrbit(ABC):
    states: Array  # [NODES, channels], at evenly spaced phases
    maps: Array  # [NODES, channels, channels]: what becomes of a small offset by the next node
    tangents: Array  # [NODES, channels], per radian
    period: float  # in the field's time, so near 2π
    reset: Reset | None = None  # if there is one, it comes straight after the first node

    def carried_back(self, covector: Array, first: int = 0, last: int = NODES) -> Array:
        """The adjoint equation's solution at nodes `first` to `last` - 1, given it at `last`."""
        rows = []
        for step in self.maps[first:last][::-1]:
            rows.append(covector := covector @ step)
        return np.array(rows[::-1])

    @cached_property
    def multipliers(self) -> Array:
        return np.linalg.eigvals(compose(self.maps))

    def neutral_covectors(self) -> Array:
        """The adjoint equation's periodic solution, of any size."""
        multipliers, vectors = np.linalg.eig(compose(self.maps).T)
        return self.carried_back(vectors[:, np.argmin(np.abs(multipliers - 1))].real)

    @cached_property
    def sensitivity(self) -> Array:
        """Z at each node, scaled so that Z·tangent = 1."""
        rows = self.neutral_covectors()
        return rows / np.sum(rows * self.tangents, axis=1, keepdims=True)

    @property
    def numerical_error(self) -> Array:
        """[NODES, channels]: the error of Z that comes from working it out, not from the fit."""
        return np.zeros_like(self.states)

    def fine_states(self, field: VectorField) -> Array:
        """The cycle at even phases, between its nodes too where `field` can be followed there."""
        return self.states

    @abstractmethod
    def of(self, field: VectorField) -> "LearnedOrbit":
        """The cycle of a field that differs slightly from this one's own."""


def compose(maps: Array) -> Array:
    """The product of a power of two of maps, earliest first, along the third axis from the end."""
    while maps.shape[-3] > 1:
        maps = maps[..., 1::2, :, :] @ maps[..., ::2, :, :]
    return maps[..., 0, :, :]


def repeating_trace(
    field: VectorField, start: torch.Tensor, step: float
) -> tuple[CubicSpline, float]:
    """The field's path from `start` for over two periods, and the time after which it repeats."""
    path = [start]
    for _ in range(math.ceil(2.2 * math.tau / step)):
        path.append(path[-1] + field.change(path[-1], step, 1))
    states = torch.cat(path).cpu().double().numpy()
    if not np.all(np.abs(states) < 1e3):
        raise NoCycle
    trace = CubicSpline(step * np.arange(len(states)), states)
    times, period = math.tau * np.linspace(0.1, 1.05, 400), math.tau
    # The second search is fine, as Newton's method cannot move a sharp jump far.
    for reach in (OMEGA_TOLERANCE, OMEGA_TOLERANCE / 50):
        periods = period + math.tau * reach * np.linspace(-1, 1, 201)
        mismatch = np.abs(trace(times + periods[:, None]) - trace(times)).mean(axis=(1, 2))
        period = periods[np.argmin(mismatch)]
    return trace, period


def attracting(orbit: LearnedOrbit, samples: Samples) -> LearnedOrbit:
    """`orbit`, if it is stable and is the data's cycle."""
    attracts = np.sort(np.abs(orbit.multipliers))[-2] < SLOWEST_MULTIPLIER
    if not attracts or np.median(nearest(samples.cycle, orbit.states)[1]) > SAME_CYCLE:
        raise NoCycle
    return orbit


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


def spectrum(orbit: LearnedOrbit) -> tuple[Array, Array]:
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


def _mode(orbit: LearnedOrbit, exponent: complex, covectors: Array) -> Mode:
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


def slowest_modes(orbit: LearnedOrbit, count: int) -> list[Mode]:
    """The slowest modes that span `count` directions, with one more where a pair would split."""
    modes: list[Mode] = []
    for exponent, covectors in zip(*spectrum(orbit), strict=True):
        if sum(mode.directions for mode in modes) < count:
            modes.append(_mode(orbit, complex(exponent), covectors))
    return modes
