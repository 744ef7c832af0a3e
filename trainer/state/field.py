"""A vector field learned from the data, in standardized states and radians of time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from controller.arrays import Array
from trainer.autoencoder import as_tensor

Activations = list[tuple[Tensor, Tensor]]  # the input and output of every layer, each time it ran

LAYERS = 3
BEND_WIDTH = 0.15  # in quantiles of a channel's values, to either side
BEND_SHARPNESS = 1.5


class Field(nn.Module):
    """Two smooth hidden layers. The output sees both, and each channel's first three powers.

    Rates in physics and biology are mostly built from sharp functions of one variable, so each
    first-layer unit starts out on one channel, with its bend where that channel's values lie.
    """

    speed: Tensor

    def __init__(self, states: Tensor, speed: Array, first: int, second: int):
        """`speed` is each channel's typical rate of change; `first` and `second` are widths."""
        super().__init__()
        channels = len(speed)
        self.first = nn.Linear(channels, first)
        self.second = nn.Linear(first, second)
        self.output = nn.Linear(first + second + 3 * channels, channels)
        self.register_buffer("speed", as_tensor(speed))
        with torch.no_grad():
            self.output.weight *= 0.1
            self.first.weight *= 0.05
            for unit in range(first):
                turn, channel = divmod(unit, channels)
                level = (turn + 0.5) / math.ceil(first / channels)
                levels = torch.tensor([level - BEND_WIDTH, level, level + BEND_WIDTH])
                low, bend, high = states[:, channel].cpu().quantile(levels.clamp(0.005, 0.995))
                slope = (-1) ** turn * BEND_SHARPNESS / (high - low).clamp(min=0.03)
                self.first.weight[unit, channel], self.first.bias[unit] = slope, -slope * bend

    @property
    def size(self) -> int:
        return sum(weights.numel() for weights in self.parameters())

    def forward(self, states: Tensor, activations: Activations | None = None) -> Tensor:
        first = self.first(states)
        hidden = silu(first)
        second = self.second(hidden)
        squares = states * states / 3
        features = torch.cat([silu(second), hidden, states, squares, squares * states / 2], dim=1)
        output = self.output(features)
        if activations is not None:
            activations += [(states, first), (hidden, second), (features, output)]
        return output * self.speed

    def change(
        self, states: Tensor, time: float, steps: int, activations: Activations | None = None
    ) -> Tensor:
        """How far `states` move in `time`, by classical Runge–Kutta."""
        step = time / steps
        moved = torch.zeros_like(states)
        for _ in range(steps):
            here = states + moved
            first = self(here, activations)
            second = self(torch.add(here, first, alpha=step / 2), activations)
            third = self(torch.add(here, second, alpha=step / 2), activations)
            fourth = self(torch.add(here, third, alpha=step), activations)
            moved = torch.add(moved, first + 2 * (second + third) + fourth, alpha=step / 6)
        return moved

    def transitions(self, states: Tensor, time: float, steps: int) -> tuple[Tensor, Tensor]:
        """The states `time` later, and their Jacobians [n, channels, channels]."""
        return _with_jacobians(lambda rows: rows + self.change(rows, time, steps), states)

    def parameter_jacobian(self, activations: Activations, values: Tensor) -> Tensor:
        """[n, parameters]: the gradient of each of `values` [n], from their `activations`."""
        slopes = torch.autograd.grad(values.sum(), [output for _, output in activations])
        blocks = []
        for layer in range(LAYERS):
            slope = torch.stack(slopes[layer::LAYERS], dim=2)
            source = torch.stack(
                [source.detach() for source, _ in activations[layer::LAYERS]], dim=1
            )
            blocks += [torch.bmm(slope, source).flatten(1), slope.sum(dim=2)]
        return torch.cat(blocks, dim=1)

    def slopes(self, states: Tensor) -> Tensor:
        """The field's own Jacobians [n, channels, channels]."""
        return _with_jacobians(self, states)[1]


def _with_jacobians(function: Callable[[Tensor], Tensor], states: Tensor) -> tuple[Tensor, Tensor]:
    """One copy of each state for each channel gives every row of every Jacobian in one pass."""
    count, channels = states.shape
    with torch.enable_grad():
        copies = states.detach().repeat_interleave(channels, dim=0).requires_grad_()
        values = function(copies).view(count, channels, channels)
        (jacobians,) = torch.autograd.grad(values.diagonal(dim1=1, dim2=2).sum(), copies)
    return values[:, 0].detach(), jacobians.view(count, channels, channels)
