"""Who pulls on whom: Σ_j w_ij sin(θ_j − θ_i − offset_ij), for each kind of network.

A plant posts its phases at the loop's time, and others see them carried forward at its ω.
`pull` follows the same plant's `post`. It gives the sum for each oscillator, and whether that
oscillator hears any other at all.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from controller.arrays import Array
from controller.control.settings import Edge, Settings, oscillator_named

Pull = tuple[Array, Array | bool]


@dataclass(slots=True)
class Post:
    plant: str
    phases: Array
    healthy: Array | None  # None if all are
    omega: float
    time: float


class Network(Protocol):
    def post(self, post: Post) -> None: ...
    def pull(self, post: Post) -> Pull: ...
    def withdraw(self, plant: str) -> None: ...


def _towards(field: complex, phases: Array) -> Array:
    return abs(field) * np.sin(cmath.phase(field) - phases)


class AllToAll:
    """w = 1/(N − 1) among the N healthy oscillators, at a cost of O(1) for each."""

    def __init__(self) -> None:
        self._count = 0
        # Σ e^{i(θ − ωt)} stands still as time passes, so one total for each ω is enough.
        self._totals: dict[float, complex] = defaultdict(complex)
        self._shares: dict[str, tuple[complex, int]] = {}
        self._omegas: dict[str, float] = {}

    def post_sum(self, plant: str, total: complex, count: int, omega: float, time: float) -> None:
        share = total * cmath.rect(1, -omega * time)
        former_share, former_count = self._shares.get(plant, (0, 0))
        self._shares[plant], self._omegas[plant] = (share, count), omega
        self._totals[omega] += share - former_share
        self._count += count - former_count

    def others(self, plant: str, time: float) -> tuple[complex, int]:
        """Σ e^{iθ} over the other plants' oscillators, and how many they are."""
        share, count = self._shares.get(plant, (0j, 0))
        if count == self._count:
            return 0j, 0
        total = -share * cmath.rect(1, self._omegas.get(plant, 0) * time)
        for omega, part in self._totals.items():
            total += part * cmath.rect(1, omega * time)
        return total, self._count - count

    def post(self, post: Post) -> None:
        phases = post.phases if post.healthy is None else post.phases[post.healthy]
        total = complex(np.cos(phases).sum(), np.sin(phases).sum())
        self.post_sum(post.plant, total, len(phases), post.omega, post.time)

    def pull(self, post: Post) -> Pull:
        if self._count < 2:
            return np.zeros_like(post.phases), False
        # An oscillator's own term may stay in the sum, since sin 0 = 0.
        own = self._shares[post.plant][0] * cmath.rect(1, post.omega * post.time)
        total = own + self.others(post.plant, post.time)[0]
        return _towards(total / (self._count - 1), post.phases), True

    def withdraw(self, plant: str) -> None:
        if plant in self._shares:
            share, count = self._shares.pop(plant)
            self._totals[self._omegas.pop(plant)] -= share
            self._count -= count
            if not self._shares:
                self._totals.clear()  # and with them their rounding errors


class Metronome:
    """All follow a phase that turns at a fixed frequency, from 0 at the loop's first state."""

    def __init__(self, frequency: float):
        self._omega = math.tau * frequency

    def post(self, post: Post) -> None:
        """Nobody pulls on a clock."""

    def pull(self, post: Post) -> Pull:
        return _towards(cmath.rect(1, self._omega * post.time), post.phases), True

    def withdraw(self, plant: str) -> None:
        """Nothing was kept."""


class Leader:
    """All follow one oscillator, which is left alone."""

    def __init__(self, name: str):
        self._plant, self._index = oscillator_named(name)
        self._post: Post | None = None

    def post(self, post: Post) -> None:
        if post.plant == self._plant:
            self._post = post if post.healthy is None or post.healthy[self._index] else None

    def pull(self, post: Post) -> Pull:
        if (leader := self._post) is None:
            return np.zeros_like(post.phases), False
        phase = float(leader.phases[self._index]) + leader.omega * (post.time - leader.time)
        return np.sin(phase % math.tau - post.phases), True

    def withdraw(self, plant: str) -> None:
        if plant == self._plant:
            self._post = None


def named_oscillators(settings: Settings) -> dict[str, int]:
    """For each plant that the network names, the fewest oscillators that it must carry."""
    names = [name for edge in settings.edges for name in (edge.source, edge.sink)]
    sizes: dict[str, int] = {}
    for plant, index in map(oscillator_named, [settings.leader] if settings.leader else names):
        sizes[plant] = max(sizes.get(plant, 0), index + 1)
    return sizes


class Graph:
    """Weighted, directed edges, at a cost of O(1) for each."""

    def __init__(self, edges: Sequence[Edge], sizes: dict[str, int]):
        ends = np.cumsum(list(sizes.values()))
        self._nodes = {
            plant: slice(end - sizes[plant], end) for plant, end in zip(sizes, ends, strict=True)
        }
        self._phases, self._omegas, self._times, self._alive = np.zeros((4, ends[-1]))
        incoming = defaultdict(list)
        for edge in edges:
            (source, j), (sink, i) = oscillator_named(edge.source), oscillator_named(edge.sink)
            incoming[sink].append((self._nodes[source].start + j, i, edge.weight, edge.offset))
        self._incoming = {
            plant: [np.array(column) for column in zip(*rows, strict=True)]
            for plant, rows in incoming.items()
        }

    def post(self, post: Post) -> None:
        if nodes := self._nodes.get(post.plant):
            named = nodes.stop - nodes.start
            self._phases[nodes] = post.phases[:named]
            self._omegas[nodes], self._times[nodes] = post.omega, post.time
            self._alive[nodes] = 1 if post.healthy is None else post.healthy[:named]

    def pull(self, post: Post) -> Pull:
        if post.plant not in self._incoming:
            return np.zeros_like(post.phases), False
        sources, sinks, weights, offsets = self._incoming[post.plant]
        carried = self._phases[sources] + self._omegas[sources] * (post.time - self._times[sources])
        alive, count = self._alive[sources], len(post.phases)
        gaps = (carried - post.phases[sinks] - offsets).astype(np.float32)
        pulls = np.bincount(sinks, alive * weights * np.sin(gaps), count)
        return pulls, np.bincount(sinks, alive, count) > 0

    def withdraw(self, plant: str) -> None:
        if nodes := self._nodes.get(plant):
            self._alive[nodes] = 0


def choose_network(settings: Settings) -> Network:
    if settings.edges:
        return Graph(settings.edges, named_oscillators(settings))
    if settings.leader:
        return Leader(settings.leader)
    if settings.clock_frequency:
        return Metronome(settings.clock_frequency)
    return AllToAll()
