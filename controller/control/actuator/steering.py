"""From a wanted change of speed, or of amplitude, to the rows of stimulus that make it."""

import math

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, inner, subroutine
from controller.control.actuator.directions import ENTRIES_A_RADIAN, TABLE_SIZE
from controller.control.actuator.projection import Projection
from controller.control.actuator.shaping import Shaper
from controller.control.guard.guard import Guard
from controller.control.read.reader import Reader
from controller.structs import Struct, bound

RIDGE = 0.01  # of ⟨Z²⟩: oscillators whose Z differ by less are not worth pushing apart or together


class Steering(Struct):
    """u = change · table(θ), with θ carried to the middle of each row's own time.

    The law sets `changes` [oscillators]. With `fastest` it also sets `distances`, in radians,
    for those that are to be moved at the limit, or at the share of it in `efforts`.

    `tally` adds what the guard let through to `sums`, which are Σ u·direction and Σ |direction|².
    Over any stretch, their ratio is the change that the stimulus made, by the model. A stimulus
    that is `smooth` in the phase need be tallied only a few times a cycle.
    """

    def __init__(
        self, projection: Projection, reader: Reader, guard: Guard, of_phases: bool, fastest: bool
    ):
        count, actuation, actuator = len(reader.phases), projection.actuation, guard.actuator
        self.projection, self.tables, self.at_limit = (
            projection,
            projection.tables,
            projection.at_limit,
        )
        self.directions, self.sensitivity = actuation.table, actuation.sensitivity
        self.sign, self.limit, self.row_time = actuator.sign, guard.limit, float(guard.row_time)
        self.omega, self.delay, self.lag = (
            float(reader.model.omega),
            guard.delay,
            float(actuation.lag),
        )
        self.u, self.rows, self.faults = guard.u, guard.state.rows, guard.faults
        self.phases, self.rates = reader.phases, reader.rates.used
        # Infinite where the oscillators are not to be moved against one another.
        self.ridge = RIDGE * projection.power if of_phases and actuation.drives else math.inf
        self.smooth = not (actuator.on_off or actuator.shared or fastest)
        self.used_rows = 1 if self.smooth else min(guard.hello.block, len(guard.u))  # of a command
        # An input's mean direction², which is exact where all rows are tallied.
        self.even_power = 0.0 if self.smooth else np.square(actuation.table, dtype=float).mean()
        self.sums = reader.rates.sums if of_phases else np.zeros((2, count))
        self.pushes, self.powers = self.sums
        self.changes, self.distances = np.zeros(count), np.zeros(count if fastest else 0)
        self.efforts = np.ones_like(self.distances)
        # Room to work in: each one's eased change, and its way's first and present table entry.
        self.eased, self.wanted = np.zeros(count, np.float32), np.zeros(guard.u.shape[2])
        self.starts, self.entries = np.zeros((2, count), np.uint32)
        self.tally, self._parts = bound(_tally, self), [bound(_steer, self)]
        if fastest:
            self._parts.append(bound(_rush_far_ones, self))
        if actuator.sign or actuator.on_off or actuator.balanced:
            self._parts.append(Shaper(guard, reader.model.period).shape)
        self.drive = self._parts[0] if len(self._parts) == 1 else self._drive_in_parts

    def _drive_in_parts(self) -> None:
        for part in self._parts:
            part()


@subroutine
def _entry_at(phase: float) -> int:
    return int(phase * ENTRIES_A_RADIAN + 0.5) & (TABLE_SIZE - 1)


@inner
def _ahead(steering: Steering, row: int) -> float:
    return steering.omega * (steering.delay[0] + steering.lag + (row + 0.5) * steering.row_time)


@inner
def _eased(change: float, rate: float) -> float:
    """A slowed oscillator is pulled for longer in each cycle, and a neuron then also yields more
    to a current. Both go about as 1/rate, and would make the loop overshoot, so its pull is eased.
    """
    return change * min(rate * rate, 1.0)


@inner
def _steer_each(steering: Steering, inputs: int) -> None:
    u, phases, rates, changes = steering.rows, steering.phases, steering.rates, steering.changes
    table, eased, starts = (
        steering.tables.reshape(steering.tables.size),
        steering.eased,
        steering.starts,
    )
    for i in range(len(phases)):
        eased[i] = _eased(changes[i], rates[i])
        starts[i] = (len(steering.tables) - 1) * TABLE_SIZE if changes[i] < 0 else 0
    entries = steering.entries
    for k in range(len(u)):
        row, ahead = u[k], _ahead(steering, k)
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
def _steer_all(steering: Steering) -> None:
    """One stimulus for all. For the mean change of speed, it is the mean of their own commands.
    The rest is fitted by least squares, since only differences in Z move them apart or together.
    """
    u, phases, rates, faults, changes = (
        steering.u,
        steering.phases,
        steering.rates,
        steering.faults,
        steering.changes,
    )
    common, count = _healthy_mean(changes, faults, 0, len(faults))
    table, curve = steering.tables[-1 if common < 0 else 0], steering.sensitivity
    for row in range(len(u)):
        ahead, variance = _ahead(steering, row), steering.ridge * count
        for c in range(u.shape[2]):
            together = apart = total = squares = 0.0
            for i in range(len(faults)):
                if not faults[i]:
                    entry = _entry_at(phases[i] + ahead * rates[i])
                    z = curve[entry, c] * 1.0
                    together += table[entry, c] * _eased(common, rates[i])
                    apart += z * _eased(changes[i] - common, rates[i])
                    total, squares = total + z, squares + z * z
            u[row, 0, c], steering.wanted[c] = together / max(count, 1), apart
            variance += squares - total * total / max(count, 1)
        for c in range(u.shape[2] if count else 0):
            apart = steering.wanted[c] / variance
            # A one-way stimulus acts for half of the time.
            u[row, 0, c] += apart * (2 * (apart * steering.sign > 0) if steering.sign else 1)


@subroutine
def _rush(steering: Steering, electrode: int, first: int, end: int) -> None:
    """The limit, with the sign of Σ distance · Z, until their mean distance is used up."""
    u, wanted, distances, faults = steering.u, steering.wanted, steering.distances, steering.faults
    common, count = _healthy_mean(distances, faults, first, end)
    left = common
    for row in range(len(u) if count else 0):
        size = effect = 0.0
        for c in range(u.shape[2]):
            wanted[c] = mean = 0.0
            for i in range(first, end):
                if not faults[i]:
                    entry = _entry_at(
                        steering.phases[i]
                        + _ahead(steering, row) * steering.rates[i]
                        + common
                        - left
                    )
                    wanted[c] += (distances[i] - common + left) * steering.at_limit[entry, c]
                    mean += steering.sensitivity[entry, c] / count
            wanted[c] *= wanted[c] * steering.sign >= 0
            size, effect = size + wanted[c] * wanted[c], effect + wanted[c] * mean
        scale = steering.limit * steering.efforts[first] / math.sqrt(size) if size else 0.0
        effect *= scale * steering.row_time
        if effect * left >= left * left:  # it arrives within this row
            scale, effect = scale * left / effect if count == 1 and left else scale, left
        left -= effect
        for c in range(u.shape[2]):
            u[row, electrode, c] = scale * wanted[c]


@compiled
def _steer(steering: Steering) -> None:
    if steering.u.shape[1] < len(steering.phases):
        _steer_all(steering)
    elif steering.u.shape[2] == 1:
        _steer_each(steering, 1)
    else:
        _steer_each(steering, steering.u.shape[2])


@compiled
def _rush_far_ones(steering: Steering) -> None:
    distances, electrodes = steering.distances, steering.u.shape[1]
    reached = len(distances) // electrodes  # by each electrode
    for electrode in range(electrodes):
        first, rushes = electrode * reached, False
        for i in range(first, first + reached):
            rushes |= distances[i] != 0
        if rushes:
            _rush(steering, electrode, first, first + reached)


@compiled
def _tally(steering: Steering) -> None:
    u, table, pushes, powers = steering.u, steering.directions, steering.pushes, steering.powers
    phases, rates, last = steering.phases, steering.rates, steering.u.shape[1] - 1
    for row in range(steering.used_rows):
        ahead = _ahead(steering, row)
        for i in range(len(phases)):
            entry = _entry_at(phases[i] + ahead * rates[i])
            for c in range(u.shape[2]):
                direction = table[entry, c] * 1.0
                pushes[i] += u[row, min(i, last), c] * direction
                powers[i] += steering.even_power or direction * direction
