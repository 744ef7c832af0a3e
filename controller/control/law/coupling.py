"""Who pulls on whom: s_i = ε Σ_j w_ij sin(θ_j − θ_i − offset_ij), for every kind of network.

A plant posts e^{i(θ − ωt)} at the loop's time t. That stands still as time passes, so others can
carry it forward. ω is the mean frequency of that model's oscillators. All to all, a leader and a
clock are each one mean field, at a cost of O(1) an oscillator. A graph costs O(1) an edge.

With an amplitude as the target, nobody pulls on another, and s_i = ε·A_i is a change in dA/dt.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine, vector_loop
from controller.control.law.placement import named_oscillators
from controller.control.read.sensor import Sensor
from controller.control.settings import AMPLITUDE_TARGETS, Settings, oscillator_named
from controller.control.structs import Struct, struct_of
from controller.wire.messages import Hello

INTEGRAL_REACH = 0.3  # of ω: the most detuning that integral action takes up, against wind-up


@dataclass
class Board:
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


@dataclass
class Coupling:
    """One plant's part."""

    board: Board
    rhythm: int
    first_heard: int  # its oscillators from here
    last_heard: int  # to before here are in the mean field
    first_node: int
    node_count: int
    # These are [the edges that end in this plant].
    sources: Array
    sinks: Array
    weights: Array  # w·e^{−i·offset}
    integral_time: float  # 0 for none
    of_amplitude: bool
    # These are [oscillators].
    targets: Array  # [2, oscillators]: the cosine and sine of each one's place in the pattern
    cosines: Array  # of its phase less that place, and 0 at a fault
    sines: Array
    hears: Array  # whether any other pulls on it
    integrals: Array
    speed_changes: Array

    share: complex = 0j  # of the board's total
    count: int = 0
    rate_total: float = 0.0
    rate_count: int = 0
    time: float = 0.0  # of the last post


class Network:
    """Gives each plant its part. `omegas` are those of all the models."""

    def __init__(self, settings: Settings, omegas: Sequence[float]):
        self._settings, self._omegas = settings, list(dict.fromkeys(omegas))
        self._sizes = named_oscillators(settings) if settings.edges else {}
        ends = np.cumsum([0, *self._sizes.values()])
        self._first_nodes = dict(zip(self._sizes, ends.tolist(), strict=False))
        self._edges: dict[str, list[tuple[int, int, complex]]] = {}
        for edge in settings.edges:
            (source, j), (sink, i) = oscillator_named(edge.source), oscillator_named(edge.sink)
            weight = edge.weight * np.exp(-1j * edge.offset)
            self._edges.setdefault(sink, []).append((self._first_nodes[source] + j, i, weight))
        clock = settings.clock_frequency or 0.0
        rhythms = np.array([*self._omegas, math.tau * clock], float)
        self._board: Board | Struct = struct_of(
            Board(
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
            )
        )

    def _heard(self, hello: Hello) -> tuple[int, int]:
        settings = self._settings
        if settings.leader:
            plant, index = oscillator_named(settings.leader)
            return (index, index + 1) if plant == hello.plant else (0, 0)
        return 0, 0 if settings.edges or settings.clock_frequency else hello.oscillators

    def coupling(self, hello: Hello, omega: float) -> Coupling:
        count, edges = hello.oscillators, self._edges.get(hello.plant, [])
        first_heard, last_heard = self._heard(hello)
        return Coupling(
            board=self._board,  # type: ignore[arg-type]
            rhythm=self._omegas.index(omega),
            first_heard=first_heard,
            last_heard=last_heard,
            first_node=self._first_nodes.get(hello.plant, 0),
            node_count=self._sizes.get(hello.plant, 0),
            sources=np.array([source for source, _, _ in edges], np.int64),
            sinks=np.array([sink for _, sink, _ in edges], np.int64),
            weights=np.array([weight for _, _, weight in edges], complex),
            integral_time=self._settings.integral_time or 0.0,
            of_amplitude=self._settings.target in AMPLITUDE_TARGETS,
            targets=np.array([np.ones(count), np.zeros(count)]),
            cosines=np.zeros(count),
            sines=np.zeros(count),
            hears=np.zeros(count, bool),
            integrals=np.zeros(count),
            speed_changes=np.zeros(count),
        )


@subroutine
def _turn(board: Board, rhythm: int, time: float) -> complex:
    angle = board.carriers[rhythm] * time + board.origins[rhythm]
    return complex(math.cos(angle), math.sin(angle))


@subroutine
def _enter(coupling: Coupling, share: complex, count: int) -> None:
    board = coupling.board
    board.totals[coupling.rhythm] += share - coupling.share
    board.count += count - coupling.count
    coupling.share, coupling.count = share, count
    if board.count == 0:  # and so the sums lose their rounding errors
        board.totals[coupling.rhythm] = 0


@vector_loop
def _total(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@subroutine
def post(coupling: Coupling, sensor: Sensor, faults: Array, time: float) -> None:
    """Tell the board the phases of the plant's healthy oscillators."""
    board, own_cosines, own_sines = coupling.board, sensor.cosines, sensor.sines
    targets, cosines, sines = coupling.targets, coupling.cosines, coupling.sines
    for i in range(len(faults)):
        cosine, sine = own_cosines[i] * (faults[i] == 0), own_sines[i] * (faults[i] == 0)
        cosines[i] = cosine * targets[0, i] + sine * targets[1, i]
        sines[i] = sine * targets[0, i] - cosine * targets[1, i]
    back, coupling.time = _turn(board, coupling.rhythm, time).conjugate(), time
    first, last, count = coupling.first_heard, coupling.last_heard, 0
    heard = faults[first:last]
    for i in range(len(heard)):
        count += heard[i] == 0
    _enter(coupling, back * complex(_total(cosines[first:last]), _total(sines[first:last])), count)
    nodes, rhythms, start = board.nodes, board.node_rhythms, coupling.first_node
    for i in range(coupling.node_count):
        nodes[start + i], rhythms[start + i] = back * complex(cosines[i], sines[i]), coupling.rhythm


@subroutine
def _enter_rates(coupling: Coupling, total: float, count: int) -> None:
    board, rhythm = coupling.board, coupling.rhythm
    board.rate_totals[rhythm] += total - coupling.rate_total
    board.rate_counts[rhythm] += count - coupling.rate_count
    coupling.rate_total, coupling.rate_count = total, count


@subroutine
def post_rates(coupling: Coupling, rates: Array, faults: Array) -> None:
    """Tell the board the rates of the plant's healthy oscillators, as shares of the model's."""
    board, rhythm, total, count = coupling.board, coupling.rhythm, 0.0, 0
    for i in range(len(rates)):
        total += rates[i] * (faults[i] == 0)
        count += faults[i] == 0
    _enter_rates(coupling, total, count)
    if count:
        carrier = board.omegas[rhythm] * (board.rate_totals[rhythm] / board.rate_counts[rhythm])
        board.origins[rhythm] += (board.carriers[rhythm] - carrier) * coupling.time
        board.carriers[rhythm] = carrier


@subroutine
def withdraw(coupling: Coupling) -> None:
    _enter(coupling, 0j, 0)
    _enter_rates(coupling, 0.0, 0)
    for i in range(coupling.node_count):
        coupling.board.nodes[coupling.first_node + i] = 0


@subroutine
def pull(coupling: Coupling, sensor: Sensor, gain: float, time: float) -> None:
    """Set `speed_changes`. Follows the same plant's `post`."""
    if coupling.of_amplitude:
        for i in range(len(sensor.amplitudes)):
            coupling.speed_changes[i] = gain * sensor.amplitudes[i]
        return
    board, cosines, sines = coupling.board, coupling.cosines, coupling.sines
    pulls, hears, turns, field = coupling.speed_changes, coupling.hears, board.turns, 0j
    for rhythm in range(len(turns)):
        turns[rhythm] = _turn(board, rhythm, time)
        field += board.totals[rhythm] * turns[rhythm]
    # An oscillator's own term may stay in the sum, since sin 0 = 0.
    others = board.count - board.all_to_all
    field = field * (gain / others) if others > 0 else 0j
    for i in range(len(pulls)):
        pulls[i], hears[i] = field.imag * cosines[i] - field.real * sines[i], others > 0
    if not board.all_to_all and coupling.last_heard:
        pulls[coupling.first_heard] = 0  # the leader, to the last bit
    nodes, rhythms = board.nodes, board.node_rhythms
    sources, sinks, weights = coupling.sources, coupling.sinks, coupling.weights
    for edge in range(len(sinks)):
        j, i = sources[edge], sinks[edge]
        field = weights[edge] * nodes[j] * turns[rhythms[j]]
        pulls[i] += gain * (field.imag * cosines[i] - field.real * sines[i])
        hears[i] |= nodes[j] != 0


@subroutine
def integrate(coupling: Coupling, faults: Array, held_back: Array, time: float, on: bool) -> None:
    """Add (1/T)∫s dt, after `time` more. It holds still while a limit acts."""
    changes, integrals, hears = coupling.speed_changes, coupling.integrals, coupling.hears
    step = time / coupling.integral_time
    reach = INTEGRAL_REACH * coupling.board.omegas[coupling.rhythm]
    for i in range(len(changes)):
        integral = integrals[i] + step * changes[i] * (not held_back[i])
        integrals[i] = min(max(integral, -reach), reach) if on & hears[i] & (faults[i] == 0) else 0
        changes[i] += integrals[i]
