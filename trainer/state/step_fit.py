"""Fit a narrow field to single steps of the data. This is all that noise-free data needs."""

import copy
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from controller.arrays import Array
from controller.outliers import soft_weights
from trainer.autoencoder import as_tensor
from trainer.optimize import (
    FIRST_DAMPING,
    Linearization,
    Tick,
    adam,
    damped_factor,
    levenberg_marquardt,
    parameter_jacobian,
)
from trainer.state.field import NarrowField, typical_speed
from trainer.state.field_fit import ALONG_Z, FieldFit, longest_moves
from trainer.state.orbit import LearnedOrbit, NoCycle
from trainer.state.samples import Samples, nearest

POOL = 40_000  # steps of the data to draw each batch from
EVENNESS = 0.8  # nearly even over the state space, with a lean towards the cycle
WARM_STEPS, WARM_BATCH, WARM_RATE = 1500, 384, 2e-2
ROWS_A_PARAMETER = 7  # fewer, and each step overfits its batch
STEPS_A_BATCH = 5
NEAR = 0.1  # standard deviations; beyond this an error counts for less, as Z lives on the cycle
WORK = (
    1.5e10  # counted in arithmetic and not in seconds, so that a seed always gives the same model
)
SETTLED = 0.004  # the change in Z, over CHECKED_BATCHES, at which the fit stops
CHECKED_BATCHES = 2
LAST_DAMPING = 1e-5  # about that of the fit's own last steps
STEP_COST = 400  # one Runge–Kutta step of a row costs as much as this many columns of JᵀJ


class StepFit(FieldFit):
    field: NarrowField

    def __init__(self, samples: Samples, random: np.random.Generator, device: torch.device):
        rows = samples.draw(POOL, random, evenness=EVENNESS)
        super().__init__(samples, random, device, rows)
        self.resolved = 1 / longest_moves(self.changes)
        speed = typical_speed(self.changes * self.resolved, samples.step)
        self.field = NarrowField(self.states[:5000], speed).to(device)
        distances = nearest(samples.states[rows], samples.cycle)[1]
        self.weights = as_tensor(1 / (1 + distances / NEAR), device) * self.resolved[:, 0]
        self.damping = FIRST_DAMPING
        self.last: Linearization | None = None

    def warm_up(self, tick: Tick) -> None:
        """Regress each step's slope on its midpoint, which needs no integration. Then refine."""
        middles = self.states + self.changes / 2
        slopes = self.changes / self.samples.step / self.field.speed

        def loss() -> Tensor:
            rows = torch.randint(POOL, (WARM_BATCH,))
            found = self.field(middles[rows]) / self.field.speed
            misses = smooth_l1_loss(found, slopes[rows], reduction="none", beta=0.02)
            return (misses * self.resolved[rows] ** 2).mean()

        adam(self.field.parameters(), loss, WARM_STEPS, WARM_RATE, lambda done: tick(0.6 * done))
        # The refined field begins to learn that noise decays, so a filter starts from this one.
        self.regressed = copy.deepcopy(self.field.state_dict())
        self.refine(1, tick, along_phase=False)

    @torch.no_grad()
    def _batch(self, orbit: LearnedOrbit | None) -> tuple[Tensor, Tensor]:
        """Rows of the pool, and the direction in which each one's error counts.

        Half are drawn where the error is largest. The rest are read along Z, once there is one.
        """
        half, channels = ROWS_A_PARAMETER * self.field.size // 2, self.samples.channels
        misses = ((self.change(self.states) - self.changes) * self.weights[:, None]).abs()
        # Capped, so that kicks and artefacts, which no field can follow, do not take the batch.
        misses = torch.where(misses < 100 * misses.nanmedian(), misses, 0).flatten().cpu()
        worst = torch.multinomial(misses + misses.mean() / 2 + 1e-12, half, replacement=True)
        picks = torch.cat([torch.randint(POOL * channels, (half,)), worst]).to(self.device)
        rows, directions = picks // channels, torch.eye(channels).to(self.states)[picks % channels]
        if orbit is not None:
            sensitivity = orbit.sensitivity / np.sqrt(np.sum(orbit.sensitivity**2, axis=1).mean())
            nodes = nearest(self.states[rows[:half]].cpu().numpy(), orbit.states)[0]
            directions[:half] = ALONG_Z * as_tensor(sensitivity[nodes], self.device)
        return rows, directions * self.weights[rows, None]

    def _linearize(self, rows: Tensor, directions: Tensor) -> Linearization:
        states, changes = self.states[rows], self.changes[rows]
        with torch.no_grad():
            misses = self.change(states) - changes
        finite = misses.abs().amax(dim=1) < 1e2
        states, changes, directions = states[finite], changes[finite], directions[finite]
        errors = (misses[finite] * directions).sum(dim=1).abs()
        size = errors / (4 * errors.median() + 1e-9)
        # Squares for ordinary errors, sizes for large ones, and no pull at all from wild ones.
        robust = soft_weights(size, 1, 0.25) * soft_weights(size, 100, 0.5)

        def residuals() -> Tensor:
            return ((self.change(states) - changes) * directions).sum(dim=1) * robust

        self.last = Linearization(parameter_jacobian(self.field, residuals), residuals)
        return self.last

    def refine(self, batches: int, tick: Tick, along_phase: bool = True) -> None:
        orbit = None
        for batch in range(batches):
            self.choose_substeps()
            if along_phase and (orbit is None or batch % 3 == 0):
                with suppress(NoCycle):
                    orbit = self.orbit()
            linearize = partial(self._linearize, *self._batch(orbit))
            self.damping = levenberg_marquardt(self.field, linearize, STEPS_A_BATCH, self.damping)
            tick((batch + 1) / batches)

    def settle(self, tick: Tick) -> None:
        """Refine by the batches that `WORK` affords, and by as many again if Z still moves."""
        size = self.field.size
        batches = int(np.clip(WORK / (size**2 * (size + STEP_COST * self.substeps)), 3, 8))
        self.refine(batches - CHECKED_BATCHES, lambda done: tick(0.7 * done))
        before = self._sensitivity()
        for extra in range(0, batches + 1, CHECKED_BATCHES):
            earlier = copy.deepcopy(self.field.state_dict()), self.substeps, self.last
            self.refine(CHECKED_BATCHES, lambda _: None)
            tick(0.7 + 0.3 * extra / batches)
            after = self._sensitivity()
            if np.isnan(after).any() and not np.isnan(before).any():
                # A bursting cycle is fragile: keep the last field that had one.
                weights, self.substeps, self.last = earlier
                self.field.load_state_dict(weights)
                return
            if np.linalg.norm(after - before) < SETTLED * np.linalg.norm(after):
                return
            before = after

    def parameter_draws(self, count: int) -> Array:
        assert self.last is not None
        jacobian = self.last.jacobian.cpu().numpy()
        with torch.no_grad():
            residuals = self.last.residuals().cpu().numpy()
        signs = self.random.choice(np.array([-1, 1], np.float32), (count, len(residuals)))
        curvature = np.zeros((self.field.size, self.field.size))
        for block in np.array_split(jacobian, len(jacobian) // 8192 + 1):
            wide = block.astype(float)
            curvature += wide.T @ wide
        factor = damped_factor(curvature, LAST_DAMPING)
        return scipy.linalg.cho_solve(factor, ((signs * residuals) @ jacobian).T).T

    def _sensitivity(self) -> Array:
        """NaN while there is no cycle."""
        try:
            return self.orbit().sensitivity
        except NoCycle:
            return np.array(np.nan)
