"""A band model's step and encoder, and its measure of distance."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from controller.arrays import Array
from trainer.autoencoder import as_tensor, unit_circle
from trainer.causal.window.networks import LogSize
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


class Distance(nn.Module):
    """Squared, and over 1 where a channel leaps too far, is far too small, or has gone flat."""

    older: Tensor
    durations: Tensor
    gains: Tensor

    def __init__(self, lags: Array, period: float, usual_leaps: Array):
        super().__init__()
        older = np.searchsorted(lags, lags + leap_samples(period))
        older = older[older < len(lags)]
        durations = np.gradient(lags[: len(older)].astype(float))
        self.recent = int(np.searchsorted(lags, STUCK_PERIODS * period))
        self.register_buffer("older", torch.tensor(older))
        self.register_buffer("durations", as_tensor(durations / durations.sum()))
        self.register_buffer("gains", as_tensor(1 / usual_leaps[:, None]))

    def forward(self, windows: Tensor) -> Tensor:
        newer = windows[:, :, : len(self.older)]
        leaps = (newer - windows.index_select(2, self.older)).abs() * self.gains
        largest, recent = leaps.amax(dim=2), leaps[:, :, : self.recent].amax(dim=2)
        allowed = (USUAL_LEAPS + LOCAL_LEAPS * (leaps @ self.durations)).clamp(max=GROSS)
        faint = torch.maximum(TINY / (largest + 1e-6), STILL / (recent + 1e-6))
        distance = torch.maximum(largest / allowed, faint).amax(dim=1, keepdim=True)
        return distance * distance


class Windows(nn.Module):
    """States to [n, channels, lags], less the present sample, before float32 loses the swing."""

    def __init__(self, lags: int, channels: int):
        super().__init__()
        self.shape = (-1, lags, channels)

    def forward(self, state: Tensor) -> Tensor:
        windows = state.reshape(self.shape).transpose(1, 2)
        return windows - windows[:, :, :1]


class BandStep(nn.Module):
    """The analytic signal with the squared distance, and the uncertainty."""

    def __init__(
        self,
        windows: Windows,
        innovations: nn.Module,
        estimator: nn.Module,
        distance: Distance,
        uncertainty: nn.Module,
    ):
        super().__init__()
        self.windows, self.innovations, self.estimator = windows, innovations, estimator
        self.distance, self.uncertainty = distance, uncertainty

    def forward(self, state: Tensor) -> tuple[Tensor, Tensor]:
        windows = self.windows(state)
        innovations = self.innovations(windows)
        analytic = self.estimator(innovations)
        reading = torch.cat([analytic, self.distance(windows)], dim=1)
        return reading, self.uncertainty(innovations, analytic)


class BandEncoder(nn.Module):
    """The amplitude latent is the logarithm of the amplitude over the usual one."""

    def __init__(self, step: BandStep):
        super().__init__()
        self.analytic = nn.Sequential(step.windows, step.innovations, step.estimator)
        self.log_size = LogSize()

    def forward(self, state: Tensor) -> Tensor:
        analytic = self.analytic(state)
        return torch.cat([unit_circle(analytic), self.log_size(analytic / USUAL_AMPLITUDE)], dim=1)
