"""The groups of terms from which a wide field is summed.

Each takes states in the chart's coordinates, and the same as standardized channels.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from trainer.state.field import bends_along

MAX_BENDS, BENDS_A_CHANNEL = 400, 20  # about what a few hundred starts can fix
MAX_PAIRED = 24  # coordinates; the products of more outnumber all the other terms
UNITS, PRODUCTS, GATES = 128, 48, 32  # about 20,000 weights, which SOAP fits in 40 s


class Powers(nn.Module):
    """Each channel's square and cube."""

    def forward(self, states: Tensor, channels: Tensor) -> Tensor:
        squares = channels * channels
        return torch.cat([squares, squares * channels], dim=1)


class Bends(nn.Module):
    """A smooth spline in each channel, with its knots closest where that channel's values lie."""

    slopes: Tensor
    shifts: Tensor

    def __init__(self, channels: Tensor):
        super().__init__()
        count = max(min(MAX_BENDS // channels.shape[1], BENDS_A_CHANNEL), 2)
        levels = torch.linspace(0.002, 0.998, count + 2).to(channels)
        knots = channels.quantile(levels, dim=0)
        knots = torch.lerp(
            knots,
            torch.lerp(knots[0], knots[-1], (1 - torch.cos(math.pi * levels[:, None])) / 2),
            0.3,
        )
        slopes = 2 / (knots[2:] - knots[:-2]).clamp(min=1e-3)
        self.register_buffer("slopes", slopes)
        self.register_buffer("shifts", -slopes * knots[1:-1])

    def forward(self, states: Tensor, channels: Tensor) -> Tensor:
        return softplus(torch.addcmul(self.shifts, channels[:, None], self.slopes)).flatten(1)


class Pairs(nn.Module):
    """The product of every two coordinates, as in the law of mass action."""

    def forward(self, states: Tensor, channels: Tensor) -> Tensor:
        return torch.cat([states[:, k : k + 1] * states[:, k:] for k in range(states.shape[1])], 1)


class Partners(nn.Module):
    """Each channel's products with those a fixed number of columns away.

    The species of a medium react where they meet, and are stored in blocks or side by side.
    """

    def __init__(self, apart: int, channels: int):
        super().__init__()
        self.shifts = sorted({apart, channels - apart})

    def forward(self, states: Tensor, channels: Tensor) -> Tensor:
        products = [channels * channels.roll(shift, dims=1) for shift in self.shifts]
        return torch.cat([products[0], *(channels * each for each in products)], dim=1)


def fixed_terms(states: Tensor, channels: Tensor) -> list[nn.Module]:
    """Those that are worth trying on this data."""
    count = channels.shape[1]
    terms = [Powers(), Bends(channels)] + [Pairs()] * (states.shape[1] <= MAX_PAIRED)
    apart = {1} | {count // species for species in (2, 3) if count % species == 0}
    return terms + [Partners(each, count) for each in sorted(apart)]


class Network(nn.Module):
    """Terms that are learned: bends and products along any directions, and gates on those."""

    def __init__(self, channels: Tensor, inverse: Tensor):
        """`inverse` takes states to `channels`, along which the bends start out."""
        super().__init__()
        size = len(inverse)
        first = torch.randn(UNITS + 2 * PRODUCTS, size + 1) / math.sqrt(4 * size)
        first[:UNITS] *= 0.1
        chosen, slopes, shifts = bends_along(channels, UNITS, sharpness=1.0, narrowest=0.1)
        first[:UNITS, :size] += slopes[:, None] * inverse.T[chosen].cpu()
        first[:UNITS, size] = shifts
        width = UNITS + PRODUCTS + size + 1
        self.first = nn.Parameter(first)
        self.second = nn.Parameter(0.3 * torch.randn(2 * GATES, width) / np.sqrt(width))

    def forward(self, states: Tensor, channels: Tensor) -> Tensor:
        affine = torch.cat([states, torch.ones_like(states[:, :1])], dim=1)
        bends, left, right = (affine @ self.first.T).split([UNITS, PRODUCTS, PRODUCTS], dim=1)
        hidden = [silu(bends), left * right]
        gates, values = (torch.cat([*hidden, affine], dim=1) @ self.second.T).chunk(2, dim=1)
        return torch.cat([*hidden, silu(gates) * values], dim=1)
