"""Noise in the dynamics, and the sizes of noise and stimuli."""

import math
from collections.abc import Mapping

import numpy as np

from controller.arrays import Array
from plant_sim.cycle import Cycle
from plant_sim.integrator import Integrator
from plant_sim.system import System

# A number: that many standard deviations of the cycle, on every channel.
# A mapping: on the named channels only, in their own units.
Level = float | Mapping[str, float]

INCREMENTS_A_PERIOD = 100  # at least; noise and coupling act between deterministic steps
NOISY_TOLERANCE = 1e-6  # steps need be no more exact than this where noise is added to them


def per_channel(level: Level, cycle: Cycle) -> Array:
    """[channels], in each channel's own units."""
    if not isinstance(level, Mapping):
        return level * cycle.scale
    sizes = np.zeros_like(cycle.scale)
    sizes[cycle.system.columns(level)] = list(level.values())
    return sizes


def noisy_integrator(
    system: System,
    states: Array,
    cycle: Cycle,
    level: Level,
    random: np.random.Generator,
    tolerance: float,
    paces: float | Array = 1.0,
    coupling: float | Array = 0.0,
) -> Integrator:
    """With white noise, which alone would spread a channel by `level` in one period."""
    intensity = per_channel(level, cycle) / math.sqrt(cycle.period)
    free = system.free_directions(cycle.scale) * cycle.scale / cycle.scale[:, None]

    def noise(dt: float, ticks: int) -> Array:
        parts = math.ceil(dt / (cycle.period / INCREMENTS_A_PERIOD))
        normal = random.normal(size=(ticks, parts, len(states), len(intensity)))
        increments = intensity * (math.sqrt(dt / max(parts, 1)) * normal)
        return increments if system.conserved is None else increments @ free

    tolerance = NOISY_TOLERANCE if intensity.any() else tolerance
    flow = Integrator(system, states, cycle.scale, tolerance, paces, coupling)
    if intensity.any() or np.any(coupling):
        flow.noise = noise
    return flow
