"""The usual tick of a plant with a few oscillators, in plain floats.

For so few, each NumPy call costs more than all of the arithmetic. This gives what the general
step gives, and hands anything unusual back to it.
"""

import struct
from cmath import rect
from math import atan2, hypot, tau
from typing import Any

import numpy as np

from controller.control.actuation import ENTRIES_A_RADIAN, TABLE_SIZE
from controller.control.clocks import Clocks
from controller.control.networks import AllToAll
from controller.control.plant import Plant
from controller.control.safety import INSIDE
from controller.wire.messages import Command, State

MOST_OSCILLATORS = 12  # beyond this, NumPy is faster
LARGEST_FLOAT32 = 3e38


class FewOscillators:
    """`answer` does only what depends on the new state. `settle` does the rest, afterwards."""

    def __init__(self, plant: Plant, network: AllToAll, clocks: Clocks):
        self._plant, self._network, self._clocks = plant, network, clocks
        self._directions = plant.actuation.table.reshape(-1).data
        self._shape = (plant.oscillators, len(plant.actuation.inputs))
        self._write_u = struct.Struct(f"{self._shape[0] * self._shape[1]}f").pack_into
        self._write_phases = struct.Struct(f"{plant.oscillators}f").pack_into
        self._readings = plant.sensor.reading.data
        limit = plant.safety.limit
        self._largest = LARGEST_FLOAT32 if limit is None else limit * INSIDE
        self._blank = self._blank_command()

    @staticmethod
    def suits(plant: Plant) -> bool:
        return plant.oscillators <= MOST_OSCILLATORS and not plant.safety.has_memory

    def answer(self, state: State, gain: float) -> Command | None:
        """The command for the state that the plant has just read, or None if all is not well."""
        plant = self._plant
        health, clock = plant.health, plant.clock
        if not (health.clear and plant.elapsed >= 0 and clock.continues_to(state.t)):
            return None
        if plant.sensor.history and plant.sensor.filling():
            return None
        phases, total = [], 0j
        readings: Any = self._readings.tolist()
        for y1, y2, squared_distance in readings:
            # A state that is not finite has no finite distance, and 0·y is NaN unless y is finite.
            if not abs(squared_distance) + 0 * (y1 + y2) <= health.squared_usual:
                return None
            phases.append(phase := atan2(y2, y1) % tau)
            total += rect(1, phase)

        others, count = self._network.others(plant.name, state.t - clock.origin)
        count += plant.oscillators
        field = gain * (total + others) / (count - 1) if count > 1 else 0j

        u, inputs = [], self._shape[1]
        for phase in phases:
            speed_change = (field * rect(1, -phase)).imag
            row = int((phase + plant.lead) * ENTRIES_A_RADIAN + 0.5) % TABLE_SIZE
            direction = self._directions[row * inputs : (row + 1) * inputs].tolist()
            size = abs(speed_change) * hypot(*direction)
            if size > self._largest:
                speed_change *= self._largest / size
            for entry in direction:
                u.append(speed_change * entry)

        command, u_buffer, phase_buffer = self._blank
        command.seq = state.seq
        self._write_u(u_buffer, 0, *u)
        self._write_phases(phase_buffer, 0, *phases)
        self._answered = (state, total)
        return command

    def settle(self) -> None:
        """Follows each `answer` that gave a command."""
        plant, (state, total) = self._plant, self._answered
        time = self._clocks.locate(plant.clock, state.t, state.arrival)
        self._network.post_sum(plant.name, total, plant.oscillators, plant.omega, time)
        self._blank = self._blank_command()
        plant.settle()

    def _blank_command(self) -> tuple[Command, memoryview, memoryview]:
        u, phases = np.empty(self._shape, np.float32), np.empty(self._shape[0], np.float32)
        return Command(0, u, phases, self._plant.safety.valid_for), u.data, phases.data
