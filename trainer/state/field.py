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
JACOBIAN_ROWS = 4096  # at a time, so that a wide field's terms stay in the processor's cache


def runge_kutta(
    velocity: Callable[[Tensor], Tensor], states: Tensor, time: float, steps: int
) -> Tensor:
    """How far `states` move in `time`, by the classical method."""
    step = time / steps
    moved = torch.zeros_like(states)
    for _ in range(steps):
        here = states + moved
        first = velocity(here)
        second = velocity(torch.add(here, first, alpha=step / 2))
        third = velocity(torch.add(here, second, alpha=step / 2))
        fourth = velocity(torch.add(here, third, alpha=step))
        moved = torch.add(moved, first + 2 * (second + third) + fourth, alpha=step / 6)
    return moved


class Field(nn.Module):
    """`forward` gives each state's velocity."""

    speed: Tensor

    def __init__(self, speed: Tensor):
        """`speed` is each channel's typical rate of change."""
        super().__init__()
        self.register_buffer("speed", speed)

    @property
    def size(self) -> int:
        return sum(weights.numel() for weights in self.parameters())

    def change(self, states: Tensor, time: float, steps: int) -> Tensor:
        return runge_kutta(self, states, time, steps)

    def transitions(self, states: Tensor, time: float, steps: int) -> tuple[Tensor, Tensor]:
        """The states `time` later, and their Jacobians [n, channels, channels]."""
        return _with_jacobians(lambda rows: rows + self.change(rows, time, steps), states)

    def slopes(self, states: Tensor) -> Tensor:
        """The field's own Jacobians [n, channels, channels]."""
        return _with_jacobians(self, states)[1]


def bends_along(
    states: Tensor, units: int, sharpness: float, narrowest: float
) -> tuple[Tensor, Tensor, Tensor]:
    """A channel, a slope and a shift for each unit, so that it bends where that channel lies.

    Rates in physics and biology are mostly built from sharp functions of one variable.
    """
    channels = states.shape[1]
    places = torch.arange(units) * max(units, channels) // units
    turns, chosen = places // channels, places % channels
    levels = (turns + 0.5) / math.ceil(units / channels)
    levels = (levels + torch.tensor([[-BEND_WIDTH], [0], [BEND_WIDTH]])).clamp(0.005, 0.995)
    low, bend, high = torch.stack(
        [states[:, c].cpu().quantile(own) for c, own in zip(chosen, levels.T, strict=True)], dim=1
    )
    slopes = (-1) ** turns * sharpness / (high - low).clamp(min=narrowest)
    return chosen, slopes, -slopes * bend


class NarrowField(Field):
    """Two smooth hidden layers. The output sees both, and each channel's first three powers."""

    def __init__(self, states: Tensor, speed: Array, first: int, second: int):
        """`first` and `second` are widths."""
        super().__init__(as_tensor(speed))
        channels = len(speed)
        self.first = nn.Linear(channels, first)
        self.second = nn.Linear(first, second)
        self.output = nn.Linear(first + second + 3 * channels, channels)
        chosen, slopes, shifts = bends_along(states, first, sharpness=1.5, narrowest=0.03)
        with torch.no_grad():
            self.output.weight *= 0.1
            self.first.weight *= 0.05
            self.first.weight[torch.arange(first), chosen], self.first.bias[:] = slopes, shifts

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


def _with_jacobians(function: Callable[[Tensor], Tensor], states: Tensor) -> tuple[Tensor, Tensor]:
    """One copy of each state for each channel gives every row of every Jacobian in one pass."""
    channels, found = states.shape[1], []
    for block in states.detach().split(JACOBIAN_ROWS // channels):
        with torch.enable_grad():
            copies = block.repeat_interleave(channels, dim=0).requires_grad_()
            values = function(copies).view(-1, channels, channels)
            (jacobians,) = torch.autograd.grad(values.diagonal(dim1=1, dim2=2).sum(), copies)
        found.append((values[:, 0].detach(), jacobians.view(-1, channels, channels)))
    later, maps = map(torch.cat, zip(*found, strict=True))
    return later, maps
