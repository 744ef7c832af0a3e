"""Fit the field to single steps of the data. This is all that noise-free data needs."""

import math
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.optimize import FIRST_DAMPING, Linearization, Tick, adam, levenberg_marquardt
from trainer.state.field import Activations, Field
from trainer.state.orbit import NoCycle, Orbit, find_orbit
from trainer.state.samples import Samples, nearest

POOL = 40_000  # steps of the data to draw each batch from
EVENNESS = 0.8  # nearly even over the state space, with a lean towards the cycle
WARM_STEPS, WARM_BATCH, WARM_RATE = 1500, 384, 2e-2
ROWS_A_PARAMETER = 7  # fewer, and each step overfits its batch
STEPS_A_BATCH = 5
NEAR = 0.1  # standard deviations; beyond this an error counts for less, as Z lives on the cycle
PHASE_EMPHASIS = 3.0  # errors along Z add up over a cycle, while the others die out
LONG_STEP = 1.0  # standard deviations
MOST_SUBSTEPS = 16
WORK = 1.5e10
SETTLED = 0.004  # the change in Z, over CHECKED_BATCHES, at which the fit stops
CHECKED_BATCHES = 2
STEP_COST = 400  # one Runge–Kutta step of a row costs as much as this many columns of JᵀJ


def _widths(channels: int) -> tuple[int, int]:
    """A step's cost goes with the cube of the parameters, so they are kept under 2,000 or so."""
    if channels <= 8:
        return max(20, 6 * min(channels, 5)), 16 if channels == 2 else 24
    return max(8, 280 // channels), 8


class StepFit:
    """The field, the pool of steps that it is fitted to, and the state of that fit."""

    def __init__(self, samples: Samples, random: np.random.Generator, device: torch.device):
        self.samples, self.random, self.device = samples, random, device
        rows = samples.draw(POOL, random, evenness=EVENNESS)
        self.states = as_tensor(samples.states[rows], device)
        self.changes = as_tensor(samples.states[rows + 1], device) - self.states
        # A step over a whole spike says little about any one state, and must not rule the fit.
        self.resolved = 1 / (self.changes.abs().amax(dim=1, keepdim=True) / LONG_STEP).clamp(min=1)
        moves = (self.changes * self.resolved).abs()
        speed = 1.5 * moves.mean(dim=0).cpu().numpy() / samples.step + 1e-3
        self.field = Field(self.states[:5000], speed, *_widths(samples.channels)).to(device)
        distances = nearest(samples.states[rows], samples.cycle)[1]
        self.weights = as_tensor(1 / (1 + distances / NEAR), device) * self.resolved[:, 0]
        self.substeps = 1  # of Runge–Kutta, from one sample to the next
        self.damping = FIRST_DAMPING
        self.last: Linearization | None = None

    @property
    def longest_step(self) -> float:
        return self.samples.step / self.substeps

    @property
    def affordable_batches(self) -> int:
        """Counted in arithmetic and not in seconds, so that a seed always gives the same model."""
        size = self.field.size
        return int(np.clip(WORK / (size**2 * (size + STEP_COST * self.substeps)), 3, 8))

    def warm_up(self, tick: Tick) -> None:
        """Regress each step's slope on its midpoint, which needs no integration."""
        middles = self.states + self.changes / 2
        slopes = self.changes / self.samples.step / self.field.speed

        def loss() -> Tensor:
            rows = torch.randint(POOL, (WARM_BATCH,))
            found = self.field(middles[rows]) / self.field.speed
            misses = smooth_l1_loss(found, slopes[rows], reduction="none", beta=0.02)
            return (misses * self.resolved[rows] ** 2).mean()

        adam(self.field.parameters(), loss, WARM_STEPS, WARM_RATE, tick)
        self.choose_substeps()

    def choose_substeps(self) -> None:
        """Take steps no longer than the field's fastest time constant."""
        rates = torch.linalg.eigvals(self.field.slopes(self.states[:1000])).abs().amax(dim=1)
        needed = math.ceil(float(rates.quantile(0.99)) * self.samples.step)
        self.substeps = min(max(needed, 1), MOST_SUBSTEPS)

    def change(self, states: Tensor, activations: Activations | None = None) -> Tensor:
        """How far the field moves `states` by the next sample."""
        return self.field.change(states, self.samples.step, self.substeps, activations)

    @torch.no_grad()
    def errors_at(self, rows: Array) -> Array:
        """[rows, channels]: how far the field misses the sample after each of these."""
        states, later = (as_tensor(self.samples.states[at], self.device) for at in (rows, rows + 1))
        errors = torch.cat([self.change(block) for block in states.split(8192)]) - (later - states)
        return errors.nan_to_num(1e3, 1e3, 1e3).cpu().numpy()

    def orbit(self) -> Orbit:
        return find_orbit(self.field, self.samples, self.longest_step)

    @torch.no_grad()
    def _batch(self, orbit: Orbit | None) -> tuple[Tensor, Tensor]:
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
            directions[:half] = PHASE_EMPHASIS * as_tensor(sensitivity[nodes], self.device)
        return rows, directions * self.weights[rows, None]

    def _linearize(self, rows: Tensor, directions: Tensor) -> Linearization:
        states, changes = self.states[rows], self.changes[rows]
        with torch.no_grad():
            finite = (self.change(states) - changes).abs().amax(dim=1) < 1e2
        states, changes, directions = states[finite], changes[finite], directions[finite]
        activations: Activations = []
        errors = ((self.change(states, activations) - changes) * directions).sum(dim=1)
        size = errors.detach().abs() / (4 * errors.detach().abs().median() + 1e-9)
        # Squares for ordinary errors, sizes for large ones, and no pull at all from wild ones.
        robust = (1 + size**2) ** -0.25 * (1 + (size / 100) ** 2) ** -0.5
        self.last = Linearization(
            self.field.parameter_jacobian(activations, errors * robust),
            lambda: ((self.change(states) - changes) * directions).sum(dim=1) * robust,
        )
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
        """Refine by the affordable batches, then by as many again if Z is still moving."""
        batches = self.affordable_batches
        self.refine(batches - CHECKED_BATCHES, lambda done: tick(0.7 * done))
        before = self._sensitivity()
        for extra in range(0, batches + 1, CHECKED_BATCHES):
            self.refine(CHECKED_BATCHES, lambda _: None)
            tick(0.7 + 0.3 * extra / batches)
            after = self._sensitivity()
            if np.linalg.norm(after - before) < SETTLED * np.linalg.norm(after):
                return
            before = after

    def _sensitivity(self) -> Array:
        """NaN while there is no cycle."""
        try:
            return self.orbit().sensitivity
        except NoCycle:
            return np.array(np.nan)
