"""A network that gives the next sample outright, where no field can be integrated to it."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.state.field import Field, bends_along
from trainer.state.samples import Samples

BENDS, PRODUCTS, GATES = 96, 48, 48
# In standard deviations: an amount counts relative to itself down to the first. One that is
# fleeting follows from the others, so that its traces would only mislead, and it has the second.
TRACE, LITTLE = 0.02, 0.2


class StepMap(Field):
    """Bends and products of the channels and of the amounts' logarithms, and gates on those.

    Its velocity is the mean over one sample, so it can only be followed by whole samples.
    """

    inverse: Tensor
    basis: Tensor
    zeros: Tensor  # where each standardized channel is 0 in its own unit
    amounts: Tensor  # whether a channel comes near that, and never passes it
    traces: Tensor
    ends: Tensor  # well beyond the data, where the velocity stops growing
    log_scales: Tensor

    def __init__(self, samples: Samples, rows: Array):
        """`rows` are typical of those that it will be fitted to."""
        chart = samples.chart
        super().__init__(torch.ones(len(chart.scale)))
        inverse, zeros = as_tensor(chart.inverse), as_tensor(-chart.center / chart.scale)
        channels, later, cycle = (
            as_tensor(states) @ inverse
            for states in (samples.states[rows], samples.states[rows + 1], samples.cycle)
        )
        low, high = channels.aminmax(dim=0)
        buffers = {
            "inverse": inverse,
            "basis": as_tensor(chart.basis),
            "zeros": zeros,
            "amounts": (low > zeros - TRACE) & (cycle.amin(dim=0) < zeros + 1),
            "traces": as_tensor(np.where(samples.fleeting, LITTLE, TRACE)),
            "ends": torch.stack([2 * low - high, 2 * high - low]),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)
        logs = self.evened(cycle)
        self.register_buffer("log_scales", torch.stack([logs.mean(0), logs.std(0).clamp(min=0.1)]))
        changes = (later - channels) / torch.maximum(self.units(channels), self.units(later))
        self.speed = 1.5 * changes.abs().mean(dim=0) / samples.step + 1e-3

        inputs = self._inputs(channels)
        first = torch.randn(BENDS + 2 * PRODUCTS, inputs.shape[1]) / math.sqrt(4 * inputs.shape[1])
        first[:BENDS] *= 0.1
        chosen, slopes, shifts = bends_along(inputs[:, :-1], BENDS, sharpness=1.0, narrowest=0.1)
        first[torch.arange(BENDS), chosen] += slopes
        first[:BENDS, -1] = shifts
        width = BENDS + PRODUCTS + inputs.shape[1]
        self.first = nn.Parameter(first)
        self.second = nn.Parameter(0.3 * torch.randn(2 * GATES, width) / width**0.5)
        self.output = nn.Parameter(torch.zeros(2 * len(low), width + GATES))

    def evened(self, channels: Tensor) -> Tensor:
        """With each amount by its logarithm, down to its trace."""
        return torch.where(self.amounts, ((channels - self.zeros) / self.traces).asinh(), channels)

    def units(self, channels: Tensor) -> Tensor:
        """Of each channel's errors: the change that moves it by 1, once it is evened."""
        return torch.where(self.amounts, (channels - self.zeros).hypot(self.traces), 1.0)

    def _inputs(self, channels: Tensor) -> Tensor:
        logs = (self.evened(channels) - self.log_scales[0]) / self.log_scales[1]
        return torch.cat([channels, logs[:, self.amounts], torch.ones_like(channels[:, :1])], dim=1)

    def forward(self, states: Tensor) -> Tensor:
        channels = (states @ self.inverse).clamp(*self.ends)
        inputs = self._inputs(channels)
        bends, left, right = (inputs @ self.first.T).split([BENDS, PRODUCTS, PRODUCTS], dim=1)
        hidden = torch.cat([silu(bends), left * right, inputs], dim=1)
        gates, values = (hidden @ self.second.T).chunk(2, dim=1)
        plain, relative = (torch.cat([hidden, silu(gates) * values], 1) @ self.output.T).chunk(2, 1)
        of_amounts = relative * (channels - self.zeros) + plain * self.traces
        return torch.where(self.amounts, of_amounts, plain) * self.speed @ self.basis

    def change(self, states: Tensor, time: float, steps: int) -> Tensor:
        moved = torch.zeros_like(states)
        for _ in range(steps):
            moved = moved + self(states + moved) * (time / steps)
        return moved
