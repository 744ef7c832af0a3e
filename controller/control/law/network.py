"""Who pulls on whom, and the field that all plants post their phases to."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.control.law import graph
from controller.control.settings import Edge, Settings, oscillator_named
from controller.structs import struct_of
from controller.wire.messages import MAX_PLANTS, Hello

CLOCK = 0  # among the rhythms


@dataclass
class Field:
    """What all plants have posted."""

    all_to_all: bool
    rhythms: Array  # [1]: how many are in use
    omegas: Array  # [rhythms]: the clock's, and then each model's
    carriers: Array  # [rhythms]: the ω at which posts are carried forward
    origins: Array  # [rhythms]: added to ωt, so that it does not jump when ω changes
    rate_totals: Array  # [rhythms]: the sum of the healthy oscillators' rates,
    rate_counts: Array  # and their number
    totals: Array  # complex [rhythms]: the mean field's sums
    turns: Array  # complex [rhythms]: e^{iωt}, at the time of the plant that is being answered
    count: int  # of the oscillators in the mean field
    nodes: Array  # complex [the graph's oscillators], 0 for one that is absent or at fault
    node_rhythms: Array
    integral: Array  # [2]: its time, which is infinite for none, and the most that it may reach
    repels: Array  # [1]: whether the gain is negative, even while it is not in force


@dataclass
class Links:
    """One plant's place in the network."""

    rhythm: int
    first_heard: int  # its oscillators from here
    last_heard: int  # to before here are in the mean field
    first_node: int
    node_count: int
    # These are [the edges that end in this plant].
    sources: Array
    sinks: Array
    weights: Array  # w·e^{−i·q·offset}
    ratios: Array  # 2 more columns: the sink makes p cycles for every q of the source
    # And these are [oscillators].
    harmonics: Array  # the largest q of its edges: it has so many places on its cycle
    led: Array  # whether those that it hears pay it no heed
    paces: Array  # its frequency in the pattern, against the others'


class Network:
    """Each model has its place among the field's rhythms, for as long as a plant has that model."""

    def __init__(self, settings: Settings):
        self._settings = settings
        self._sizes = settings.networked() if settings.edges else {}
        ends = np.cumsum([0, *self._sizes.values()])
        self._first_nodes = dict(zip(self._sizes, ends.tolist(), strict=False))
        self._edges: dict[str, list[tuple[int, int, Edge]]] = {}
        links = []
        for edge in settings.edges:
            (source, j), (sink, i) = oscillator_named(edge.source), oscillator_named(edge.sink)
            j += self._first_nodes[source]
            self._edges.setdefault(sink, []).append((j, i, edge))
            links.append((j, self._first_nodes[sink] + i, edge.ratio[0] / edge.ratio[1]))
        self._led = graph.led(links, ends[-1]) if links else np.zeros(0, bool)
        self._paces, self._leaders = graph.paces_and_leaders(links, ends[-1])
        clock = settings.clock_frequency or 0.0
        self._rhythms = rhythms = np.zeros(2 + MAX_PLANTS)
        rhythms[CLOCK], self._in_use = math.tau * clock, np.ones(1, np.int64)
        self._carriers, self._origins = rhythms.copy(), np.zeros(len(rhythms))
        self.repels = np.zeros(1, bool)
        self._integral = np.array([settings.integral_time or math.inf, math.inf])
        self.field = struct_of(
            Field(
                all_to_all=not (settings.edges or settings.leader or clock),
                rhythms=self._in_use,
                omegas=rhythms,
                carriers=self._carriers,
                origins=self._origins,
                rate_totals=np.zeros(len(rhythms)),
                rate_counts=np.zeros(len(rhythms), np.int64),
                totals=(np.arange(len(rhythms)) == CLOCK) * complex(clock > 0),
                turns=np.zeros(len(rhythms), complex),
                count=clock > 0,
                nodes=np.zeros(ends[-1], complex),
                node_rhythms=np.zeros(ends[-1], np.int64),
                integral=self._integral,
                repels=self.repels,
            )
        )

    @property
    def clock_omega(self) -> float:
        return float(self._rhythms[CLOCK])

    def move_clock(self, time: float, shift: float, omega: float) -> None:
        """Ahead by `shift`, and on from `time` at another ω."""
        self._origins[CLOCK] += shift + (self.clock_omega - omega) * time
        self._rhythms[CLOCK] = self._carriers[CLOCK] = omega

    def make_room(self, omega: float, others: Collection[float]) -> None:
        """For a model's rhythm. `others` are those of the plants that are there."""
        if omega not in (known := self._rhythms[: self._in_use[0]].tolist())[1:]:
            free = (k for k in range(1, len(known)) if known[k] not in others)
            rhythm = next(free, len(known))
            self._rhythms[rhythm] = self._carriers[rhythm] = omega
            self._in_use[0] = max(len(known), rhythm + 1)

    def _rhythm_of(self, omega: float) -> int:
        return int(self._rhythms.tolist().index(omega, 1))

    def led_at(self, plant: str, omega_of: Callable[[str], float | None]) -> list[float]:
        """The slowest and fastest ω at which a plant's oscillators are led, as far as is known."""
        if self._settings.leader:
            omegas = [omega_of(oscillator_named(self._settings.leader)[0]) or 0.0]
        elif plant in self._sizes:
            own = np.repeat(
                [omega_of(name) or 0.0 for name in self._sizes], [*self._sizes.values()]
            )
            leaders, paces = self._leaders[self._nodes(plant)], self._paces[self._nodes(plant)]
            omegas = (own[leaders] * paces / self._paces[leaders])[leaders >= 0].tolist()
        else:
            omegas = [self.clock_omega]
        known = [omega for omega in omegas if omega]
        return [min(known), max(known)] if known else []

    def _nodes(self, plant: str) -> slice:
        first = self._first_nodes.get(plant, 0)
        return slice(first, first + self._sizes.get(plant, 0))

    @property
    def integrates(self) -> bool:
        return bool(self._integral[0] < math.inf)

    def integrate(self, time: float, reach: float) -> None:
        """Set the integral action, unless the config does."""
        if not self._settings.integral_time:
            self._integral[:] = time, reach

    def _heard(self, hello: Hello) -> tuple[int, int]:
        settings = self._settings
        if settings.leader:
            plant, index = oscillator_named(settings.leader)
            return (index, index + 1) if plant == hello.plant else (0, 0)
        return 0, 0 if settings.edges or settings.clock_frequency else hello.oscillators

    def links(self, hello: Hello, omega: float) -> Links:
        edges, nodes = self._edges.get(hello.plant, []), self._nodes(hello.plant)
        sinks = np.array([sink for _, sink, _ in edges], np.int64)
        ratios = np.array([edge.ratio for *_, edge in edges], np.int64).reshape(-1, 2)
        weights = [edge.weight * np.exp(-1j * edge.ratio[1] * edge.offset) for *_, edge in edges]
        harmonics, paces = np.ones((2, hello.oscillators))
        np.maximum.at(harmonics, sinks, ratios[:, 1])
        led = np.full(hello.oscillators, bool(self._settings.leader or self.clock_omega))
        count = nodes.stop - nodes.start
        led[:count], paces[:count] = self._led[nodes], self._paces[nodes]
        return Links(
            self._rhythm_of(omega),
            *self._heard(hello),
            first_node=nodes.start,
            node_count=count,
            sources=np.array([source for source, _, _ in edges], np.int64),
            sinks=sinks,
            weights=np.array(weights, complex),
            ratios=ratios,
            harmonics=harmonics,
            led=led,
            paces=paces,
        )
