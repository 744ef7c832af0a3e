"""Fit the encoder's phase: even along rollouts, right on the cycle, with Z as its gradient."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from controller.arrays import wrap
from controller.outliers import soft_weights
from trainer.autoencoder import angle, as_tensor, perceptron
from trainer.optimize import (
    FIRST_DAMPING,
    Linearization,
    Tick,
    adam,
    levenberg_marquardt,
    parameter_jacobian,
    soap,
)
from trainer.state.chart import FEW_CHANNELS
from trainer.state.orbit import NODES, LearnedOrbit
from trainer.state.rollouts import Rollouts
from trainer.state.samples import nearest

WARM_STEPS, BATCH, WARM_RATE = 3000, 512, 1.5e-2
# A median miss this large, in radians, after the warm-up marks a phase that folds too much for
# the small network. A deeper one then starts afresh, with a longer warm-up.
FOLDED, FOLDED_WARM_STEPS = 0.018, 13_000
ROWS_A_PARAMETER = 4
STEPS_A_BATCH = 3
MAX_BATCHES = 7
WORK = 2.5e11  # batches × parameters³
ON_CYCLE_ROWS, ON_CYCLE_WEIGHT = 400, 5.0
GRADIENT_ROWS, GRADIENT_WEIGHT = 900, 0.15
NUDGE = 0.01  # standard deviations, for central differences in float32
# For many channels, whose network has too many weights for Levenberg–Marquardt.
WIDE_HIDDEN = [96, 64, 48]
WIDE_WARM_STEPS, WIDE_STEPS, WIDE_RATE = 1000, 5000, 4e-3  # about twenty seconds
WIDE_NODES = 48  # of the cycle in a batch, which has twice as many slopes
STEPS_A_READING = 250  # of the phases at the rollouts' ends


class _Targets(NamedTuple):
    """A batch of states with known phases, then of cycle points nudged ahead, and behind."""

    states: Tensor
    phases: Tensor
    slopes: Tensor  # Z along each nudge

    def misses(self, points: Tensor) -> Tensor:
        """Of the phases and then the slopes, given the network's output for `states`."""
        read, ahead, behind = angle(points).split([len(self.phases), *2 * [len(self.slopes)]])
        slopes = wrap(ahead - behind) / (2 * NUDGE)
        return torch.cat([wrap(read - self.phases), slopes - self.slopes])


class PhaseFit:
    def __init__(self, orbit: LearnedOrbit, rollouts: Rollouts, hidden: list[int]):
        self.orbit, self.rollouts = orbit, rollouts
        device, channels = rollouts.states.device, orbit.states.shape[1]
        self.network = perceptron([channels, *hidden, 2]).to(device)
        self.cycle = as_tensor(orbit.states, device)
        self.sensitivity = as_tensor(orbit.sensitivity, device)
        self.cycle_phases = torch.arange(NODES, device=device) * math.tau / NODES
        self.states = rollouts.states.flatten(0, 1)

    def _first_order_phases(self, states: Tensor) -> Tensor:
        nodes = torch.from_numpy(nearest(states.cpu().numpy(), self.orbit.states)[0])
        shift = ((states - self.cycle[nodes]) * self.sensitivity[nodes]).sum(dim=1)
        return self.cycle_phases[nodes] + shift.clamp(-1, 1)

    def warm_up(self, steps: int, tick: Tick) -> None:
        """Regress on the unit circle, which fixes the winding that a loss on angles cannot."""
        ends = self._first_order_phases(self.rollouts.states[-1])
        phases = self.rollouts.carried_back(ends).flatten()
        points = torch.stack([phases.cos(), phases.sin()], dim=1)

        def loss() -> Tensor:
            rows = torch.randint(len(points), (BATCH,))
            miss = self.network(self.states[rows]) - points[rows]
            across = miss[:, 0] * points[rows, 1] - miss[:, 1] * points[rows, 0]
            # The radius need only stay clear of zero.
            return (across**2 + 0.02 * miss.square().sum(dim=1) + 1e-4).sqrt().mean()

        adam(self.network.parameters(), loss, steps, WARM_RATE, tick)

    @torch.no_grad()
    def median_miss(self) -> float:
        """At the rollouts' starts, against the phase of their ends."""
        first, last = (angle(self.network(self.rollouts.states[k])) for k in (0, -1))
        return float(wrap(last - first - self.rollouts.times[-1]).abs().median())

    @torch.no_grad()
    def _phases(self, rollouts: Rollouts) -> Tensor:
        """From each rollout's end, which is near the cycle, where the network is already right."""
        return rollouts.carried_back(angle(self.network(rollouts.states[-1])))

    def _targets(self, states: Tensor, phases: Tensor, nodes: Tensor, slopes: int) -> _Targets:
        """`states` with their `phases`, these `nodes` of the cycle, and so many slopes on it."""
        bases = torch.randint(NODES, (slopes,))
        directions = nn.functional.normalize(torch.randn_like(self.cycle[bases]))
        nudged = [self.cycle[bases] + side * NUDGE * directions for side in (1, -1)]
        return _Targets(
            torch.cat([states, self.cycle[nodes], *nudged]),
            torch.cat([phases, self.cycle_phases[nodes]]),
            (self.sensitivity[bases] * directions).sum(dim=1),
        )

    def _linearize(self, targets: _Targets) -> Linearization:
        def misses() -> Tensor:
            return targets.misses(self.network(targets.states))

        fixed = [ON_CYCLE_WEIGHT] * ON_CYCLE_ROWS + [GRADIENT_WEIGHT] * GRADIENT_ROWS
        with torch.no_grad():
            sizes = misses()[: -len(fixed)].abs()
        # Near an unstable rest state the phase winds without limit; such rows must not rule.
        robust = soft_weights(sizes, 3 * sizes.median(), 0.4)
        weights = torch.cat([robust, robust.new_tensor(fixed)])
        jacobian = parameter_jacobian(self.network, lambda: angle(self.network(targets.states)))
        ahead, behind = jacobian[len(targets.phases) :].chunk(2)
        ahead.sub_(behind).div_(2 * NUDGE)
        weighted = jacobian[: len(weights)].mul_(weights[:, None])
        return Linearization(weighted, lambda: misses() * weights)

    def refine(self, tick: Tick) -> None:
        """By Levenberg–Marquardt, which only a small network can afford."""
        size = sum(weights.numel() for weights in self.network.parameters())
        damping, batches = FIRST_DAMPING, min(max(round(WORK / size**3), 1), MAX_BATCHES)
        starts = self.rollouts.states.shape[1]
        odds = torch.tensor([3.0, 2, 1.5, 1, 1, 0.5]).repeat_interleave(starts)
        for batch in range(batches):
            rows = torch.multinomial(odds, ROWS_A_PARAMETER * size, replacement=True)
            nodes, phases = torch.randperm(NODES)[:ON_CYCLE_ROWS], self._phases(self.rollouts)
            targets = self._targets(self.states[rows], phases.flatten()[rows], nodes, GRADIENT_ROWS)
            linearize = partial(self._linearize, targets)
            damping = levenberg_marquardt(self.network, linearize, STEPS_A_BATCH, damping)
            tick((batch + 1) / batches)

    def refine_wide(self, rollouts: list[Rollouts], tick: Tick) -> None:
        """By SOAP, on rollouts of several durations."""
        states = torch.cat([each.states[:-1].flatten(0, 1) for each in rollouts])
        phases = states.new_zeros(len(states))

        def loss(step: int) -> Tensor:
            if step % STEPS_A_READING == 0:
                torch.cat([self._phases(each)[:-1].flatten() for each in rollouts], out=phases)
            rows, nodes = torch.randint(len(states), (BATCH,)), torch.randint(NODES, (WIDE_NODES,))
            targets = self._targets(states[rows], phases[rows], nodes, 2 * WIDE_NODES)
            points = self.network(targets.states)
            # The radius need only stay clear of zero.
            radii = points.square().sum(dim=1).log().square().mean()
            return (targets.misses(points) ** 2 + 1e-5).sqrt().mean() + 1e-3 * radii

        soap(self.network.parameters(), loss, WIDE_STEPS, tick, WIDE_RATE)

    @torch.no_grad()
    def center(self) -> None:
        """Turn the output so that its mean error on the cycle is zero.

        The cycle and Z are stored by that phase. A fit holds it only loosely, since most of its
        rows take their phases from the network itself.
        """
        bias = wrap(angle(self.network(self.cycle)) - self.cycle_phases).mean()
        turn = torch.stack([bias.cos(), bias.sin(), -bias.sin(), bias.cos()]).view(2, 2)
        for weights in self.network[-1].parameters():
            weights.copy_(turn @ weights)


def fit_phase(orbit: LearnedOrbit, rollouts: list[Rollouts], tick: Tick) -> nn.Sequential:
    """A network from a standardized state to a point whose angle is the phase.

    It is small, since the daemon runs it for every oscillator on every tick.
    """
    if (channels := orbit.states.shape[1]) > FEW_CHANNELS:
        fit = PhaseFit(orbit, rollouts[0], WIDE_HIDDEN)
        fit.warm_up(WIDE_WARM_STEPS, lambda done: tick(0.05 * done))
        fit.refine_wide(rollouts, lambda done: tick(0.05 + 0.95 * done))
    else:
        width = 24 if channels == 2 else 32
        fit = PhaseFit(orbit, rollouts[0], [width] * 3)
        fit.warm_up(WARM_STEPS, lambda done: tick(0.15 * done))
        if fit.median_miss() > FOLDED:
            fit = PhaseFit(orbit, rollouts[0], [width] * 5)
            fit.warm_up(FOLDED_WARM_STEPS, lambda done: tick(0.15 + 0.15 * done))
        fit.refine(lambda done: tick(0.3 + 0.7 * done))
    fit.center()
    return fit.network
