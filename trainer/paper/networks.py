"""The paper's encoder, decoder and latent step, and the graphs of a model folder made of them."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from trainer.autoencoder import (
    Autoencoder,
    Standardize,
    StateStep,
    as_tensor,
    phase_gradient,
    unit_circle,
)
from trainer.fourier import FourierSeries

HIDDEN_UNITS = 100
LATENTS = 3
FIRST_SHRINK = 0.99  # the paper gives no starting value; this is from its authors' code
# A ReLU network's derivatives jump, so two runtimes can disagree wherever a unit is about to
# switch. They are exported as series through the exact values at this many phases, jags and all.
TABLE_PHASES = 512


def _rectified(widths: Sequence[int]) -> nn.Sequential:
    layers = [
        layer
        for source, width in itertools.pairwise(widths)
        for layer in (nn.Linear(source, width), nn.BatchNorm1d(width), nn.ReLU())
    ]
    return nn.Sequential(*layers[:-2])


class PaperNetworks(nn.Module):
    """All work on standardized states."""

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


class _Graph(nn.Module):
    """A function as a module, which owns the `parts` that it uses so that they are exported."""

    def __init__(self, function: Callable[[Tensor], Tensor], *parts: nn.Module):
        super().__init__()
        self.forward = function
        self.parts = nn.ModuleList(parts)


def assemble(networks: PaperNetworks, standardize: Standardize) -> Autoencoder:
    networks.cpu().eval().requires_grad_(False)
    center, scale = standardize.center, standardize.scale
    encoder = nn.Sequential(standardize, _Graph(networks.encode, networks))
    decoder = _Graph(lambda latent: center + scale * networks.decoder(latent), networks)
    phase_network = _Graph(lambda state: networks.encoder(state)[:, :2], networks)

    def decoded_cycle(phases: Tensor) -> Tensor:
        return decoder(torch.stack([phases.cos(), phases.sin(), 0 * phases], dim=1))

    phases = as_tensor(np.linspace(0, math.tau, TABLE_PHASES, endpoint=False))
    cycle, tangent = torch.autograd.functional.jvp(decoded_cycle, phases, torch.ones_like(phases))
    return Autoencoder(
        encoder,
        decoder,
        decoder_derivative=FourierSeries.through(tangent.double().numpy()),
        sensitivity=FourierSeries.through(phase_gradient(encoder, cycle)),
        step=StateStep(standardize, phase_network, cycle.numpy()),
    )
