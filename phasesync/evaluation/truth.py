"""What models of one system are scored against. It is slow to find, so it is found once."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from controller.arrays import Array
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.system import System

OFF_CYCLE_STATES = 1000  # the median of this many errors is good to about 4%
SPREAD = 0.5  # in standard deviations of the cycle, as in the paper's training data
SEED = 2403_06992  # far from the small seeds that training data is made with


@dataclass(frozen=True)
class Truth:
    cycle: Cycle
    states: Array  # [n, channels]: fresh states off the cycle, all of which return to it
    phases: Array  # [n]: their asymptotic phases


@lru_cache(maxsize=32)
def find_truth(system: System) -> Truth:
    cycle = find_cycle(system)
    random = np.random.default_rng(SEED)
    states = cycle.perturbed(random.uniform(0, math.tau, OFF_CYCLE_STATES), SPREAD, random)
    phases = cycle.phase(states)
    returned = np.isfinite(phases)
    return Truth(cycle, states[returned], phases[returned])
