"""The paper's encoder, decoder and latent step. All work on standardized states."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from trainer.autoencoder import unit_circle

HIDDEN_UNITS = 100
LATENTS = 3
FIRST_SHRINK = 0.99  # the paper gives no starting value; this is from its authors' code


def _rectified(widths: Sequence[int]) -> nn.Sequential:
    layers = [
        layer
        for source, width in itertools.pairwise(widths)
        for layer in (nn.Linear(source, width), nn.BatchNorm1d(width), nn.ReLU())
    ]
    return nn.Sequential(*layers[:-2])


class PaperNetworks(nn.Module):
    def __init__(self, channels: int, first_turn: float):
        super().__init__()
        self.encoder = _rectified([channels, *2 * [HIDDEN_UNITS], LATENTS])
        self.decoder = _rectified([LATENTS, *3 * [HIDDEN_UNITS], channels])
        self.turn = nn.Parameter(torch.tensor(first_turn))  # ω Δt
        self.shrink = nn.Parameter(torch.tensor(FIRST_SHRINK))  # e^(λ Δt)

    def encode(self, states: Tensor) -> Tensor:
        latents = self.encoder(states)
        return torch.cat([unit_circle(latents), latents[:, 2:]], dim=1)

    def advance(self, latents: Tensor, steps: Tensor) -> Tensor:
        """f_step applied to `latents` [n, 3] as often as each of `steps` says: [n, steps, 3]."""
        cosine, sine = (steps * self.turn).cos(), (steps * self.turn).sin()
        first, second, third = latents[:, :1], latents[:, 1:2], latents[:, 2:]
        turned = [first * cosine - second * sine, first * sine + second * cosine]
        return torch.stack([*turned, third * self.shrink**steps], dim=2)
