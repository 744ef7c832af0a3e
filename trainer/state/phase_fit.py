"""Fit the encoder's phase: even along rollouts, right on the cycle, with Z as its gradient."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from controller.arrays import wrap
from controller.outliers import soft_weights
from trainer.autoencoder import angle, as_tensor, perceptron
from trainer.optimize import FIRST_DAMPING, Linearization, Tick, adam, levenberg_marquardt
from trainer.state.orbit import NODES, Orbit
from trainer.state.rollouts import Rollouts
from trainer.state.samples import nearest

WARM_STEPS, WARM_BATCH, WARM_RATE = 3000, 512, 1.5e-2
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


def _hidden_widths(channels: int, deep: bool) -> list[int]:
    """Small, since the daemon runs this network for every oscillator on every tick."""
    return [24 if channels == 2 else 32] * (5 if deep else 3)


def _angle_jacobian(network: nn.Sequential, rows: Tensor) -> Tensor:
    """[rows, parameters]: the gradient of each row's angle, in one backward pass."""
    inputs, outputs = [], []
    for layer in network:
        source, rows = rows, layer(rows)
        if isinstance(layer, nn.Linear):
            inputs.append(source.detach())
            outputs.append(rows)
    slopes = torch.autograd.grad(angle(rows).sum(), outputs)
    jacobian = rows.new_empty(len(rows), sum(weights.numel() for weights in network.parameters()))
    blocks = iter(jacobian.split([weights.numel() for weights in network.parameters()], dim=1))
    for source, slope in zip(inputs, slopes, strict=True):
        block = next(blocks).unflatten(1, (slope.shape[1], source.shape[1]))
        torch.mul(slope[:, :, None], source[:, None, :], out=block)
        next(blocks).copy_(slope)
    return jacobian


class PhaseFit:
    def __init__(self, orbit: Orbit, rollouts: Rollouts, hidden: list[int]):
        self.orbit, self.rollouts = orbit, rollouts
        device, channels = rollouts.states.device, orbit.states.shape[1]
        self.network = perceptron([channels, *hidden, 2]).to(device)
        self.size = sum(weights.numel() for weights in self.network.parameters())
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
            rows = torch.randint(len(points), (WARM_BATCH,))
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
    def _batch(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """States with their phases, the last few on the cycle; then nudged pairs with slopes."""
        # A rollout ends much nearer the cycle than it starts, where the network is already right.
        phases = self.rollouts.carried_back(angle(self.network(self.rollouts.states[-1]))).flatten()
        odds = torch.tensor([3.0, 2, 1.5, 1, 1, 0.5]).repeat_interleave(
            self.rollouts.states.shape[1]
        )
        rows = torch.multinomial(odds, ROWS_A_PARAMETER * self.size, replacement=True)
        nodes = torch.randperm(NODES)[:ON_CYCLE_ROWS]
        states = torch.cat([self.states[rows], self.cycle[nodes]])

        bases = torch.randint(NODES, (GRADIENT_ROWS,))
        directions = nn.functional.normalize(torch.randn_like(self.cycle[bases]))
        nudged = torch.cat([self.cycle[bases] + side * NUDGE * directions for side in (1, -1)])
        slopes = (self.sensitivity[bases] * directions).sum(dim=1)
        return states, torch.cat([phases[rows], self.cycle_phases[nodes]]), nudged, slopes

    def _linearize(
        self, states: Tensor, phases: Tensor, nudged: Tensor, slopes: Tensor
    ) -> Linearization:
        def misses() -> Tensor:
            ahead, behind = angle(self.network(nudged)).chunk(2)
            slope_misses = wrap(ahead - behind) / (2 * NUDGE) - slopes
            return torch.cat([wrap(angle(self.network(states)) - phases), slope_misses])

        with torch.no_grad():
            sizes = misses()[: len(states) - ON_CYCLE_ROWS].abs()
        # Near an unstable rest state the phase winds without limit; such rows must not rule.
        robust = soft_weights(sizes, 3 * sizes.median(), 0.4)
        fixed = [ON_CYCLE_WEIGHT] * ON_CYCLE_ROWS + [GRADIENT_WEIGHT] * GRADIENT_ROWS
        weights = torch.cat([robust, robust.new_tensor(fixed)])

        jacobian = _angle_jacobian(self.network, torch.cat([states, nudged]))
        ahead, behind = jacobian[len(states) :].chunk(2)
        ahead.sub_(behind).div_(2 * NUDGE)
        return Linearization(
            jacobian[: len(weights)].mul_(weights[:, None]), lambda: misses() * weights
        )

    def refine(self, tick: Tick) -> None:
        damping = FIRST_DAMPING
        batches = min(max(round(WORK / self.size**3), 1), MAX_BATCHES)
        for batch in range(batches):
            linearize = partial(self._linearize, *self._batch())
            damping = levenberg_marquardt(self.network, linearize, STEPS_A_BATCH, damping)
            tick((batch + 1) / batches)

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


def fit_phase(orbit: Orbit, rollouts: Rollouts, tick: Tick) -> nn.Sequential:
    """A network from a standardized state to a point whose angle is the phase."""
    channels = orbit.states.shape[1]
    fit = PhaseFit(orbit, rollouts, _hidden_widths(channels, deep=False))
    fit.warm_up(WARM_STEPS, lambda done: tick(0.15 * done))
    if fit.median_miss() > FOLDED:
        fit = PhaseFit(orbit, rollouts, _hidden_widths(channels, deep=True))
        fit.warm_up(FOLDED_WARM_STEPS, lambda done: tick(0.15 + 0.15 * done))
    fit.refine(lambda done: tick(0.3 + 0.7 * done))
    fit.center()
    return fit.network
