"""A band model's step and encoder, with its distance and its calibrated uncertainty."""

import math

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from controller.arrays import Array, rms
from controller.model.uncertainty import GUESS
from controller.response.curve import hats
from trainer.autoencoder import as_tensor, unit_circle
from trainer.causal.band.examples import BandLayout
from trainer.causal.band.innovations import Innovations
from trainer.causal.graphs import LogSize, squared_size
from trainer.rhythm.artefacts import (
    GROSS,
    LOCAL_LEAPS,
    STUCK_PERIODS,
    USUAL_LEAPS,
    leap_samples,
)

USUAL_AMPLITUDE = math.sqrt(2)  # of a sine whose standard deviation is `scale`
# Of the usual leap. A rhythm suppressed to a hundredth is above both, and a wrong unit is not.
TINY, STILL = 4e-3, 5e-4

AGES = (0, 0.15, 0.5, 1.5, 4)  # periods: innovations of about these ages are pooled
# Of the estimate's rms error in training. But for this floor the measure is blind to the signal's
# gain. With it, a signal that has all but vanished is not trusted.
FAINT = 0.08
PULL = 2e-3  # of the weights' logarithms towards each other, so that none is lost by chance
MAX_FITTED_ROWS = 8000


class Distance(nn.Module):
    """Squared, and over 1 where a channel leaps too far, is far too small, or has gone flat."""

    def __init__(self, lags: Array, period: float, usual_leaps: Array):
        super().__init__()
        older = np.searchsorted(lags, lags + leap_samples(period))
        older = older[older < len(lags)]
        durations = np.gradient(lags[: len(older)].astype(float))
        self.recent = int(np.searchsorted(lags, STUCK_PERIODS * period))
        self.older = nn.Buffer(torch.tensor(older))
        self.durations = nn.Buffer(as_tensor(durations / durations.sum()))
        self.gains = nn.Buffer(as_tensor(1 / usual_leaps[:, None]))

    def forward(self, windows: Tensor) -> Tensor:
        newer = windows[:, :, : len(self.older)]
        leaps = (newer - windows.index_select(2, self.older)).abs() * self.gains
        largest, recent = leaps.amax(dim=2), leaps[:, :, : self.recent].amax(dim=2)
        allowed = (USUAL_LEAPS + LOCAL_LEAPS * (leaps @ self.durations)).clamp(max=GROSS)
        faint = torch.maximum(TINY / (largest + 1e-6), STILL / (recent + 1e-6))
        distance = torch.maximum(largest / allowed, faint).amax(dim=1, keepdim=True)
        return distance * distance


class BandStep(nn.Module):
    """The analytic signal with the squared distance, and the uncertainty."""

    def __init__(
        self,
        innovations: Innovations,
        estimator: nn.Module,
        distance: Distance,
        uncertainty: nn.Module,
    ):
        super().__init__()
        self.innovations, self.estimator = innovations, estimator
        self.distance, self.uncertainty = distance, uncertainty

    def forward(self, state: Tensor) -> tuple[Tensor, Tensor]:
        windows = self.innovations.windows(state)
        innovations = self.innovations(windows)
        analytic = self.estimator(innovations)
        reading = torch.cat([analytic, self.distance(windows)], dim=1)
        return reading, self.uncertainty(innovations, analytic)


class BandEncoder(nn.Module):
    """The amplitude latent is the logarithm of the amplitude over the usual one."""

    def __init__(self, step: BandStep):
        super().__init__()
        self.innovations, self.estimator = step.innovations, step.estimator
        self.log_size = LogSize()

    def forward(self, state: Tensor) -> Tensor:
        analytic = self.estimator(self.innovations(self.innovations.windows(state)))
        return torch.cat([unit_circle(analytic), self.log_size(analytic / USUAL_AMPLITUDE)], dim=1)


def _expected_error(powers: Tensor, noise: Tensor, bend: Tensor) -> Tensor:
    """Follows the rms angle of a constant plus Gaussian noise, from no signal to a clear one."""
    ratios = powers / noise
    return (GUESS**-2 + bend * (ratios + 1e-12).sqrt() + ratios) ** -0.5


class PhaseError(nn.Module):
    def __init__(self, weights: Array, own_share: float, bend: float, floor: float):
        super().__init__()
        self.floor = floor
        self.weights = nn.Buffer(as_tensor(weights[:, None]))
        self.own_share = nn.Buffer(as_tensor(np.array(own_share)))
        self.bend = nn.Buffer(as_tensor(np.array(bend)))

    def forward(self, innovations: Tensor, analytic: Tensor) -> Tensor:
        powers = squared_size(analytic)
        noise = (innovations * innovations) @ self.weights + self.own_share * powers + self.floor
        return _expected_error(powers, noise, self.bend)


def fit_uncertainty(
    innovations: Array, estimates: Array, targets: Array, layout: BandLayout, period: float
) -> PhaseError:
    """From held-out `estimates`, by the likelihood of their errors."""
    rows = slice(None, None, len(targets) // MAX_FITTED_ROWS + 1)
    groups = hats(layout.ages / period, np.array(AGES))
    groups = groups[:, groups.any(axis=0)]
    groups = np.pad(groups / groups.sum(axis=0), [(0, innovations.shape[1] - len(groups)), (0, 0)])
    powers = torch.tensor(np.abs(estimates[rows]) ** 2)
    sources = torch.column_stack([torch.tensor(innovations[rows] ** 2 @ groups), powers])
    errors = torch.tensor(np.angle(estimates * targets.conj())[rows] ** 2)

    floor = (FAINT * rms(np.abs(estimates - targets))) ** 2 + 1e-12

    def loss(values: Array) -> tuple[float, Array]:
        logs = torch.tensor(values, requires_grad=True)
        noise = sources @ logs[:-1].exp() + floor
        expected = _expected_error(powers, noise, logs[-1].exp())
        total = (errors / expected**2 + 2 * expected.log()).mean() + PULL * logs[:-2].var()
        return total.item(), torch.autograd.grad(total, logs)[0].numpy()

    count = sources.shape[1]
    start = np.append(np.full(count, math.log(float((errors * powers).mean()) / count + 1e-6)), -1)
    found = scipy.optimize.minimize(loss, start, jac=True, bounds=[(-16, 4)] * len(start))
    *weights, own_share, bend = np.exp(found.x)
    return PhaseError(groups @ weights, own_share, bend, floor)
