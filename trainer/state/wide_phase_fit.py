"""Fit the phase of many channels, whose network has too many weights for Levenberg–Marquardt."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from controller.arrays import wrap
from trainer.autoencoder import angle
from trainer.optimize import Tick, soap
from trainer.state.orbit import NODES, Orbit
from trainer.state.phase_fit import NUDGE, PhaseFit
from trainer.state.rollouts import Rollouts

HIDDEN = [96, 64, 48]  # the daemon runs this for every oscillator on every tick
WARM_STEPS, STEPS, RATE = 1000, 5000, 4e-3  # about twenty seconds
STEPS_A_READING = 250  # of the phases at the rollouts' ends
BATCH, ON_CYCLE, GRADIENTS = 512, 48, 96  # rows of each kind in a step


def fit_wide_phase(orbit: Orbit, rollouts: Sequence[Rollouts], tick: Tick) -> nn.Sequential:
    """`rollouts` are of several durations, the longest first."""
    fit = PhaseFit(orbit, rollouts[0], HIDDEN)
    fit.warm_up(WARM_STEPS, lambda done: tick(0.05 * done))
    network = fit.network
    states = torch.cat([each.states[:-1].flatten(0, 1) for each in rollouts])
    phases = states.new_zeros(len(states))

    def loss(step: int) -> Tensor:
        if step % STEPS_A_READING == 0:
            with torch.no_grad():
                found = [each.carried_back(angle(network(each.states[-1]))) for each in rollouts]
            torch.cat([each[:-1].flatten() for each in found], out=phases)
        rows, nodes = torch.randint(len(states), (BATCH,)), torch.randint(NODES, (ON_CYCLE,))
        bases = torch.randint(NODES, (GRADIENTS,))
        directions = nn.functional.normalize(torch.randn_like(fit.cycle[bases]))
        nudged = [fit.cycle[bases] + side * NUDGE * directions for side in (1, -1)]
        points = network(torch.cat([states[rows], fit.cycle[nodes], *nudged]))
        off, on, ahead, behind = angle(points).split([BATCH, ON_CYCLE, GRADIENTS, GRADIENTS])
        slopes = (fit.sensitivity[bases] * directions).sum(dim=1)
        misses = torch.cat(
            [
                wrap(off - phases[rows]),
                wrap(on - fit.cycle_phases[nodes]),
                wrap(ahead - behind) / (2 * NUDGE) - slopes,
            ]
        )
        # The radius need only stay clear of zero.
        radii = points.square().sum(dim=1).log().square().mean()
        return (misses**2 + 1e-5).sqrt().mean() + 1e-3 * radii

    soap(network.parameters(), loss, STEPS, RATE, lambda done: tick(0.05 + 0.95 * done))
    fit.center()
    return network
