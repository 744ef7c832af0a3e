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


class NoisyIntegrator(Integrator):
    """Adds white noise, which alone would spread a channel by `level` in one period."""

    def __init__(
        self,
        system: System,
        states: Array,
        cycle: Cycle,
        level: Level,
        random: np.random.Generator,
        tolerance: float,
        paces: float | Array = 1.0,
        coupling: float | Array = 0.0,
    ) -> None:
        self._intensity = per_channel(level, cycle) / math.sqrt(cycle.period)
        self._noisy = self._intensity.any()
        self._in_parts = self._noisy or np.any(coupling)
        self._longest = cycle.period / INCREMENTS_A_PERIOD
        self._random = random
        tolerance = NOISY_TOLERANCE if self._noisy else tolerance
        super().__init__(system, states, cycle.scale, tolerance, paces, coupling)

    def _noise(self, dt: float, ticks: int) -> Array:
        if not (self._in_parts and dt):
            return super()._noise(dt, ticks)
        parts = math.ceil(dt / self._longest)
        normal = self._random.normal(size=(ticks, parts, *self.states.shape))
        return self._intensity * (math.sqrt(dt / parts) * normal)
