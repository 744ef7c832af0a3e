"""Fit a map to whole steps of the data, where the equations are stiff, mixed or many.

An offset may die out within one sample, and then no sample shows how fast. Only where it leaves the
state matters to Z, and a map holds just that.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.optimize import Tick, robust_loss, soap
from trainer.state.chart import MAX_COORDINATES
from trainer.state.field_fit import ALONG_Z, FieldFit, longest_moves
from trainer.state.orbit import LearnedOrbit
from trainer.state.samples import SURVEYED, Samples, nearest
from trainer.state.step_map import Amounts, StepMap, map_orbit

MAX_STEP = 3.0  # standard deviations: a map blurs a spike that moves further in one sample
POOL, STEPS, BATCH = 80_000, 13_000, 256
FIRST_STEPS = 0.3  # of the pool: they alone show the offsets that die out at once
SPARSITY = 3e-4  # of the loss, for each unit of weight: a rate depends on few channels
UNSETTLED = (0.88, 0.94)  # of the steps: maps that are nearly as good, for the band


def suits_a_map(samples: Samples) -> bool:
    """Whether the data may be stiff, and has no reset, no spike within a sample and no medium."""
    # Amounts that all but vanish may be stiff too, though their offsets fall at an even pace.
    stiff = samples.fleeting.any() or samples.chart.logarithmic.any()
    if not stiff or len(samples.jumps) or len(samples.scale) > MAX_COORDINATES:
        return False
    rows = np.flatnonzero((samples.ahead > 0) & (samples.ahead <= samples.per_period))[:SURVEYED]
    moves = np.abs((samples.states[rows + 1] - samples.states[rows]) @ samples.chart.inverse)
    return bool(np.quantile(moves.max(axis=1), 1 - 1 / samples.per_period) <= MAX_STEP)


def _pool(samples: Samples, random: np.random.Generator) -> Array:
    """Rows spread evenly over the states, but for the trials that are flung far beyond the rest."""
    starts = samples.starts[~samples.held_out[samples.starts] & ~samples.ends[samples.starts]]
    firsts = random.choice(starts, min(int(FIRST_STEPS * POOL), 100 * len(starts)))
    rows = np.r_[firsts, samples.draw(POOL - len(firsts), random)]
    channels, cycle = (each @ samples.chart.inverse for each in (samples.states, samples.cycle))
    beyond = np.abs(channels - channels.clip(cycle.min(axis=0), cycle.max(axis=0))).max(axis=1)
    flung = beyond > 2 * np.quantile(np.maximum.reduceat(beyond, samples.starts), 0.8)
    flung[:-1] |= flung[1:]
    evened = Amounts(samples, rows[~flung[rows]])(as_tensor(channels)).numpy()
    near = replace(samples, states=evened, held_out=samples.held_out | flung)
    firsts = firsts[~flung[firsts]]
    return random.permutation(np.r_[firsts, near.draw(POOL - len(firsts), random)])


class MapFit(FieldFit):
    """Its samples' chart must take no logarithms, so that sums of amounts stay linear."""

    field: StepMap
    draws_factor = 8.0  # its draws are late steps of one fit, which share most of their errors

    def __init__(self, samples: Samples, random: np.random.Generator, device: torch.device):
        super().__init__(samples, random, device, rows := _pool(samples, random))
        self.field = StepMap(samples, rows).to(device)
        self._unsettled: list[Tensor] = []

    def _find_orbit(self) -> LearnedOrbit:
        return map_orbit(self.field, self.samples)

    def legs(self, times: Array) -> tuple[Array, Array]:
        steps = np.diff(times / self.samples.step).round().clip(min=1).astype(int)
        return self.samples.step * np.r_[0, np.cumsum(steps)], steps

    def _rough_sensitivity(self) -> Tensor:
        """[POOL, coordinates], after each step. Along a run of the data, so it needs no cycle."""
        samples = self.samples
        first = samples.starts[samples.ahead[samples.starts].argmax()]
        last = first + samples.ahead[first]
        run = samples.states[max(last - samples.per_period, first) : last]
        maps = self.field.transitions(as_tensor(run, self.device), samples.step, 1)[1].cpu().numpy()
        covector, rows = np.ones(samples.channels), []
        for step in np.tile(maps[::-1], (4, 1, 1)):
            covector = covector @ step
            rows.append(covector := covector / (np.linalg.norm(covector) + 1e-300))
        nodes = nearest((self.states + self.changes).cpu().numpy(), run)[0]
        return as_tensor(np.array(rows[::-1])[nodes], self.device).nan_to_num()

    def fit(self, tick: Tick) -> None:
        field, time = self.field, self.samples.step
        units = field.amounts.units((self.states + self.changes) @ field.inverse) * field.speed
        weights = 1 / (units * time * longest_moves(self.changes @ field.inverse))
        along = torch.zeros_like(units)

        def loss(step: int) -> Tensor:
            if step >= 2 * STEPS // 5 and step % (STEPS // 5) == 0:
                along[:] = self._rough_sensitivity() @ field.basis.T * units
                along.div_(along.square().mean().sqrt() * along.shape[1] + 1e-30)
            if step in [round(share * STEPS) for share in UNSETTLED]:
                self._unsettled.append(parameters_to_vector(field.parameters()).detach())
            rows = torch.randint(POOL, (BATCH,))
            misses = time * field(self.states[rows]) - self.changes[rows]
            misses = misses @ field.inverse * weights[rows]
            slips = (misses * along[rows]).sum(dim=1, keepdim=True)
            total = robust_loss(misses) + ALONG_Z * robust_loss(slips)
            sparse = field.layers.first[:, :-1], field.layers.second, field.output
            return total + SPARSITY * total.detach() * sum(each.abs().sum() for each in sparse)

        soap(field.parameters(), loss, STEPS, tick)

    def parameter_draws(self, count: int) -> Array:
        best = parameters_to_vector(self.field.parameters()).detach()
        return (torch.stack(self._unsettled) - best).cpu().double().numpy()
