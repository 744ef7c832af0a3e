"""The paper's four losses, their weights, and Adam over shuffled windows of about one period."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from trainer.paper.networks import PaperNetworks
from trainer.progress import Progress

HORIZON = 20  # the paper's K: steps in a window, which together span about one period
BATCH_SIZE = 512
LEARNING_RATE = 1e-3
EPOCHS = 50
PUBLISHED_STEPS = EPOCHS * 8_159  # the authors' Hodgkin–Huxley run
WARM_UP_STEPS = 5  # left out of a timing, since the first steps allocate
# The paper's conditions for ending the first stage.
SWITCH_PHASE_LOSS = 0.01
SWITCH_AUXILIARY_LOSS = 0.05


class LossTerms(NamedTuple):
    """One number for each loss: its value, or its weight."""

    reconstruction: float
    phase: float
    deviation: float
    auxiliary: float


FIRST_WEIGHTS = LossTerms(reconstruction=1.0, phase=0.5, deviation=0.5, auxiliary=2.0)
SECOND_WEIGHTS = FIRST_WEIGHTS._replace(phase=5.0, auxiliary=0.0)


@dataclass(frozen=True)
class LossSchedule:
    exponent: float = 1.0  # α_k = 1 / k^exponent
    switched: bool = False

    @property
    def weights(self) -> LossTerms:
        return SECOND_WEIGHTS if self.switched else FIRST_WEIGHTS

    def after(self, epoch: LossTerms) -> "LossSchedule":
        """The schedule for the epoch that follows one with these mean losses."""
        ready = epoch.phase < SWITCH_PHASE_LOSS and epoch.auxiliary < SWITCH_AUXILIARY_LOSS
        return LossSchedule(min(1.0, epoch.phase), self.switched or ready)


def losses(networks: PaperNetworks, windows: Tensor, exponent: float) -> Tensor:
    """The losses in the order of `LossTerms`, for `windows` [batch, K + 1, channels].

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


class Descent:
    """One training run, and how far it has come."""

    def __init__(self, networks: PaperNetworks):
        self.networks = networks
        self.optimizer = torch.optim.Adam(networks.parameters(), LEARNING_RATE)
        self.schedule = LossSchedule()
        self.steps = 0
        self.epochs: list[LossTerms] = []  # each one's mean losses

    def step(self, batch: Tensor) -> Tensor:
        terms = losses(self.networks, batch, self.schedule.exponent)
        self.optimizer.zero_grad()
        (terms @ terms.new_tensor(self.schedule.weights)).backward()
        self.optimizer.step()
        self.steps += 1
        return terms.detach()

    def run(
        self,
        windows: Tensor,
        starts: Tensor,
        seed: int,
        epochs: int,
        max_steps: int | None,
        progress: Progress,
    ) -> None:
        """On those of `windows` [samples, K + 1, channels] that begin at `starts`."""
        random = torch.Generator().manual_seed(seed)
        batches = math.ceil(len(starts) / BATCH_SIZE)
        steps = min(epochs * batches, max_steps or epochs * batches)
        while self.steps < steps:
            shuffled, seen = starts[torch.randperm(len(starts), generator=random)], []
            # Near-equal batches: batch norm cannot take a last one of a single window.
            for batch in shuffled.tensor_split(batches)[: steps - self.steps]:
                progress("Training by the paper's recipe", self.steps / steps)
                seen.append(self.step(windows[batch].contiguous()))
            self.epochs.append(LossTerms(*torch.stack(seen).mean(dim=0).tolist()))
            self.schedule = self.schedule.after(self.epochs[-1])


def seconds_a_step(channels: int, steps: int) -> float:
    """Time `steps` full batches on the CPU. The cost does not depend on the states' values."""
    descent = Descent(PaperNetworks(channels, math.tau / HORIZON))
    windows = torch.randn(BATCH_SIZE, HORIZON + 1, channels)
    for _ in range(WARM_UP_STEPS):
        descent.step(windows)
    started = time.perf_counter()
    for _ in range(steps):
        descent.step(windows)
    return (time.perf_counter() - started) / steps
