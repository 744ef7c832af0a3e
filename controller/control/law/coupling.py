"""s_i = ε Σ_j w_ij sin(θ_j − θ_i − offset_ij), for every kind of network.

A plant posts e^{i(θ − ωt)} at the loop's time t. That stands still as time passes, so others can
carry it forward. ω is the mean frequency of that model's oscillators. All to all, a leader and a
clock are each one mean field, at a cost of O(1) an oscillator. A graph costs O(1) an edge.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array, wrap
from controller.compiled import compiled, subroutine, vector_loop
from controller.control.actuator.steering import Steering
from controller.control.guard.guard import Guard
from controller.control.law.network import Field, Links, Network
from controller.control.read.reader import Reader
from controller.control.read.ticks import Clock
from controller.control.structs import bound, struct_of

INTEGRAL_REACH = 0.3  # of ω: the most detuning that integral action takes up, against wind-up
TEST_SHARE = 0.06  # of ω: the most that a test changes the speed
APART = 0.5  # of closeness: a pair is then a quarter of a cycle apart


@dataclass
class Coupling:
    field: Field
    links: Links
    clock: Clock
    valid_for: float
    gain: Array  # [1]
    targets: Array  # [2, oscillators]: the cosine and sine of each one's place in the pattern
    # These are [oscillators].
    read_cosines: Array
    read_sines: Array
    rates: Array
    faults: Array
    held_back: Array
    speed_changes: Array
    cosines: Array  # of its phase less its place, and 0 at a fault
    sines: Array
    hears: Array  # whether any other pulls on it
    integrals: Array
    test_signs: Array
    closeness: Array
    others: Array  # complex: the sum of e^{i·gap} over those that it hears

    share: complex = 0j  # of the field's total
    count: int = 0
    rate_total: float = 0.0
    rate_count: int = 0
    time: float = 0.0  # of the last post


@subroutine
def _turn(field: Field, rhythm: int, time: float) -> complex:
    angle = field.carriers[rhythm] * time + field.origins[rhythm]
    return complex(math.cos(angle), math.sin(angle))


@subroutine
def _enter(coupling: Coupling, share: complex, count: int) -> None:
    field, rhythm = coupling.field, coupling.links.rhythm
    field.totals[rhythm] += share - coupling.share
    field.count += count - coupling.count
    coupling.share, coupling.count = share, count
    if field.count == 0:  # and so the sums lose their rounding errors
        field.totals[rhythm] = 0


@subroutine
def _enter_rates(coupling: Coupling, total: float, count: int) -> None:
    field, rhythm = coupling.field, coupling.links.rhythm
    field.rate_totals[rhythm] += total - coupling.rate_total
    field.rate_counts[rhythm] += count - coupling.rate_count
    coupling.rate_total, coupling.rate_count = total, count


@vector_loop
def _total(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@compiled
def _post(coupling: Coupling, time: float) -> None:
    """Tell the field the phases of the plant's healthy oscillators."""
    field, links, faults = coupling.field, coupling.links, coupling.faults
    own_cosines, own_sines = coupling.read_cosines, coupling.read_sines
    targets, cosines, sines = coupling.targets, coupling.cosines, coupling.sines
    for i in range(len(faults)):
        cosine, sine = own_cosines[i] * (faults[i] == 0), own_sines[i] * (faults[i] == 0)
        cosines[i] = cosine * targets[0, i] + sine * targets[1, i]
        sines[i] = sine * targets[0, i] - cosine * targets[1, i]
    back, coupling.time = _turn(field, links.rhythm, time).conjugate(), time
    first, last, count = links.first_heard, links.last_heard, 0
    heard = faults[first:last]
    for i in range(len(heard)):
        count += heard[i] == 0
    _enter(coupling, back * complex(_total(cosines[first:last]), _total(sines[first:last])), count)
    nodes, rhythms, start = field.nodes, field.node_rhythms, links.first_node
    for i in range(links.node_count):
        nodes[start + i], rhythms[start + i] = back * complex(cosines[i], sines[i]), links.rhythm


@compiled
def _post_rates(coupling: Coupling) -> None:
    """Tell the field the rates of the plant's healthy oscillators, as shares of the model's."""
    field, rhythm, total, count = coupling.field, coupling.links.rhythm, 0.0, 0
    rates, faults = coupling.rates, coupling.faults
    for i in range(len(rates)):
        total += rates[i] * (faults[i] == 0)
        count += faults[i] == 0
    _enter_rates(coupling, total, count)
    if count:
        carrier = field.omegas[rhythm] * (field.rate_totals[rhythm] / field.rate_counts[rhythm])
        field.origins[rhythm] += (field.carriers[rhythm] - carrier) * coupling.time
        field.carriers[rhythm] = carrier


@compiled
def _withdraw(coupling: Coupling) -> None:
    _enter(coupling, 0j, 0)
    _enter_rates(coupling, 0.0, 0)
    for i in range(coupling.links.node_count):
        coupling.field.nodes[coupling.links.first_node + i] = 0


@subroutine
def _mean_field(coupling: Coupling) -> complex:
    """Its sum, at the time of this plant's post. It sets the field's `turns` for that time too."""
    field, total = coupling.field, 0j
    for rhythm in range(len(field.turns)):
        field.turns[rhythm] = _turn(field, rhythm, coupling.time)
        total += field.totals[rhythm] * field.turns[rhythm]
    return total


@subroutine
def _pull(coupling: Coupling, gain: float, pulls: Array) -> None:
    """Follows the same plant's post."""
    field, links, cosines, sines = coupling.field, coupling.links, coupling.cosines, coupling.sines
    hears, turns, mean = coupling.hears, field.turns, _mean_field(coupling)
    # An oscillator's own term may stay in the sum, since sin 0 = 0.
    others = field.count - field.all_to_all
    mean = mean * (gain / others) if others > 0 else 0j
    for i in range(len(pulls)):
        pulls[i], hears[i] = mean.imag * cosines[i] - mean.real * sines[i], others > 0
    if not field.all_to_all and links.last_heard:
        pulls[links.first_heard], hears[links.first_heard] = 0, False  # the leader
    nodes, rhythms = field.nodes, field.node_rhythms
    sources, sinks, weights = links.sources, links.sinks, links.weights
    for edge in range(len(sinks)):
        j, i = sources[edge], sinks[edge]
        other = weights[edge] * nodes[j] * turns[rhythms[j]]
        pulls[i] += gain * (other.imag * cosines[i] - other.real * sines[i])
        hears[i] |= nodes[j] != 0


@subroutine
def _integrate(coupling: Coupling, on: bool) -> None:
    """Add (1/T)∫s dt. It holds still while a limit acts."""
    changes, integrals, hears = coupling.speed_changes, coupling.integrals, coupling.hears
    field, faults, held_back = coupling.field, coupling.faults, coupling.held_back
    step = min(coupling.clock.elapsed, coupling.valid_for) / field.integral[0]
    reach = min(INTEGRAL_REACH * field.omegas[coupling.links.rhythm], field.integral[1])
    for i in range(len(changes)):
        integral = integrals[i] + step * changes[i] * (not held_back[min(i, len(held_back) - 1)])
        integrals[i] = min(max(integral, -reach), reach) if on & hears[i] & (faults[i] == 0) else 0
        changes[i] += integrals[i]


@compiled
def _decide(coupling: Coupling, time: float, gain: float) -> None:
    _post(coupling, time)
    _pull(coupling, gain, coupling.speed_changes)
    if coupling.field.integral[0] < math.inf:
        _integrate(coupling, gain != 0)
    changes, test_signs, coupling.gain[0] = coupling.speed_changes, coupling.test_signs, gain
    size = min(abs(gain), TEST_SHARE * coupling.field.omegas[coupling.links.rhythm])
    for i in range(len(test_signs)):
        changes[i] = size * test_signs[i] if test_signs[i] else changes[i]


@compiled
def _measure_closeness(coupling: Coupling, stride: int) -> None:
    """The mean cosine of each one's gaps from its place, to itself and to those that it hears."""
    field, links, cosines, sines = coupling.field, coupling.links, coupling.cosines, coupling.sines
    total, itself = _mean_field(coupling), 0 if field.all_to_all else 1
    for i in range(0, len(cosines), stride):
        heard, count = total, field.count + itself
        for edge in range(links.first_edges[i], links.first_edges[i + 1]):
            j = links.sources[edge]
            other = links.weights[edge] * field.nodes[j] * field.turns[field.node_rhythms[j]]
            if other != 0:
                heard, count = heard + other / abs(other), count + 1
        coupling.others[i] = others = heard * complex(cosines[i], -sines[i]) + itself - 1
        coupling.closeness[i] = (1 + others.real) / count if coupling.hears[i] else math.nan


class CouplingLaw:
    def __init__(self, network: Network, reader: Reader, actuator: Steering, guard: Guard):
        count = len(guard.faults)
        self._targets = np.array([np.ones(count), np.zeros(count)])
        self._reader, self.readings, self.gain = reader, reader.phases, np.zeros(1)
        self.test_signs, self._closeness, self.integrals = np.zeros((3, count))
        self.faults, self.hears = guard.faults, np.zeros(count, bool)
        self._others = np.zeros(count, complex)
        coupling = Coupling(
            network.field,
            network.links(guard.hello, reader.model.omega),
            guard.ticker.clock,
            guard.terms.valid_for,
            self.gain,
            self._targets,
            read_cosines=reader.sensor.cosines,
            read_sines=reader.sensor.sines,
            rates=reader.rates.used,
            faults=guard.faults,
            held_back=guard.held_back,
            speed_changes=actuator.changes,
            cosines=np.zeros(count),
            sines=np.zeros(count),
            hears=self.hears,
            integrals=self.integrals,
            test_signs=self.test_signs,
            closeness=self._closeness,
            others=self._others,
        )
        struct = struct_of(coupling)
        self.post, self.decide = bound(_post, struct, float), bound(_decide, struct, float, float)
        self.post_rates, self.withdraw = bound(_post_rates, struct), bound(_withdraw, struct)
        self._measure_closeness = bound(_measure_closeness, struct, int)

    def set_targets(self, phases: Array) -> None:
        self._targets[:] = np.cos(phases), np.sin(phases)

    def gaps(self, rows: slice) -> Array:
        """From each one's place to those that it hears, in radians. NaN if it is not pulled."""
        self._measure_closeness(rows.step)
        pulled = self.hears[rows] & (self.faults[rows] == 0)
        return np.where(pulled, np.angle(self._others[rows]), math.nan)

    def failing(self) -> Array:
        self._measure_closeness(1)
        return np.asarray(self.gain * (self._closeness - APART) < 0)

    def change(self, difference: Array, time: float) -> Array:
        due = self._reader.model.omega * time
        whole = self._reader.rates.own * due  # only to count the turns by
        return np.asarray(wrap(difference - whole) + whole - due)
