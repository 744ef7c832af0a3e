"""s_i = ε Σ_j w_ij sin(θ_j − θ_i − offset_ij), for every kind of network.

A plant posts e^{i(θ − ωt)} at the loop's time t. That stands still as time passes, so others can
carry it forward. ω is the mean frequency of that model's oscillators. All to all, a leader and a
clock are each one mean field, at a cost of O(1) an oscillator. A graph costs O(1) an edge.
An edge with the ratio p:q pulls by sin(p·θ_j − q·(θ_i + offset_ij)).
"""

import math

import numpy as np

from controller.arrays import Array, wrap
from controller.compiled import compiled, inner, subroutine, vector_loop
from controller.control.actuator.steering import Steering
from controller.control.guard.guard import Guard
from controller.control.law.network import CouplingNetwork, Links
from controller.control.read.reader import Reader
from controller.structs import Struct, bound

INTEGRAL_REACH = 0.3  # of ω: the most detuning that integral action takes up, against wind-up
TEST_SHARE = 0.06  # of ω: the most that a test changes the speed


class CouplingLaw(Struct):
    def __init__(self, network: CouplingNetwork, reader: Reader, actuator: Steering, guard: Guard):
        count, self._reader, self.clock = len(guard.faults), reader, guard.ticker
        self.field, self.links = network, Links(network, guard.hello, reader.model.omega)
        self.valid_for, self.delay_cost = guard.state.valid_for, actuator.projection.delay_cost
        self.shared = guard.electrodes < count  # whether one electrode reaches all
        self.faults, self.held_back = guard.faults, guard.state.held_back
        self.readings, self.rates = reader.phases, reader.rates.used
        self.read_cosines, self.read_sines = reader.cosines, reader.sines
        self.gain, self.speed_changes = np.zeros(1), actuator.changes
        self.targets = np.array([np.ones(count), np.zeros(count)])  # cosine and sine of its place
        self.cosines, self.sines = np.zeros((2, count))  # of its phase less that; 0 at a fault
        self.along, self.across = np.zeros((2, count))  # Σ w·cos(gap) and Σ w·sin(gap)
        self.integrals, self.test_signs = np.zeros((2, count))
        self.hears = np.zeros(count, bool)  # whether any other pulls on it
        self.overruled = np.zeros(count, bool)  # whether it is moved otherwise than by this law
        self.partners = np.ones(1)  # how many each one hears in the mean field, but at least 1
        # What this plant has added to the field's totals, and when.
        self.share, self.count, self.rate_total, self.rate_count, self.time = 0j, 0, 0.0, 0, 0.0
        self.post, self.decide = bound(_post, self, float), bound(_decide, self, float, float)
        self.post_rates, self.withdraw = bound(_post_rates, self), bound(_withdraw, self)

    def set_targets(self, phases: Array) -> None:
        self.targets[:] = np.cos(phases), np.sin(phases)

    def failing(self) -> Array:
        """Whether the mean cosine of its gaps, its own included, is under a half."""
        apart = (self.partners - 1) / (2 * self.partners)
        return np.asarray((self.gain * (self.along - apart) < 0) & self.hears & (self.faults == 0))

    def change(self, difference: Array, time: float) -> Array:
        due = self._reader.model.omega * time
        whole = self._reader.rates.own * due  # only to count the turns by
        return np.asarray(wrap(difference - whole) + whole - due)


@subroutine
def _turn(field: CouplingNetwork, rhythm: int, time: float) -> complex:
    angle = field.carriers[rhythm] * time + field.origins[rhythm]
    return complex(math.cos(angle), math.sin(angle))


@subroutine
def _enter(coupling: CouplingLaw, share: complex, count: int) -> None:
    field, rhythm = coupling.field, coupling.links.rhythm
    field.totals[rhythm] += share - coupling.share
    field.count += count - coupling.count
    coupling.share, coupling.count = share, count
    if field.count == 0:  # and so the sums lose their rounding errors
        field.totals[rhythm] = 0


@subroutine
def _enter_rates(coupling: CouplingLaw, total: float, count: int) -> None:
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
def _post(coupling: CouplingLaw, time: float) -> None:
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
def _post_rates(coupling: CouplingLaw) -> None:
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
def _withdraw(coupling: CouplingLaw) -> None:
    _enter(coupling, 0j, 0)
    _enter_rates(coupling, 0.0, 0)
    for i in range(coupling.links.node_count):
        coupling.field.nodes[coupling.links.first_node + i] = 0


@subroutine
def _mean_field(coupling: CouplingLaw) -> complex:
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
def _listen(coupling: CouplingLaw) -> None:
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
def scatters(coupling: CouplingLaw) -> bool:
    return coupling.field.all_to_all and coupling.field.repels[0]


@inner
def gap_of(coupling: CouplingLaw, i: int) -> float:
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
def _integrate(coupling: CouplingLaw, on: bool) -> None:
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
def _decide(coupling: CouplingLaw, time: float, gain: float) -> None:
    _post(coupling, time)
    _listen(coupling)
    np.multiply(coupling.across, gain, coupling.speed_changes)
    if coupling.field.integral[0] < math.inf:
        _integrate(coupling, gain != 0)
    changes, test_signs, coupling.gain[0] = coupling.speed_changes, coupling.test_signs, gain
    size = min(abs(gain), TEST_SHARE * coupling.field.omegas[coupling.links.rhythm])
    for i in range(len(test_signs)):
        changes[i] = size * test_signs[i] if test_signs[i] else changes[i]
