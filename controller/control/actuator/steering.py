"""From a wanted change of speed, or of amplitude, to the rows of stimulus that make it."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine
from controller.control.actuator.directions import ENTRIES_A_RADIAN, TABLE_SIZE
from controller.control.guard.guard import Guard
from controller.control.read.reader import Reader
from controller.control.structs import bound, struct_of


@dataclass
class Aim:
    """u = change · direction(θ), with θ carried to the middle of each row's own time."""

    directions: Array  # [phases, inputs]
    omega: float
    row_time: float
    delay: Array  # [1]
    u: Array  # [rows, oscillators, inputs]
    # These are [oscillators].
    phases: Array
    rates: Array
    changes: Array
    pushes: Array
    powers: Array


@subroutine
def _entry_at(phase: float) -> int:
    return int(phase * ENTRIES_A_RADIAN + 0.5) & (TABLE_SIZE - 1)


@compiled
def _steer(aim: Aim) -> None:
    """A slowed oscillator is pulled for longer in each cycle, and a neuron then also yields more
    to a current. Both go about as 1/rate, and would make the loop overshoot, so its pull is eased.
    """
    u, table, phases, rates, changes = aim.u, aim.directions, aim.phases, aim.rates, aim.changes
    for row in range(len(u)):
        ahead = aim.omega * (aim.delay[0] + (row + 0.5) * aim.row_time)
        for i in range(len(phases)):
            entry = _entry_at(phases[i] + ahead * rates[i])
            change = changes[i] * min(rates[i] * rates[i], 1.0)
            for c in range(u.shape[2]):
                u[row, i, c] = table[entry, c] * change


@compiled
def _tally(aim: Aim) -> None:
    u, table, pushes, powers = aim.u, aim.directions, aim.pushes, aim.powers
    phases, rates, ahead = aim.phases, aim.rates, aim.omega * (aim.delay[0] + aim.row_time / 2)
    for i in range(len(phases)):
        entry = _entry_at(phases[i] + ahead * rates[i])
        for c in range(u.shape[2]):
            direction = table[entry, c] * 1.0
            pushes[i] += u[0, i, c] * direction
            powers[i] += direction * direction


class Steering:
    """The law sets `changes` [oscillators].

    `tally` adds what the guard let through to `sums`, which are Σ u·direction and Σ |direction|².
    Over any stretch, their ratio is the change that the stimulus made, by the model.
    """

    def __init__(self, directions: Array, reader: Reader, guard: Guard, sums: Array):
        self.changes, self.sums = np.zeros(len(reader.phases)), sums
        timing = reader.model.omega, guard.row_time, guard.delay
        aim = Aim(
            directions, *timing, guard.u, reader.phases, reader.rates.used, self.changes, *sums
        )
        struct = struct_of(aim)
        self.drive, self.tally = bound(_steer, struct), bound(_tally, struct)
