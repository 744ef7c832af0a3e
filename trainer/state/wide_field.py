"""A field of many channels: a weighted sum of groups of terms, which all its outputs share."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from trainer.state.field import GatedLayers, VectorField

# From states in the chart's coordinates, and the same as standardized channels, to columns.
TermGroup = Callable[[Tensor, Tensor], Tensor]

MAX_BENDS, BENDS_A_CHANNEL = 400, 20  # about what a few hundred starts can fix
MAX_PAIRED = 24  # coordinates; the products of more outnumber all the other terms
STEPS_A_PIECE = 3  # of Runge–Kutta, which share one pair of Jacobians


def _powers(states: Tensor, channels: Tensor) -> Tensor:
    """Each channel's square and cube."""
    squares = channels * channels
    return torch.cat([squares, squares * channels], dim=1)


def _splines(typical: Tensor) -> TermGroup:
    """A smooth spline in each channel, with its knots closest where its `typical` values lie."""
    count = max(min(MAX_BENDS // typical.shape[1], BENDS_A_CHANNEL), 2)
    levels = torch.linspace(0.002, 0.998, count + 2).to(typical)
    knots = typical.quantile(levels, dim=0)
    chebyshev = torch.lerp(knots[0], knots[-1], (1 - torch.cos(math.pi * levels[:, None])) / 2)
    knots = torch.lerp(knots, chebyshev, 0.3)
    slopes = 2 / (knots[2:] - knots[:-2]).clamp(min=1e-3)
    shifts = -slopes * knots[1:-1]
    return lambda _, x: softplus(torch.addcmul(shifts.to(x), x[:, None], slopes.to(x))).flatten(1)


def _pairs(states: Tensor, channels: Tensor) -> Tensor:
    """The product of every two coordinates, as in the law of mass action."""
    return torch.cat([states[:, k : k + 1] * states[:, k:] for k in range(states.shape[1])], 1)


def _partners(apart: int, states: Tensor, channels: Tensor) -> Tensor:
    """Each channel's products with those a fixed number of columns away.

    The species of a medium react where they meet, and are stored in blocks or side by side.
    """
    shifts = sorted({apart, channels.shape[1] - apart})
    products = [channels * channels.roll(shift, dims=1) for shift in shifts]
    return torch.cat([products[0], *(channels * each for each in products)], dim=1)


def fixed_terms(states: Tensor, channels: Tensor) -> list[TermGroup]:
    """Those that are worth trying on this data."""
    count = channels.shape[1]
    terms = [_powers, _splines(channels)] + [_pairs] * (states.shape[1] <= MAX_PAIRED)
    apart = {1} | {count // species for species in (2, 3) if count % species == 0}
    return terms + [partial(_partners, each) for each in sorted(apart)]


class LearnedTerms(GatedLayers):
    def forward(self, states: Tensor, channels: Tensor) -> Tensor:
        bends, products, _, gated = self.terms(states)  # the field has the linear terms already
        return torch.cat([bends, products, gated], dim=1)


class WideField(VectorField):
    """A weighted sum of the state, a constant, and groups of terms."""

    inverse: Tensor

    def __init__(self, speed: Tensor, inverse: Tensor, terms: Sequence[TermGroup]):
        """`inverse` takes states to standardized channels."""
        super().__init__(speed)
        self.register_buffer("inverse", inverse)
        self.terms = terms
        self.learned = nn.ModuleList(group for group in terms if isinstance(group, nn.Module))
        columns = self.features(speed[None]).shape[1]
        self.weights = nn.Parameter(speed.new_zeros(len(speed), columns))

    def features(self, states: Tensor) -> Tensor:
        channels = states @ self.inverse
        terms = [group(states, channels) for group in self.terms]
        return torch.cat([states, torch.ones_like(states[:, :1]), *terms], dim=1)

    def forward(self, states: Tensor) -> Tensor:
        return self.features(states) @ self.weights.T * self.speed

    def transitions(self, states: Tensor, time: float, steps: int) -> tuple[Tensor, Tensor]:
        """By exponentials at Gauss's points (Blanes and Moan, 2006): far fewer Jacobians."""
        pieces, maps = math.ceil(steps / STEPS_A_PIECE), torch.eye(states.shape[1]).to(states)
        time, steps = time / pieces, math.ceil(steps / pieces)
        gauss = math.sqrt(3) / 6  # of a piece, from its middle to each of the two points
        for _ in range(pieces):
            early, late = (
                self.slopes(states + self.change(states, time * (0.5 + side * gauss), steps)) * time
                for side in (-1, 1)
            )
            mean, lean = (early + late) / 4, gauss * (late - early)
            maps = torch.matrix_exp(mean + lean) @ torch.matrix_exp(mean - lean) @ maps
            states = states + self.change(states, time, steps)
        return states, maps
