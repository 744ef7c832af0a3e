"""Wrap the paper's trained networks as the graphs of a model folder."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from trainer.autoencoder import Autoencoder, Standardize, Step, as_tensor
from trainer.fourier import FourierSeries
from trainer.paper.networks import PaperNetworks

# A ReLU network's derivatives jump, so two runtimes can disagree wherever a unit is about to
# switch. They are exported as series through the exact values at this many phases, jags and all.
TABLE_PHASES = 512


class _Encoder(nn.Module):
    def __init__(self, networks: PaperNetworks, standardize: Standardize):
        super().__init__()
        self.networks = networks
        self.standardize = standardize

    def forward(self, state: Tensor) -> Tensor:
        return self.networks.encode(self.standardize(state))


class _Decoder(nn.Module):
    def __init__(self, networks: PaperNetworks, standardize: Standardize):
        super().__init__()
        self.network = networks.decoder
        self.standardize = standardize

    def forward(self, latent: Tensor) -> Tensor:
        return self.standardize.center + self.standardize.scale * self.network(latent)


class _PhaseColumns(nn.Module):
    def forward(self, latent: Tensor) -> Tensor:
        return latent[:, :2]


def assemble(networks: PaperNetworks, standardize: Standardize) -> Autoencoder:
    networks.cpu().eval().requires_grad_(False)
    encoder, decoder = _Encoder(networks, standardize), _Decoder(networks, standardize)

    def decoded_cycle(phases: Tensor) -> Tensor:
        return decoder(torch.stack([phases.cos(), phases.sin(), 0 * phases], dim=1))

    phases = as_tensor(np.linspace(0, math.tau, TABLE_PHASES, endpoint=False))
    cycle, tangent = torch.autograd.functional.jvp(decoded_cycle, phases, torch.ones_like(phases))
    states = cycle.clone().requires_grad_()
    latents = encoder(states)
    (sensitivity,) = torch.autograd.grad(torch.atan2(latents[:, 1], latents[:, 0]).sum(), states)
    return Autoencoder(
        encoder,
        decoder,
        decoder_derivative=FourierSeries.through(tangent.double().numpy()),
        sensitivity=FourierSeries.through(sensitivity.double().numpy()),
        step=Step(standardize, nn.Sequential(networks.encoder, _PhaseColumns()), cycle.numpy()),
    )
