"""From a wanted change of speed, or of amplitude, to the rows of stimulus that make it."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, inner, subroutine
from controller.control.actuator.directions import ENTRIES_A_RADIAN, TABLE_SIZE
from controller.control.actuator.projection import Projection
from controller.control.actuator.shaping import Shaper
from controller.control.guard.guard import Guard
from controller.control.read.reader import Reader
from controller.structs import bound, struct_of

RIDGE = 0.01  # of ⟨Z²⟩: oscillators whose Z differ by less are not worth pushing apart or together


@dataclass
class Aim:
    """u = change · table(θ), with θ carried to the middle of each row's own time."""

    tables: Array  # as `Projection` has them
    # These are [phases, inputs].
    directions: Array  # the table of an actuator that can give any value
    sensitivity: Array
    at_limit: Array
    sign: int
    limit: float
    ridge: float  # infinite where the oscillators are not to be moved against one another
    omega: float
    row_time: float
    used_rows: int  # of a command, until the next
    even_power: float  # an input's mean direction², which is exact where all rows are tallied; or 0
    delay: Array  # [1]
    lag: float
    u: Array  # [rows, electrodes, inputs]
    rows: Array  # the same, as [rows, electrodes · inputs]
    wanted: Array  # [inputs]
    # These are [oscillators].
    phases: Array
    rates: Array
    faults: Array
    changes: Array
    distances: Array
    efforts: Array
    eased: Array  # the changes, as they are made,
    starts: Array  # and the first entry of the table for each one's way
    entries: Array  # of the table, for the row in hand
    pushes: Array
    powers: Array


@subroutine
def _entry_at(phase: float) -> int:
    return int(phase * ENTRIES_A_RADIAN + 0.5) & (TABLE_SIZE - 1)


@inner
def _ahead(aim: Aim, row: int) -> float:
    return aim.omega * (aim.delay[0] + aim.lag + (row + 0.5) * aim.row_time)


@inner
def _eased(change: float, rate: float) -> float:
    """A slowed oscillator is pulled for longer in each cycle, and a neuron then also yields more
    to a current. Both go about as 1/rate, and would make the loop overshoot, so its pull is eased.
    """
    return change * min(rate * rate, 1.0)


@inner
def _steer_each(aim: Aim, inputs: int) -> None:
    u, phases, rates, changes = aim.rows, aim.phases, aim.rates, aim.changes
    table, eased, starts = aim.tables.reshape(aim.tables.size), aim.eased, aim.starts
    for i in range(len(phases)):
        eased[i] = _eased(changes[i], rates[i])
        starts[i] = (len(aim.tables) - 1) * TABLE_SIZE if changes[i] < 0 else 0
    entries = aim.entries
    for k in range(len(u)):
        row, ahead = u[k], _ahead(aim, k)
        for i in range(len(phases)):  # apart, since only this becomes vector code
            entries[i] = (starts[i] + _entry_at(phases[i] + ahead * rates[i])) * inputs
        for i in range(len(phases)):
            for c in range(inputs):
                row[i * inputs + c] = table[np.uint64(entries[i] + c)] * eased[i]


@subroutine
def _healthy_mean(values: Array, faults: Array, first: int, end: int) -> tuple[float, int]:
    total, count = 0.0, 0
    for i in range(first, end):
        if not faults[i]:
            total, count = total + values[i], count + 1
    return total / max(count, 1), count


@subroutine
def _steer_all(aim: Aim) -> None:
    """What all want takes the mean of their own commands. What they differ by takes least squares,
    since only the differences between their Z move them apart or together.
    """
    u, phases, rates, faults, changes = aim.u, aim.phases, aim.rates, aim.faults, aim.changes
    common, count = _healthy_mean(changes, faults, 0, len(faults))
    table, curve = aim.tables[-1 if common < 0 else 0], aim.sensitivity
    for row in range(len(u)):
        ahead, variance = _ahead(aim, row), aim.ridge * count
        for c in range(u.shape[2]):
            together = apart = total = squares = 0.0
            for i in range(len(faults)):
                if not faults[i]:
                    entry = _entry_at(phases[i] + ahead * rates[i])
                    z = curve[entry, c] * 1.0
                    together += table[entry, c] * _eased(common, rates[i])
                    apart += z * _eased(changes[i] - common, rates[i])
                    total, squares = total + z, squares + z * z
            u[row, 0, c], aim.wanted[c] = together / max(count, 1), apart
            variance += squares - total * total / max(count, 1)
        for c in range(u.shape[2] if count else 0):
            apart = aim.wanted[c] / variance
            # A one-way stimulus acts for half of the time.
            u[row, 0, c] += apart * (2 * (apart * aim.sign > 0) if aim.sign else 1)


@subroutine
def _rush(aim: Aim, electrode: int, first: int, end: int) -> None:
    """The limit, with the sign of Σ distance · Z, until their mean distance is used up."""
    u, wanted, distances, faults = aim.u, aim.wanted, aim.distances, aim.faults
    common, count = _healthy_mean(distances, faults, first, end)
    left = common
    for row in range(len(u) if count else 0):
        size = effect = 0.0
        for c in range(u.shape[2]):
            wanted[c] = mean = 0.0
            for i in range(first, end):
                if not faults[i]:
                    entry = _entry_at(
                        aim.phases[i] + _ahead(aim, row) * aim.rates[i] + common - left
                    )
                    wanted[c] += (distances[i] - common + left) * aim.at_limit[entry, c]
                    mean += aim.sensitivity[entry, c] / count
            wanted[c] *= wanted[c] * aim.sign >= 0
            size, effect = size + wanted[c] * wanted[c], effect + wanted[c] * mean
        scale = aim.limit * aim.efforts[first] / math.sqrt(size) if size else 0.0
        effect *= scale * aim.row_time
        if effect * left >= left * left:  # it arrives within this row
            scale, effect = scale * left / effect if count == 1 and left else scale, left
        left -= effect
        for c in range(u.shape[2]):
            u[row, electrode, c] = scale * wanted[c]


@compiled
def _steer(aim: Aim) -> None:
    if aim.u.shape[1] < len(aim.phases):
        _steer_all(aim)
    elif aim.u.shape[2] == 1:
        _steer_each(aim, 1)
    else:
        _steer_each(aim, aim.u.shape[2])


@compiled
def _rush_far_ones(aim: Aim) -> None:
    distances, electrodes = aim.distances, aim.u.shape[1]
    reached = len(distances) // electrodes  # by each electrode
    for electrode in range(electrodes):
        first, rushes = electrode * reached, False
        for i in range(first, first + reached):
            rushes |= distances[i] != 0
        if rushes:
            _rush(aim, electrode, first, first + reached)


@compiled
def _tally(aim: Aim) -> None:
    u, table, pushes, powers = aim.u, aim.directions, aim.pushes, aim.powers
    phases, rates, last = aim.phases, aim.rates, aim.u.shape[1] - 1
    for row in range(aim.used_rows):
        ahead = _ahead(aim, row)
        for i in range(len(phases)):
            entry = _entry_at(phases[i] + ahead * rates[i])
            for c in range(u.shape[2]):
                direction = table[entry, c] * 1.0
                pushes[i] += u[row, min(i, last), c] * direction
                powers[i] += aim.even_power or direction * direction


class Steering:
    """The law sets `changes` [oscillators]. With `fastest` it also sets `distances`, in radians,
    for those that are to be moved at the limit, or at the share of it in `efforts`.

    `tally` adds what the guard let through to `sums`, which are Σ u·direction and Σ |direction|².
    Over any stretch, their ratio is the change that the stimulus made, by the model. A stimulus
    that is `smooth` in the phase need be tallied only a few times a cycle.
    """

    def __init__(
        self,
        projection: Projection,
        reader: Reader,
        guard: Guard,
        sums: Array,
        *,
        of_phases: bool,
        fastest: bool = False,
    ):
        count, actuation, actuator = len(reader.phases), projection.actuation, guard.actuator
        self.projection, self.sums = projection, sums
        self.changes, self.distances = np.zeros(count), np.zeros(count if fastest else 0)
        self.efforts = np.ones_like(self.distances)
        self.smooth = not (actuator.on_off or actuator.shared or fastest)
        aim = Aim(
            projection.tables,
            actuation.table,
            actuation.sensitivity,
            projection.at_limit,
            actuator.sign,
            guard.limit,
            RIDGE * projection.power if of_phases and actuation.drives else math.inf,
            reader.model.omega,
            guard.row_time,
            1 if self.smooth else min(guard.hello.block, len(guard.u)),
            0.0 if self.smooth else np.square(actuation.table, dtype=float).mean(),
            guard.delay,
            actuation.lag,
            guard.u,
            guard.state.rows,
            np.zeros(guard.u.shape[2]),
            reader.phases,
            reader.rates.used,
            guard.faults,
            self.changes,
            self.distances,
            self.efforts,
            np.zeros(count, np.float32),
            *np.zeros((2, count), np.uint32),
            *sums,
        )
        struct, shaper = struct_of(aim), Shaper(guard, reader.model.period)
        self.tally, self._parts = bound(_tally, struct), [bound(_steer, struct)]
        if fastest:
            self._parts.append(bound(_rush_far_ones, struct))
        if shaper.needed:
            self._parts.append(shaper.shape)
        self.drive = self._parts[0] if len(self._parts) == 1 else self._drive_in_parts

    def _drive_in_parts(self) -> None:
        for part in self._parts:
            part()
