"""s_i = ε Σ_j w_ij sin(θ_j − θ_i − offset_ij), for every kind of network.

A plant posts e^{i(θ − ωt)} at the loop's time t. That stands still as time passes, so others can
carry it forward. ω is the mean frequency of that model's oscillators. All to all, a leader and a
clock are each one mean field, at a cost of O(1) an oscillator. A graph costs O(1) an edge.
An edge with the ratio p:q pulls by sin(p·θ_j − q·(θ_i + offset_ij)).
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array, wrap
from controller.compiled import compiled, inner, subroutine, vector_loop
from controller.control.actuator.steering import Steering
from controller.control.guard.guard import Guard
from controller.control.law.network import Field, Links, Network
from controller.control.read.reader import Reader
from controller.control.read.ticks import TickClock
from controller.structs import bound, struct_of

INTEGRAL_REACH = 0.3  # of ω: the most detuning that integral action takes up, against wind-up
TEST_SHARE = 0.06  # of ω: the most that a test changes the speed


@dataclass
class Coupling:
    field: Field
    links: Links
    clock: TickClock
    valid_for: float
    shared: bool  # whether one electrode reaches all
    gain: Array  # [1]
    partners: Array  # [1]: how many each one hears in the mean field, but at least 1
    held_back: Array  # [electrodes]
    targets: Array  # [2, oscillators]: the cosine and sine of each one's place in the pattern
    # These are [oscillators].
    read_cosines: Array
    read_sines: Array
    rates: Array
    faults: Array
    speed_changes: Array
    cosines: Array  # of its phase less its place, and 0 at a fault
    sines: Array
    hears: Array  # whether any other pulls on it
    integrals: Array
    test_signs: Array
    overruled: Array  # whether it is being moved otherwise than by this law
    along: Array  # Σ w·cos(gap) over those that it hears,
    across: Array  # and Σ w·sin(gap)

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
    for rhythm in range(field.rhythms[0]):
        field.turns[rhythm] = _turn(field, rhythm, coupling.time)
        total += field.totals[rhythm] * field.turns[rhythm]
    return total


@inner
def _power(turn: complex, times: int) -> complex:
    result = turn
    for _ in range(times - 1):
        result *= turn
    return result


@subroutine
def _listen(coupling: Coupling) -> None:
    """Follows the same plant's post."""
    field, links, cosines, sines = coupling.field, coupling.links, coupling.cosines, coupling.sines
    along, across, hears, turns = coupling.along, coupling.across, coupling.hears, field.turns
    others = field.count - field.all_to_all
    coupling.partners[0] = max(others, 1)
    mean, own = (
        _mean_field(coupling) / max(others, 1) * (others > 0),
        field.all_to_all / max(others, 1),
    )
    for i in range(len(along)):
        along[i] = mean.real * cosines[i] + mean.imag * sines[i] - own
        across[i], hears[i] = mean.imag * cosines[i] - mean.real * sines[i], others > 0
    if not field.all_to_all and links.last_heard:
        across[links.first_heard], hears[links.first_heard] = 0, False  # the leader
    nodes, rhythms = field.nodes, field.node_rhythms
    sources, sinks, weights, ratios = links.sources, links.sinks, links.weights, links.ratios
    for edge in range(len(sinks)):
        j, i = sources[edge], sinks[edge]
        pull = _power(nodes[j] * turns[rhythms[j]], ratios[edge, 0]) * weights[edge]
        pull *= _power(complex(cosines[i], -sines[i]), ratios[edge, 1])
        along[i], across[i] = along[i] + pull.real, across[i] + pull.imag
        hears[i] |= nodes[j] != 0


@inner
def scatters(coupling: Coupling) -> bool:
    return coupling.field.all_to_all and coupling.field.repels[0]


@inner
def gap_of(coupling: Coupling, i: int) -> float:
    """From an oscillator to where it is pulled, in radians of its harmonic, or NaN if it is not.

    Where all repel one another there is no such place, and it is the order parameter.
    """
    along, across, others = coupling.along[i], coupling.across[i], coupling.partners[0]
    if coupling.faults[i] or not coupling.hears[i]:
        return math.nan
    if scatters(coupling):
        return math.hypot(others * along + 1, others * across) / (others + 1)
    return math.atan2(-across, -along) if coupling.field.repels[0] else math.atan2(across, along)


@subroutine
def _integrate(coupling: Coupling, on: bool) -> None:
    """Add (1/T)∫s dt. It holds still while a limit acts.

    One electrode cannot give each its own change of speed, so there all share one integral.
    """
    changes, integrals, hears = coupling.speed_changes, coupling.integrals, coupling.hears
    field, faults, held_back = coupling.field, coupling.faults, coupling.held_back
    step = min(coupling.clock.elapsed, coupling.valid_for) / field.integral[0]
    reach = min(INTEGRAL_REACH * field.omegas[coupling.links.rhythm], field.integral[1])
    shared, overruled, total, count = coupling.shared, coupling.overruled, 0.0, 0
    for i in range(len(changes)):
        free, pulled = (
            not (held_back[0 if shared else i] | overruled[i]),
            hears[i] & (faults[i] == 0),
        )
        integral = min(max(integrals[i] + step * changes[i] * free, -reach), reach)
        integrals[i] = integral if on & pulled else 0
        total, count = total + integrals[i], count + pulled
    if shared:
        integrals.fill(total / max(count, 1))
    np.add(changes, integrals, changes)


@compiled
def _decide(coupling: Coupling, time: float, gain: float) -> None:
    _post(coupling, time)
    _listen(coupling)
    np.multiply(coupling.across, gain, coupling.speed_changes)
    if coupling.field.integral[0] < math.inf:
        _integrate(coupling, gain != 0)
    changes, test_signs, coupling.gain[0] = coupling.speed_changes, coupling.test_signs, gain
    size = min(abs(gain), TEST_SHARE * coupling.field.omegas[coupling.links.rhythm])
    for i in range(len(test_signs)):
        changes[i] = size * test_signs[i] if test_signs[i] else changes[i]


class CouplingLaw:
    def __init__(self, network: Network, reader: Reader, actuator: Steering, guard: Guard):
        count = len(guard.faults)
        self._targets = np.array([np.ones(count), np.zeros(count)])
        self._reader, self.readings, self.gain = reader, reader.phases, np.zeros(1)
        self.test_signs, self._along, self.integrals = np.zeros((3, count))
        self.delay_cost = actuator.projection.delay_cost
        self.faults, self.hears = guard.faults, np.zeros(count, bool)
        self.overruled, self._partners = np.zeros(count, bool), np.ones(1)
        self._network, links = network, network.links(guard.hello, reader.model.omega)
        self.harmonics, self.paces = links.harmonics, links.paces
        self.shared, self.held_back = guard.electrodes < count, guard.held_back
        coupling = Coupling(
            network.field,
            links,
            guard.ticker.clock,
            guard.terms.valid_for,
            self.shared,
            self.gain,
            self._partners,
            guard.held_back,
            self._targets,
            read_cosines=reader.sensor.cosines,
            read_sines=reader.sensor.sines,
            rates=reader.rates.used,
            faults=guard.faults,
            speed_changes=actuator.changes,
            cosines=np.zeros(count),
            sines=np.zeros(count),
            hears=self.hears,
            integrals=self.integrals,
            test_signs=self.test_signs,
            overruled=self.overruled,
            along=self._along,
            across=np.zeros(count),
        )
        self.struct = struct = struct_of(coupling)
        self.post, self.decide = bound(_post, struct, float), bound(_decide, struct, float, float)
        self.post_rates, self.withdraw = bound(_post_rates, struct), bound(_withdraw, struct)

    @property
    def integrates(self) -> bool:
        return self._network.integrates

    @property
    def repels(self) -> bool:
        return bool(self._network.repels[0])

    def set_targets(self, phases: Array) -> None:
        self._targets[:] = np.cos(phases), np.sin(phases)

    def failing(self) -> Array:
        """Whether the mean cosine of its gaps, its own included, is under a half."""
        apart = (self._partners - 1) / (2 * self._partners)
        return np.asarray((self.gain * (self._along - apart) < 0) & self.hears & (self.faults == 0))

    def change(self, difference: Array, time: float) -> Array:
        due = self._reader.model.omega * time
        whole = self._reader.rates.own * due  # only to count the turns by
        return np.asarray(wrap(difference - whole) + whole - due)
