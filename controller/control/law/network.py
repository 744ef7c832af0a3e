"""Who pulls on whom, and the field that all plants post their phases to."""

import math
from collections.abc import Callable, Collection

import numpy as np

from controller.control.law import graph
from controller.control.settings import Edge, Settings, oscillator_named
from controller.structs import Struct
from controller.wire.messages import MAX_PLANTS, Hello

CLOCK = 0  # among the rhythms


class CouplingNetwork(Struct):
    """Each model has its place among the rhythms, for as long as a plant has that model."""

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
        clock, room = settings.clock_frequency or 0.0, 2 + MAX_PLANTS
        self.all_to_all = not (settings.edges or settings.leader or clock)
        self.repels = np.zeros(1, bool)  # whether the gain is negative, even while not in force
        # The integral's time, which is infinite for none, and the most that it may reach.
        self.integral = np.array([settings.integral_time or math.inf, math.inf])
        self.rhythms = np.ones(1, np.int64)  # how many are in use: the clock's, and each model's
        self.omegas = np.zeros(room)
        self.omegas[CLOCK] = math.tau * clock
        self.carriers = self.omegas.copy()  # the ω at which posts are carried forward
        self.origins = np.zeros(room)  # added to ωt, so that it does not jump when ω changes
        # The sum of the healthy oscillators' rates, and their number.
        self.rate_totals, self.rate_counts = np.zeros(room), np.zeros(room, np.int64)
        # The mean field's sums, and e^{iωt} at the time of the plant that is being answered.
        self.totals, self.turns = np.zeros((2, room), complex)
        self.totals[CLOCK] = self.count = int(clock > 0)  # of the oscillators in the mean field
        self.nodes = np.zeros(ends[-1], complex)  # of the graph: 0 if absent or at fault
        self.node_rhythms = np.zeros(ends[-1], np.int64)

    @property
    def clock_omega(self) -> float:
        return float(self.omegas[CLOCK])

    def move_clock(self, time: float, shift: float, omega: float) -> None:
        """Ahead by `shift`, and on from `time` at another ω."""
        self.origins[CLOCK] += shift + (self.clock_omega - omega) * time
        self.omegas[CLOCK] = self.carriers[CLOCK] = omega

    def make_room(self, omega: float, others: Collection[float]) -> None:
        """For a model's rhythm. `others` are those of the plants that are there."""
        if omega not in (known := self.omegas[: self.rhythms[0]].tolist())[1:]:
            free = (k for k in range(1, len(known)) if known[k] not in others)
            rhythm = next(free, len(known))
            self.omegas[rhythm] = self.carriers[rhythm] = omega
            self.rhythms[0] = max(len(known), rhythm + 1)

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
        return bool(self.integral[0] < math.inf)

    def integrate(self, time: float, reach: float) -> None:
        """Set the integral action, unless the config does."""
        if not self._settings.integral_time:
            self.integral[:] = time, reach


class Links(Struct):
    """One plant's place in the network."""

    def __init__(self, network: CouplingNetwork, hello: Hello, omega: float):
        settings, nodes = network._settings, network._nodes(hello.plant)
        self.rhythm = network.omegas.tolist().index(omega, 1)
        # Its oscillators from the first to before the last are in the mean field.
        self.first_heard, self.last_heard = 0, int(hello.oscillators) * network.all_to_all
        if settings.leader and (leader := oscillator_named(settings.leader))[0] == hello.plant:
            self.first_heard, self.last_heard = leader[1], leader[1] + 1
        self.first_node, self.node_count = nodes.start, nodes.stop - nodes.start
        edges = network._edges.get(hello.plant, [])  # those that end in this plant
        self.sources = np.array([source for source, _, _ in edges], np.int64)
        self.sinks = np.array([sink for _, sink, _ in edges], np.int64)
        # The sink makes p cycles for every q of the source, and the weight is w·e^{−i·q·offset}.
        self.ratios = np.array([edge.ratio for *_, edge in edges], np.int64).reshape(-1, 2)
        weights = [edge.weight * np.exp(-1j * edge.ratio[1] * edge.offset) for *_, edge in edges]
        self.weights = np.array(weights, complex)
        # Each oscillator's largest q, and its frequency in the pattern against the others'.
        self.harmonics, self.paces = np.ones((2, hello.oscillators))
        np.maximum.at(self.harmonics, self.sinks, self.ratios[:, 1])
        # Whether it has no pull on those that it hears.
        self.led = np.full(hello.oscillators, bool(settings.leader or network.clock_omega))
        self.led[: self.node_count] = network._led[nodes]
        self.paces[: self.node_count] = network._paces[nodes]
