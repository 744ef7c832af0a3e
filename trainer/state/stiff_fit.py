"""Fit a network to whole steps of the data, where the equations are stiff, mixed or many.

An offset may die out within one sample, and then no sample shows how fast. Only where it leaves the
state matters to Z. So the field is stepped by one Runge–Kutta step of the third order, which wipes
out an offset that decays at 1.6 a sample. The field learns that rate in place of any faster one.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu
from torch.nn.utils import parameters_to_vector

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.optimize import Tick, soap
from trainer.state.field import Field, bends_along
from trainer.state.field_fit import FieldFit
from trainer.state.samples import Samples, nearest

POOL, STEPS, BATCH, RATE = 80_000, 7000, 256, 5e-3
BENDS, PRODUCTS, GATES = 96, 48, 48
FIRST_STEPS = 0.3  # of the pool: they alone show the offsets that die out at once
# In standard deviations: an amount's logarithm is read down to the first, and its errors count
# relative to it down to the second.
TRACE, LITTLE = 0.01, 0.3
SPARSITY = 3e-4  # of the loss, for each unit of weight: a rate depends on few channels
ALONG_Z = 3.0  # errors along Z add up over a cycle, while the others die out
UNSETTLED = (0.88, 0.94)  # of the steps: fields that are nearly as good, for the band


class StiffField(Field):
    """Bends and products of the channels and of the amounts' logarithms, and gates on those."""

    inverse: Tensor
    basis: Tensor
    zeros: Tensor  # where each standardized channel is 0 in its own unit
    amounts: Tensor  # whether a channel comes near that, and never passes it
    traces: Tensor  # one that is fleeting follows from the others, so its traces would only mislead
    ends: Tensor  # well beyond the data, where the field stops growing
    log_scales: Tensor

    def __init__(self, samples: Samples, states: Tensor, changes: Tensor):
        chart = samples.chart
        super().__init__(states.new_ones(len(chart.scale)))
        inverse, zeros = (
            as_tensor(x).to(states) for x in (chart.inverse, -chart.center / chart.scale)
        )
        channels, cycle = states @ inverse, as_tensor(samples.cycle).to(states) @ inverse
        low, high = channels.aminmax(dim=0)
        buffers = {
            "inverse": inverse,
            "basis": as_tensor(chart.basis).to(states),
            "zeros": zeros,
            "amounts": (low > zeros - TRACE) & (cycle.amin(dim=0) < zeros + 1),
            "traces": as_tensor(np.where(samples.fleeting, LITTLE, TRACE)).to(states),
            "ends": torch.stack([2 * low - high, 2 * high - low]),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)
        logs = self._logarithms(cycle)
        self.register_buffer("log_scales", torch.stack([logs.mean(0), logs.std(0).clamp(min=0.1)]))
        self.speed = 1.5 * (changes @ inverse / self.units(channels)).abs().mean(0) / samples.step
        self.speed += 1e-3

        inputs = self._inputs(channels[:5000])
        first = torch.randn(BENDS + 2 * PRODUCTS, inputs.shape[1]) / math.sqrt(4 * inputs.shape[1])
        first[:BENDS] *= 0.1
        chosen, slopes, shifts = bends_along(inputs[:, :-1], BENDS, sharpness=1.0, narrowest=0.1)
        first[torch.arange(BENDS), chosen] += slopes
        first[:BENDS, -1] = shifts
        width = BENDS + PRODUCTS + inputs.shape[1]
        self.first = nn.Parameter(first.to(states))
        self.second = nn.Parameter((0.3 * torch.randn(2 * GATES, width) / width**0.5).to(states))
        self.output = nn.Parameter(states.new_zeros(2 * len(low), width + GATES))

    def _logarithms(self, channels: Tensor) -> Tensor:
        above = channels - self.zeros
        return (above + (above * above + self.traces**2).sqrt()).clamp(min=TRACE / 100).log()

    def _inputs(self, channels: Tensor) -> Tensor:
        logs = (self._logarithms(channels) - self.log_scales[0]) / self.log_scales[1]
        return torch.cat([channels, logs[:, self.amounts], torch.ones_like(channels[:, :1])], dim=1)

    def units(self, channels: Tensor) -> Tensor:
        """In which each channel's changes count: an amount's are relative to it."""
        above = channels - self.zeros
        return torch.where(self.amounts, (above * above + LITTLE**2).sqrt(), 1.0)

    def forward(self, states: Tensor) -> Tensor:
        channels = (states @ self.inverse).clamp(*self.ends)
        inputs = self._inputs(channels)
        bends, left, right = (inputs @ self.first.T).split([BENDS, PRODUCTS, PRODUCTS], dim=1)
        hidden = torch.cat([silu(bends), left * right, inputs], dim=1)
        gates, values = (hidden @ self.second.T).chunk(2, dim=1)
        relative, plain = (torch.cat([hidden, silu(gates) * values], 1) @ self.output.T).chunk(2, 1)
        return (relative * self.units(channels) + plain) * self.speed @ self.basis

    def step(self, states: Tensor, time: float) -> Tensor:
        """How far `states` move, by Ralston's method."""
        first = time * self(states)
        second = time * self(states + first / 2)
        third = time * self(states + 0.75 * second)
        return (2 * first + 3 * second + 4 * third) / 9


def _size(misses: Tensor) -> Tensor:
    """Squares for ordinary errors, and sizes for large ones."""
    usual = misses.detach()[:64].abs().median(dim=0).values
    return (misses * misses + 4 * usual * usual + 1e-14).sqrt().mean()


class StiffFit(FieldFit):
    """Its samples' chart must take no logarithms, so that sums of amounts stay linear."""

    field: StiffField
    stiffest_step = 2.0
    draws_factor = 4.0

    def __init__(self, samples: Samples, random: np.random.Generator, device: torch.device):
        starts = samples.starts[~samples.held_out[samples.starts] & ~samples.ends[samples.starts]]
        firsts = random.choice(starts, min(int(FIRST_STEPS * POOL), 100 * len(starts)))
        rows = random.permutation(np.r_[firsts, samples.draw(POOL - len(firsts), random)])
        super().__init__(samples, random, device, rows)
        self.field = StiffField(samples, self.states, self.changes)
        self._later = torch.from_numpy(np.flatnonzero(~np.isin(rows, np.r_[starts, starts + 1])))
        self._unsettled: list[Tensor] = []

    def _rough_sensitivity(self) -> Tensor:
        """[POOL, coordinates], after each step. Along a run of the data, so it needs no cycle."""
        samples = self.samples
        first = samples.starts[samples.ahead[samples.starts].argmax()]
        last = first + samples.ahead[first]
        run = samples.states[max(last - samples.per_period, first) : last]
        maps = self.field.transitions(as_tensor(run, self.device), samples.step, 2)[1].cpu().numpy()
        covector, rows = np.ones(samples.channels), []
        for step in np.tile(maps[::-1], (4, 1, 1)):
            covector = covector @ step
            rows.append(covector := covector / (np.linalg.norm(covector) + 1e-300))
        nodes = nearest((self.states + self.changes).cpu().numpy(), run)[0]
        return as_tensor(np.array(rows[::-1])[nodes], self.device).nan_to_num()

    def warm_up(self, tick: Tick) -> None:
        field, time = self.field, self.samples.step
        units = field.units((self.states + self.changes) @ field.inverse)
        # A step over a whole spike says little about any one state, and must not rule the fit.
        longest = (self.changes @ field.inverse).abs().amax(dim=1, keepdim=True)
        weights = 1 / (units * field.speed * time * longest.clamp(min=1))
        along = torch.zeros_like(units)

        def loss(step: int) -> Tensor:
            if step in (STEPS // 3, 2 * STEPS // 3):
                along[:] = self._rough_sensitivity() @ field.basis.T * units * field.speed
                along.div_(along.square().mean().sqrt() * along.shape[1] + 1e-30)
            if step in [round(share * STEPS) for share in UNSETTLED]:
                self._unsettled.append(parameters_to_vector(field.parameters()).detach())
            rows = torch.randint(POOL, (BATCH,))
            # Now and then in two halves, so that the field is right and not only its long step.
            if step > STEPS // 3 and step % 3 == 0:
                rows = self._later[torch.randint(len(self._later), (BATCH,))]
                moved = field.step(self.states[rows], time / 2)
                moved = moved + field.step(self.states[rows] + moved, time / 2)
            else:
                moved = field.step(self.states[rows], time)
            misses = moved - self.changes[rows]
            misses = misses @ field.inverse * weights[rows]
            total = _size(misses) + ALONG_Z * _size((misses * along[rows]).sum(dim=1, keepdim=True))
            spent = sum(
                each.abs().sum() for each in (field.first[:, :-1], field.second, field.output)
            )
            return total + SPARSITY * total.detach() * spent

        soap(field.parameters(), loss, STEPS, RATE, tick)
        self.choose_substeps()

    def settle(self, tick: Tick) -> None:
        """The warm-up is the whole fit."""

    def parameter_draws(self, count: int) -> Array:
        best = parameters_to_vector(self.field.parameters()).detach()
        return (torch.stack(self._unsettled) - best).cpu().double().numpy()
