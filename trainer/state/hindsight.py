"""A whole-state model's errors on held-out runs, against the phase to which each run settles."""

import numpy as np
import torch

from controller.arrays import Array, wrap
from controller.model.manifest import Calibration
from trainer.autoencoder import Autoencoder, angle, as_tensor
from trainer.calibration import by_distance
from trainer.state.samples import Samples

MOST_ROWS = 60_000
SHORTEST_RUN = 1.5  # periods: one to settle in, and some time before it
FEWEST_RUNS = 8  # each passes the far states only once
MOST_WANDERING = 0.5  # in a period, over the error. Noise in the dynamics gives 1, and none 0.2


@torch.no_grad()
def calibrate(samples: Samples, autoencoder: Autoencoder, omega: float) -> Calibration | None:
    """None where the runs are too few, or the rhythm's own wandering hides the errors."""
    rows, period = np.flatnonzero(samples.held_out)[:MOST_ROWS], samples.per_period
    raw = as_tensor(samples.chart.raw(samples.states[rows]))
    reading = torch.cat([autoencoder.step(part) for part in raw.split(4096)]).double()
    offsets = angle(reading).numpy() + omega * samples.dt * samples.ahead[rows]
    runs = np.split(np.arange(len(rows)), np.flatnonzero(samples.ends[rows])[:-1] + 1)
    if len(runs := [run for run in runs if len(run) >= SHORTEST_RUN * period]) < FEWEST_RUNS:
        return None

    def settled(run: Array) -> float:  # over a whole period, where the errors on the cycle cancel
        return float(np.angle(np.exp(1j * offsets[run[-period:]]).sum()))

    errors = np.concatenate([wrap(offsets[run] - settled(run)) for run in runs])
    slips = [settled(run) - settled(run[: max(len(run) - period, period)]) for run in runs]
    if np.median(np.abs(wrap(np.array(slips)))) > MOST_WANDERING * np.median(np.abs(errors)):
        return None
    distances = reading[np.concatenate(runs), 2].clamp(min=0).sqrt().numpy()
    return by_distance(distances, errors)
