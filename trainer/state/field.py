"""A vector field learned from the data, in standardized states and radians of time."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from controller.runge_kutta import displacement
from trainer.state.chart import FEW_CHANNELS

BLOCK = 4096  # states that are evaluated together, so that their terms stay in the cache
BEND_WIDTH = 0.15  # in quantiles of a channel's values, to either side
PRODUCTS = 48  # of `GatedLayers`


class VectorField(nn.Module):
    """`forward` gives each state's velocity."""

    speed: Tensor

    def __init__(self, speed: Tensor):
        """`speed` is each channel's typical rate of change."""
        super().__init__()
        self.register_buffer("speed", speed)

    @property
    def size(self) -> int:
        return sum(weights.numel() for weights in self.parameters())

    def in_double(self) -> "VectorField":
        """A copy in double precision, on the CPU."""
        return copy.deepcopy(self).cpu().double()

    def change(self, states: Tensor, time: float, steps: int) -> Tensor:
        """How far `states` move in `time`."""
        return displacement(self, states, time, steps)

    def transitions(self, states: Tensor, time: float, steps: int) -> tuple[Tensor, Tensor]:
        """The states `time` later, and their Jacobians [n, channels, channels]."""
        return _with_jacobians(lambda rows: rows + self.change(rows, time, steps), states)

    def slopes(self, states: Tensor) -> Tensor:
        """The field's own Jacobians [n, channels, channels]."""
        return _with_jacobians(self, states)[1]


def typical_speed(changes: Tensor, step: float) -> Tensor:
    """[channels], from the changes over many steps. It is never zero, as it serves as a unit."""
    return 1.5 * changes.abs().mean(dim=0) / step + 1e-3


def _bends_along(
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


class NarrowField(VectorField):
    """Two smooth hidden layers. The output sees both, and each channel's first three powers."""

    def __init__(self, states: Tensor, speed: Tensor):
        super().__init__(speed)
        channels = len(speed)
        # The fit's cost goes with the cube of the parameters, so they are kept under 2,000 or so.
        first, second = max(20, 6 * min(channels, 5)), 16 if channels == 2 else 24
        if channels > FEW_CHANNELS:
            first, second = max(8, 280 // channels), 8
        self.first = nn.Linear(channels, first)
        self.second = nn.Linear(first, second)
        self.output = nn.Linear(first + second + 3 * channels, channels)
        chosen, slopes, shifts = _bends_along(states, first, sharpness=1.5, narrowest=0.03)
        with torch.no_grad():
            self.output.weight *= 0.1
            self.first.weight *= 0.05
            self.first.weight[torch.arange(first), chosen], self.first.bias[:] = slopes, shifts

    def forward(self, states: Tensor) -> Tensor:
        hidden = silu(self.first(states))
        deep, squares = silu(self.second(hidden)), states * states / 3
        features = torch.cat([deep, hidden, states, squares, squares * states / 2], dim=1)
        return self.output(features) * self.speed


class GatedLayers(nn.Module):
    """Learned terms: bends and products along any directions, and gated sums of those."""

    def __init__(self, inputs: Tensor, to_channels: Tensor, bends: int, gates: int):
        """The bends start out along the columns of `inputs @ to_channels`."""
        super().__init__()
        size = inputs.shape[1] + 1
        first = torch.randn(bends + 2 * PRODUCTS, size) / math.sqrt(4 * size)
        first[:bends] *= 0.1
        chosen, slopes, shifts = _bends_along(
            inputs @ to_channels, bends, sharpness=1.0, narrowest=0.1
        )
        first[:bends, :-1] += slopes[:, None] * to_channels.T[chosen].cpu()
        first[:bends, -1] = shifts
        width = bends + PRODUCTS + size
        self.bends, self.columns = bends, width + gates
        self.first = nn.Parameter(first)
        self.second = nn.Parameter(0.3 * torch.randn(2 * gates, width) / math.sqrt(width))

    def terms(self, inputs: Tensor) -> list[Tensor]:
        """The bends, the products, the inputs with a constant, and the gated sums."""
        affine = torch.cat([inputs, torch.ones_like(inputs[:, :1])], dim=1)
        bends, left, right = (affine @ self.first.T).split([self.bends, PRODUCTS, PRODUCTS], dim=1)
        hidden = [silu(bends), left * right, affine]
        gates, values = (torch.cat(hidden, dim=1) @ self.second.T).chunk(2, dim=1)
        return [*hidden, silu(gates) * values]


def _with_jacobians(function: Callable[[Tensor], Tensor], states: Tensor) -> tuple[Tensor, Tensor]:
    """One copy of each state for each channel gives every row of every Jacobian in one pass."""
    channels, found = states.shape[1], []
    for block in states.detach().split(BLOCK // channels):
        with torch.enable_grad():
            copies = block.repeat_interleave(channels, dim=0).requires_grad_()
            values = function(copies).view(-1, channels, channels)
            (jacobians,) = torch.autograd.grad(values.diagonal(dim1=1, dim2=2).sum(), copies)
        found.append((values[:, 0].detach(), jacobians.view(-1, channels, channels)))
    later, maps = map(torch.cat, zip(*found, strict=True))
    return later, maps
