"""Fit the amplitudes, which decay as Floquet modes, and the decoder that inverts the latent."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import smooth_l1_loss

from trainer.autoencoder import Decoder, angle, as_tensor, perceptron
from trainer.optimize import Tick, soap
from trainer.state.orbit import NODES, LearnedOrbit, Mode
from trainer.state.rollouts import Rollouts

STEPS, BATCH = 3000, 256
HIDDEN = [48, 48, 48]
NUDGE = 0.02  # standard deviations
SMALL = 0.2  # standard deviations: above this, an error counts relative to the offset
SQUARE_BELOW = 0.01  # larger errors count by their size, as amplitudes have long tails
MAX_DECAY = 3.0  # time constants between two snapshots; after that nothing is left to compare


class _Expand(nn.Module):
    """Leaves small values as they are, and lets large ones span decades."""

    def forward(self, values: Tensor) -> Tensor:
        values = values.clamp(-3, 3)  # further out, it would only magnify rounding
        return values + values**3 + values**5 / 4


def _size(misses: Tensor) -> Tensor:
    return smooth_l1_loss(misses, torch.zeros_like(misses), beta=SQUARE_BELOW)


def _real_columns(modes: list[Mode]) -> Tensor:
    """[NODES, latents, channels]: the gradient of each latent on the cycle."""
    parts = [(mode.gradient.real, mode.gradient.imag)[: mode.latents] for mode in modes]
    return as_tensor(np.stack([column for part in parts for column in part], axis=1))


def _latent_steps(modes: list[Mode], times: Tensor) -> Tensor:
    """[times, latents, latents]: the latent step, which shrinks each mode and turns each pair."""
    blocks = [
        torch.tensor([[rate.real, -rate.imag], [rate.imag, rate.real]])[:size, :size]
        for rate, size in ((mode.exponent, mode.latents) for mode in modes)
    ]
    return torch.linalg.matrix_exp(times[:, None, None] * torch.block_diag(*blocks).to(times))


def fit_amplitudes(
    orbit: LearnedOrbit, modes: list[Mode], rollouts: Rollouts, phase_network: nn.Module, tick: Tick
) -> nn.Sequential:
    states, device = rollouts.states, rollouts.states.device
    cycle, gradients = as_tensor(orbit.states, device), _real_columns(modes).to(device)
    network = perceptron([cycle.shape[1], *HIDDEN, gradients.shape[1]]).to(device)
    network.append(_Expand())
    with torch.no_grad():
        nodes = torch.round(angle(phase_network(states)) * NODES / math.tau).long() % NODES

    early, late = torch.triu_indices(len(states), len(states), offset=1, device=device)
    gaps = (rollouts.times[late] - rollouts.times[early]) * orbit.period / math.tau
    steps = _latent_steps(modes, gaps)
    of_latent = [mode for mode in modes for _ in range(mode.latents)]
    exact = gaps.new_tensor([mode.exact for mode in of_latent])
    decays = gaps[:, None] * gaps.new_tensor([-mode.exponent.real for mode in of_latent])
    compared = exact * (decays < MAX_DECAY)

    def loss() -> Tensor:
        pairs, starts = torch.randint(len(gaps), (BATCH,)), torch.randint(states.shape[1], (BATCH,))
        before, node = states[early[pairs], starts], nodes[early[pairs], starts]
        bases = torch.randint(NODES, (BATCH // 2,))
        nudges = NUDGE * torch.randn_like(cycle[bases])
        rows = [before, states[late[pairs], starts], cycle[bases] + nudges, cycle[bases] - nudges]
        first, second, ahead, behind = network(torch.cat(rows)).split(list(map(len, rows)))
        decayed = torch.einsum("nij,nj->ni", steps[pairs], first)
        offset = torch.einsum("nkc,nc->nk", gradients[node], before - cycle[node])
        slope = torch.einsum("nkc,nc->nk", gradients[bases], nudges)
        # Relative errors for large amplitudes, which grow without limit towards a rest state.
        decay_misses = (second / SMALL).asinh() - (decayed / SMALL).asinh()
        return (
            _size(compared[pairs] * decay_misses + (1 - exact) * (first - offset))
            + _size(((ahead - behind) / 2 - slope) / NUDGE)
            + _size((ahead + behind) / 2 / SMALL)
        )

    soap(network.parameters(), lambda _: loss(), STEPS, tick)
    return network


def fit_decoder(decoder: Decoder, latents: Tensor, states: Tensor, tick: Tick) -> None:
    """Train the decoder's offset to give back the raw `states` from their `latents`."""
    with torch.no_grad():
        on_cycle = torch.cat([decoder.cycle.on_circle(part) for part in latents.split(1024)])
        offsets = (states - on_cycle) / decoder.scale
        sizes = offsets.square().mean(dim=1, keepdim=True).sqrt() + SMALL

    def loss() -> Tensor:
        rows = torch.randint(len(states), (BATCH,))
        return _size((decoder.offset(latents[rows]) - offsets[rows]) / sizes[rows])

    soap(decoder.parameters(), lambda _: loss(), STEPS // 2, tick)
