import copy

import torch

from trainer.autoencoder import perceptron
from trainer.optimize import RISING_SHARE, adam


def test_adam_takes_the_steps_of_pytorchs_optimizer_on_its_one_cycle_schedule():
    torch.manual_seed(0)
    ours, rows = perceptron([2, 8, 2]), torch.randn(30, 2)
    theirs = copy.deepcopy(ours)
    adam(ours.parameters(), lambda: (ours(rows) - rows).square().mean(), 90, 0.02, lambda _: None)
    optimizer = torch.optim.Adam(theirs.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, 90, pct_start=RISING_SHARE)
    for _ in range(90):
        optimizer.zero_grad()
        (theirs(rows) - rows).square().mean().backward()
        optimizer.step()
        schedule.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-6)
