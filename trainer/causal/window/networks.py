"""The parts of a window model. They judge a window by its shape, whatever its baseline or size."""

import numpy as np
import torch
from torch import Tensor, nn

from controller.arrays import Array
from trainer.autoencoder import Standardize, as_tensor, unit_circle
from trainer.fourier import FourierSeries

SOFTNESS = 0.2  # of the usual size: a fainter window is not magnified, since it is mostly noise


class Project(nn.Module):
    """A fixed linear map."""

    matrix: Tensor

    def __init__(self, matrix: Array):
        super().__init__()
        self.register_buffer("matrix", as_tensor(matrix))

    def forward(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix


def squared_size(features: Tensor) -> Tensor:
    return (features * features).sum(dim=1, keepdim=True)


class Shape(nn.Module):
    """Features at about unit length."""

    def forward(self, features: Tensor) -> Tensor:
        return features / (squared_size(features) + SOFTNESS**2).sqrt()


class LogSize(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return 0.5 * (squared_size(features) + 1e-12).log()


class WindowDistance(nn.Module):
    """The squared distance of a window's shape, and of its size, from those trained on."""

    weights: Tensor
    offsets: Tensor

    def __init__(self, anchors: Array, log_sizes: tuple[float, float]):
        """`anchors` [anchors, features] are typical shapes, and `log_sizes` the usual range."""
        super().__init__()
        self.register_buffer("weights", as_tensor(-2 * anchors.T))
        self.register_buffer("offsets", as_tensor(np.sum(anchors**2, axis=1)))
        self.smallest, self.largest = log_sizes
        self.log_size = LogSize()

    def forward(self, features: Tensor, shapes: Tensor) -> Tensor:
        nearest = torch.addmm(self.offsets, shapes, self.weights).amin(dim=1, keepdim=True)
        log_size = self.log_size(features)
        excess = log_size - log_size.clamp(self.smallest, self.largest)
        return nearest + squared_size(shapes) + excess * excess


class WindowStep(nn.Module):
    """All that the daemon needs in a tick: (Y1, Y2) at any length, and the squared distance."""

    def __init__(
        self,
        standardize: Standardize,
        pool: nn.Module,
        network: nn.Sequential,
        distance: WindowDistance,
    ):
        """`network` begins with `Shape`, whose result the distance shares."""
        super().__init__()
        self.features = nn.Sequential(standardize, pool)
        self.shape, self.reader = network[0], network[1:]
        self.distance = distance

    def forward(self, state: Tensor) -> Tensor:
        features = self.features(state)
        shapes = self.shape(features)
        return torch.cat([self.reader(shapes), self.distance(features, shapes)], dim=1)


class WindowDecoder(nn.Module):
    """The window on the cycle, with its swing scaled by the amplitude latent, a log size."""

    def __init__(self, cycle: FourierSeries):
        super().__init__()
        self.cycle = cycle

    def forward(self, latent: Tensor) -> Tensor:
        swing = self.cycle.on_circle(unit_circle(latent)) - self.cycle.mean
        return self.cycle.mean + latent[:, 2:3].exp() * swing
