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

JOLTS_A_PERIOD = 100  # at least; white noise is added in jolts between deterministic steps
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
    ) -> None:
        self._intensity = per_channel(level, cycle) / math.sqrt(cycle.period)
        self._noisy = self._intensity.any()
        self._longest = cycle.period / JOLTS_A_PERIOD
        self._random = random
        super().__init__(system, states, cycle.scale, NOISY_TOLERANCE if self._noisy else tolerance)

    def advance(self, duration: float, push: Array | None = None) -> None:
        if not self._noisy:
            super().advance(duration, push)
            return
        jolts = math.ceil(duration / self._longest)
        for _ in range(jolts):
            super().advance(duration / jolts, push)
            jolt = math.sqrt(duration / jolts) * self._random.normal(size=self.states.shape)
            self.states = self.system.clip(self.states + self._intensity * jolt)
