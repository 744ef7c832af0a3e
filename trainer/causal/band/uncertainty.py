"""The phase error to expect, from how far the estimate stands above the window's innovations."""

import math

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from controller.arrays import Array, rms
from controller.model.uncertainty import GUESS
from trainer.autoencoder import as_tensor
from trainer.causal.band.layout import Layout
from trainer.causal.window.layout import hats
from trainer.causal.window.networks import squared_size

AGES = (0, 0.15, 0.5, 1.5, 4)  # periods: innovations of about these ages are pooled
# Of the estimate's rms error in training. But for this floor the measure is blind to the signal's
# gain. With it, a signal that has all but vanished is not trusted.
FAINT = 0.08
PULL = 2e-3  # of the weights' logarithms towards each other, so that none is lost by chance
MAX_ROWS = 8000


def _expected_error(powers: Tensor, noise: Tensor, bend: Tensor) -> Tensor:
    """Follows the rms angle of a constant plus Gaussian noise, from no signal to a clear one."""
    ratios = powers / noise
    return (GUESS**-2 + bend * (ratios + 1e-12).sqrt() + ratios) ** -0.5


class Uncertainty(nn.Module):
    weights: Tensor  # [features, 1]
    own_share: Tensor
    bend: Tensor

    def __init__(self, weights: Array, own_share: float, bend: float, floor: float):
        super().__init__()
        self.floor = floor
        self.register_buffer("weights", as_tensor(weights[:, None]))
        self.register_buffer("own_share", as_tensor(np.array(own_share)))
        self.register_buffer("bend", as_tensor(np.array(bend)))

    def forward(self, innovations: Tensor, analytic: Tensor) -> Tensor:
        powers = squared_size(analytic)
        noise = (innovations * innovations) @ self.weights + self.own_share * powers + self.floor
        return _expected_error(powers, noise, self.bend)


def fit_uncertainty(
    innovations: Array, estimates: Array, targets: Array, layout: Layout, period: float
) -> Uncertainty:
    """From held-out `estimates`, by the likelihood of their errors."""
    rows = slice(None, None, len(targets) // MAX_ROWS + 1)
    groups = hats(layout.ages / period, np.array(AGES))
    groups = groups[:, groups.any(axis=0)]
    groups = np.pad(groups / groups.sum(axis=0), [(0, innovations.shape[1] - len(groups)), (0, 0)])
    powers = torch.tensor(np.abs(estimates[rows]) ** 2)
    sources = torch.column_stack([torch.tensor(innovations[rows] ** 2 @ groups), powers])
    errors = torch.tensor(np.angle(estimates * targets.conj())[rows] ** 2)

    floor = (FAINT * rms(np.abs(estimates - targets))) ** 2 + 1e-12

    def loss(values: Array) -> tuple[float, Array]:
        logs = torch.tensor(values, requires_grad=True)
        noise = sources @ logs[:-1].exp() + floor
        expected = _expected_error(powers, noise, logs[-1].exp())
        total = (errors / expected**2 + 2 * expected.log()).mean() + PULL * logs[:-2].var()
        return total.item(), torch.autograd.grad(total, logs)[0].numpy()

    count = sources.shape[1]
    start = np.append(np.full(count, math.log(float((errors * powers).mean()) / count + 1e-6)), -1)
    found = scipy.optimize.minimize(loss, start, jac=True, bounds=[(-16, 4)] * len(start))
    *weights, own_share, bend = np.exp(found.x)
    return Uncertainty(groups @ weights, own_share, bend, floor)
