"""Recordings of neurons that are reset, and their truth, in the form of the other cases."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Array
from phasesync.evaluation.comparison import SEED
from plant_sim.reset_systems import (
    ResetCycle,
    ResetSystem,
    adaptive_exponential,
    adaptive_leaky,
    izhikevich,
)
from trainer.recording import Recording

SPREAD = 0.5  # of the starts, in standard deviations
PERIODS = 3
OFF_CYCLE_STATES = 300


@dataclass(frozen=True)
class ResetCase:
    system: ResetSystem
    trajectories: int = 500
    samples_per_period: float = 203.7
    noise: float = 0.0  # of measurement, in standard deviations

    @cached_property
    def cycle(self) -> ResetCycle:
        return ResetCycle(self.system)

    @property
    def period(self) -> float:
        return self.cycle.period

    @property
    def scale(self) -> Array:
        return self.cycle.scale

    @property
    def projection(self) -> Array:
        return np.eye(len(self.system.channels))

    def recording(self) -> Recording:
        random, dt = np.random.default_rng(0), self.period / self.samples_per_period
        phases = np.linspace(0, math.tau, self.trajectories, endpoint=False)
        starts = self.cycle.perturbed(phases, SPREAD, random)
        x = self.cycle.record(starts, dt, math.ceil(PERIODS * self.samples_per_period))
        x += self.noise * self.scale * random.normal(size=x.shape)
        return Recording(list(x.astype(np.float32)), dt, self.system.channels)

    def states(self, phases: Array) -> Array:
        return self.cycle.states(phases)

    def sensitivity(self, phases: Array) -> Array:
        return self.cycle.sensitivity(phases)

    def scored(self, phases: Array) -> Array:
        return self.cycle.scored(phases)

    def off_cycle(self) -> tuple[Array, Array]:
        random = np.random.default_rng(SEED)
        starts = self.cycle.perturbed(random.uniform(0, math.tau, OFF_CYCLE_STATES), SPREAD, random)
        return starts, self.cycle.phase(starts)


RESET_CASES = {
    "izhikevich": ResetCase(izhikevich()),
    "adaptive-exponential": ResetCase(adaptive_exponential()),
    "adaptive-leaky": ResetCase(adaptive_leaky()),
    "fast spiking at 40 samples a period": ResetCase(izhikevich(a=0.1, d=2), samples_per_period=40),
    "noisy izhikevich": ResetCase(izhikevich(), noise=0.01),
}
