"""Oscillators whose parameters differ from one to the next."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from controller.errors import PhasesyncError
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.system import Parameters, System


def population(
    system: System,
    count: int,
    values: Mapping[str, Sequence[float]],
    deviations: Mapping[str, float],
    random: np.random.Generator,
) -> System:
    """Set parameters to one value or to `count`, then scatter some by a standard deviation."""
    given: Parameters = {
        name: np.array(each) if len(each) > 1 else each[0] for name, each in values.items()
    }
    system = system.with_parameters(given)
    return system.with_parameters(
        {
            name: system.parameters.get(name, 0) + deviation * random.normal(size=count)
            for name, deviation in deviations.items()
        }
    )


def typical_cycle(cells: System, nominal: Cycle) -> Cycle:
    """The cycle at the cells' mean parameters. Cells that have none start on the nominal one."""
    means = {
        name: value.mean() if isinstance(value, np.ndarray) else value
        for name, value in cells.parameters.items()
    }
    if means != nominal.system.parameters:
        with suppress(PhasesyncError):
            return find_cycle(cells.with_parameters(means))
    return nominal
