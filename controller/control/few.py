"""The usual tick of a plant with a few oscillators, in plain floats.

For so few, each NumPy call costs more than all of the arithmetic. This gives what the general
step gives, and hands anything unusual back to it.
"""

import math

import numpy as np

from controller.control.actuation import ENTRIES_A_RADIAN, TABLE_SIZE
from controller.control.clocks import Clocks
from controller.control.networks import AllToAll
from controller.control.plant import Plant
from controller.control.safety import INSIDE
from controller.wire.messages import Command, State

MOST_OSCILLATORS = 12  # beyond this, NumPy is faster
LARGEST_FLOAT32 = 3e38


def can_serve(plant: Plant) -> bool:
    return plant.oscillators <= MOST_OSCILLATORS and not plant.safety.has_memory


def answer_few(
    plant: Plant, state: State, network: AllToAll, clocks: Clocks, gain: float
) -> Command | None:
    """The command for the state that `plant` has just read, or None if all is not well."""
    sensor, health = plant.sensor, plant.health
    if not health.clear or plant.elapsed < 0 or (sensor.history and sensor.filling()):
        return None
    phases, units, total = [], [], 0j
    for (y1, y2, squared_distance), sample in zip(
        sensor.reading.tolist(), sensor.sample.tolist(), strict=True
    ):
        if not (squared_distance <= health.squared_limit and math.isfinite(sum(sample, y1 + y2))):
            return None
        phase = math.atan2(y2, y1) % math.tau
        unit = complex(math.cos(phase), math.sin(phase))
        phases.append(phase)
        units.append(unit)
        total += unit

    time = clocks.locate(plant.clock, state.t, state.arrival)
    network.post_sum(plant.name, total, len(phases), plant.omega, time)
    field = gain * network.field(time)

    directions, limit, u = plant.actuation.rows, plant.safety.limit, []
    for phase, unit in zip(phases, units, strict=True):
        speed_change = (field / unit).imag
        direction = directions[round((phase + plant.lead) * ENTRIES_A_RADIAN) % TABLE_SIZE]
        size = abs(speed_change) * math.hypot(*direction)
        if not size < LARGEST_FLOAT32:
            return None
        if limit is not None and size > limit * INSIDE:
            speed_change *= limit * INSIDE / size
        u.append([speed_change * entry for entry in direction])
    return Command(
        state.seq, np.array(u, np.float32), np.array(phases, np.float32), plant.safety.valid_for
    )
