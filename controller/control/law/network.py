"""Who pulls on whom, and the field that all plants post their phases to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.control.settings import Settings, oscillator_named
from controller.control.structs import struct_of
from controller.wire.messages import Hello


@dataclass
class Field:
    """What all plants have posted."""

    all_to_all: bool
    omegas: Array  # [rhythms]: each model's, and last the clock's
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


@dataclass
class Links:
    """One plant's place in the network."""

    rhythm: int
    first_heard: int  # its oscillators from here
    last_heard: int  # to before here are in the mean field
    first_node: int
    node_count: int
    # These are [the edges that end in this plant], in the order of their sinks.
    sources: Array
    sinks: Array
    weights: Array  # w·e^{−i·offset}
    first_edges: Array  # [oscillators + 1]: where each one's begin


class Network:
    """`omegas` are those of all the models."""

    def __init__(self, settings: Settings, omegas: Sequence[float]):
        self._settings, self._omegas = settings, list(dict.fromkeys(omegas))
        self._sizes = settings.networked() if settings.edges else {}
        ends = np.cumsum([0, *self._sizes.values()])
        self._first_nodes = dict(zip(self._sizes, ends.tolist(), strict=False))
        self._edges: dict[str, list[tuple[int, int, complex]]] = {}
        for edge in settings.edges:
            (source, j), (sink, i) = oscillator_named(edge.source), oscillator_named(edge.sink)
            weight = edge.weight * np.exp(-1j * edge.offset)
            self._edges.setdefault(sink, []).append((self._first_nodes[source] + j, i, weight))
        clock = settings.clock_frequency or 0.0
        self.clock_omega = math.tau * clock
        rhythms = np.array([*self._omegas, self.clock_omega], float)
        self._integral = np.array([settings.integral_time or math.inf, math.inf])
        self.field = struct_of(
            Field(
                all_to_all=not (settings.edges or settings.leader or clock),
                omegas=rhythms,
                carriers=rhythms.copy(),
                origins=np.zeros(len(rhythms)),
                rate_totals=np.zeros(len(rhythms)),
                rate_counts=np.zeros(len(rhythms), np.int64),
                totals=np.array([0] * len(self._omegas) + [clock > 0], complex),
                turns=np.zeros(len(rhythms), complex),
                count=clock > 0,
                nodes=np.zeros(ends[-1], complex),
                node_rhythms=np.zeros(ends[-1], np.int64),
                integral=self._integral,
            )
        )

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
        edges = sorted(self._edges.get(hello.plant, []), key=lambda edge: edge[1])
        sinks = np.array([sink for _, sink, _ in edges], np.int64)
        return Links(
            self._omegas.index(omega),
            *self._heard(hello),
            first_node=self._first_nodes.get(hello.plant, 0),
            node_count=self._sizes.get(hello.plant, 0),
            sources=np.array([source for source, _, _ in edges], np.int64),
            sinks=sinks,
            weights=np.array([weight for _, _, weight in edges], complex),
            first_edges=np.searchsorted(sinks, np.arange(hello.oscillators + 1)),
        )
