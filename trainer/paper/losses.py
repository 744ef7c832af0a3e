"""The paper's four losses, and how their weights change from epoch to epoch."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from trainer.paper.networks import PaperNetworks

# The paper's conditions for ending the first stage.
SWITCH_PHASE_LOSS = 0.01
SWITCH_AUXILIARY_LOSS = 0.05


class Terms(NamedTuple):
    """One number for each loss: its value, or its weight."""

    reconstruction: float
    phase: float
    deviation: float
    auxiliary: float


FIRST_WEIGHTS = Terms(reconstruction=1.0, phase=0.5, deviation=0.5, auxiliary=2.0)
SECOND_WEIGHTS = FIRST_WEIGHTS._replace(phase=5.0, auxiliary=0.0)


@dataclass(frozen=True)
class Schedule:
    exponent: float = 1.0  # α_k = 1 / k^exponent
    switched: bool = False

    @property
    def weights(self) -> Terms:
        return SECOND_WEIGHTS if self.switched else FIRST_WEIGHTS

    def after(self, epoch: Terms) -> "Schedule":
        """The schedule for the epoch that follows one with these mean losses."""
        ready = epoch.phase < SWITCH_PHASE_LOSS and epoch.auxiliary < SWITCH_AUXILIARY_LOSS
        return Schedule(min(1.0, epoch.phase), self.switched or ready)


def losses(networks: PaperNetworks, windows: Tensor, exponent: float) -> Tensor:
    """The losses in the order of `Terms`, for `windows` [batch, K + 1, channels].

    The paper prints sums over components, but its authors' code takes means, and its weights need
    them: with sums, the false solution ω = 0 costs less than the way to the true one.
    """
    latents = networks.encode(windows.flatten(0, 1)).unflatten(0, windows.shape[:2])
    start = latents[:, 0]
    steps = torch.arange(1, windows.shape[1], dtype=windows.dtype, device=windows.device)
    misses = (latents[:, 1:] - networks.advance(start, steps)).square().mean(dim=0)
    by_latent = steps**-exponent @ misses
    reconstruction = (networks.decoder(start) - windows[:, 0]).square().mean()
    off_center = start[:, :2].mean(dim=0).square().sum()
    return torch.stack([reconstruction, by_latent[:2].mean(), by_latent[2], off_center])
