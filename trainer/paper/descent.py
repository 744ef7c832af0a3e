"""The paper's training loop: Adam, over shuffled windows of about one period."""

import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor

from trainer.paper.losses import Schedule, Terms, losses
from trainer.paper.networks import PaperNetworks
from trainer.progress import Progress

HORIZON = 20  # the paper's K: steps in a window, which together span about one period
BATCH_SIZE = 512
LEARNING_RATE = 1e-3
EPOCHS = 50
PUBLISHED_STEPS = EPOCHS * 8_159  # the authors' Hodgkin–Huxley run
WARM_UP_STEPS = 5  # left out of a timing, since the first steps allocate


@dataclass(frozen=True)
class Windows:
    states: Tensor  # standardized, [samples of all trajectories, channels]
    starts: Tensor  # the rows at which a window fits inside one trajectory
    stride: int  # samples to a step

    def at(self, starts: Tensor) -> Tensor:
        offsets = self.stride * torch.arange(HORIZON + 1)
        return self.states[(starts[:, None] + offsets).to(self.states.device)]


class Descent:
    """One training run, and how far it has come."""

    def __init__(self, networks: PaperNetworks):
        self.networks = networks
        self.optimizer = torch.optim.Adam(networks.parameters(), LEARNING_RATE)
        self.schedule = Schedule()
        self.steps = 0
        self.epochs: list[Terms] = []  # each one's mean losses

    def step(self, batch: Tensor) -> Tensor:
        terms = losses(self.networks, batch, self.schedule.exponent)
        self.optimizer.zero_grad()
        (terms @ terms.new_tensor(self.schedule.weights)).backward()
        self.optimizer.step()
        self.steps += 1
        return terms.detach()

    def run(
        self, windows: Windows, seed: int, epochs: int, max_steps: int | None, progress: Progress
    ) -> None:
        random = torch.Generator().manual_seed(seed)
        # Near-equal batches: batch norm cannot take a last one of a single window.
        batches = math.ceil(len(windows.starts) / BATCH_SIZE)
        total = min(epochs * batches, max_steps or epochs * batches)
        while self.steps < total:
            shuffled = windows.starts[torch.randperm(len(windows.starts), generator=random)]
            seen = []
            for starts in shuffled.tensor_split(batches)[: total - self.steps]:
                progress("Training by the paper's recipe", self.steps / total)
                seen.append(self.step(windows.at(starts)))
            self.epochs.append(Terms(*torch.stack(seen).mean(dim=0).tolist()))
            self.schedule = self.schedule.after(self.epochs[-1])


def seconds_a_step(channels: int, steps: int) -> float:
    """Time `steps` full batches on the CPU. The cost does not depend on the states' values."""
    descent = Descent(PaperNetworks(channels, math.tau / HORIZON))
    windows = Windows(torch.randn(BATCH_SIZE + HORIZON, channels), torch.arange(BATCH_SIZE), 1)
    for _ in range(WARM_UP_STEPS):
        descent.step(windows.at(windows.starts))
    started = time.perf_counter()
    for _ in range(steps):
        descent.step(windows.at(windows.starts))
    return (time.perf_counter() - started) / steps
