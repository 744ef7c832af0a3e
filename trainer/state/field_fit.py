"""What the fits of a narrow field, a wide field and a map share."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.state.field import BLOCK, VectorField
from trainer.state.field_orbit import find_orbit
from trainer.state.orbit import LearnedOrbit
from trainer.state.samples import Samples

MAX_SUBSTEPS = 16
STEPS_A_PERIOD = 80  # of a rollout, at least
ALONG_Z = 3.0  # the weight of errors along Z, which add up over a cycle while the others die out


def longest_moves(changes: Tensor) -> Tensor:
    """[n, 1], at least 1. A step over a whole spike says little, and is weighed down by this."""
    return changes.abs().amax(dim=1, keepdim=True).clamp(min=1)


class FieldFit(ABC):
    """A field, and the pool of steps that it is fitted to."""

    field: VectorField
    # A multiple of the draws' deviation which, with the error shown, holds 95% of the true errors
    # on known oscillators. Without noise they are the field's own, and add up along a trajectory.
    draws_factor = 5.0
    stiffest_step = 1.0  # in the field's fastest time constants

    def __init__(
        self, samples: Samples, random: np.random.Generator, device: torch.device, rows: Array
    ):
        self.samples, self.random, self.device = samples, random, device
        self.states = as_tensor(samples.states[rows], device)
        self.changes = as_tensor(samples.states[rows + 1], device) - self.states
        self.substeps = 1  # of Runge–Kutta, from one sample to the next
        self.stable_step = samples.step
        self.kicks = 0  # that were cut out of the samples
        # Standard deviations in each coordinate, a sample; zero for noise-free data.
        self.measurement_noise, self.dynamic_noise = np.zeros((2, samples.channels))
        self._orbits: dict[tuple[bytes, int], LearnedOrbit] = {}

    @abstractmethod
    def parameter_draws(self, count: int) -> Array:
        """[count, parameters]: how the parameters move when the errors are resampled."""

    @property
    def longest_step(self) -> float:
        return self.samples.step / self.substeps

    def rollout_step(self) -> float:
        return self.longest_step

    def choose_substeps(self) -> None:
        rates = torch.linalg.eigvals(self.field.slopes(self.states[:1000])).abs().amax(dim=1)
        self.stable_step = self.stiffest_step / max(float(rates.quantile(0.99)), 1.0)
        self.substeps = min(math.ceil(self.samples.step / self.stable_step), MAX_SUBSTEPS)

    def change(self, states: Tensor) -> Tensor:
        """How far the field moves `states` by the next sample."""
        return self.field.change(states, self.samples.step, self.substeps)

    @torch.no_grad()
    def errors_at(self, rows: Array) -> Array:
        """[rows, channels]: how far the field misses the sample after each of these."""
        states, later = (as_tensor(self.samples.states[at], self.device) for at in (rows, rows + 1))
        errors = torch.cat([self.change(block) for block in states.split(BLOCK)]) - (later - states)
        return errors.nan_to_num(1e3).clamp(-1e3, 1e3).cpu().numpy()

    def legs(self, times: Array) -> tuple[Array, Array]:
        """How to follow the field near each of `times`: those reached, and the steps between."""
        step = min(self.rollout_step(), math.tau / STEPS_A_PERIOD)
        return times, np.ceil(np.diff(times) / step).astype(int)

    def _find_orbit(self) -> LearnedOrbit:
        return find_orbit(self.field, self.samples, self.longest_step)

    def orbit(self) -> LearnedOrbit:
        """Kept while the field stays as it is. With a reset, it depends on the samples too."""
        parts = self.field.state_dict().values()
        key = b"".join(part.cpu().numpy().tobytes() for part in parts), self.substeps
        if key not in self._orbits or len(self.samples.jumps):
            self._orbits = {key: self._find_orbit()}
        return self._orbits[key]
