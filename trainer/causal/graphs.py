"""The modules that window and band models are both built from."""

from torch import Tensor, nn

from controller.arrays import Array
from trainer.autoencoder import as_tensor, unit_circle
from trainer.fourier import FourierSeries


class Project(nn.Module):
    """A fixed linear map."""

    def __init__(self, matrix: Array):
        super().__init__()
        self.matrix = nn.Buffer(as_tensor(matrix))

    def forward(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix


def squared_size(features: Tensor) -> Tensor:
    return (features * features).sum(dim=1, keepdim=True)


class LogSize(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return 0.5 * (squared_size(features) + 1e-12).log()


class WindowDecoder(nn.Module):
    """The window on the cycle, with its swing scaled by the amplitude latent, a log size."""

    def __init__(self, cycle: FourierSeries):
        super().__init__()
        self.cycle = cycle

    def forward(self, latent: Tensor) -> Tensor:
        swing = self.cycle.on_circle(unit_circle(latent)) - self.cycle.mean
        return self.cycle.mean + latent[:, 2:3].exp() * swing
