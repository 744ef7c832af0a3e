"""A window as its innovations: what each part adds to the older parts, in standard deviations."""

import math

import numpy as np
import scipy.linalg
from torch import Tensor, nn

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.causal.band.examples import BandExamples, BandLayout
from trainer.rhythm.passband import Passband

# Of the band's power, as white noise in each period's mean. Whitening would otherwise magnify what
# a clean recording happens to lack.
NOISE_FLOOR = 1e-5
USUAL_SHARE = 0.98  # of the windows hold a usual amount of a nuisance
MARGIN = 2.0  # at this many times the usual power, half of it is taken out
MAX_NUISANCE = 0.3  # of the features, so that enough are left to compare them with
MIN_POWER = 1e-8
HUM_MARGIN = 1.1  # hum this near the band cannot be told from the rhythm


class Denoise(nn.Module):
    """Takes out drift and hum where they stand out, and only there.

    A filter that was always blind to them would be a few percent worse wherever they are absent.
    """

    def __init__(self, directions: Array, innovations: Array):
        """`directions` is [features, nuisances], orthonormal."""
        super().__init__()
        self.directions = nn.Buffer(as_tensor(directions))
        shares = self._split(as_tensor(innovations))[2].numpy()
        usual = np.quantile(shares, USUAL_SHARE, axis=0)
        self.limits = nn.Buffer(as_tensor(MARGIN * usual + 1e-6))

    def _split(self, innovations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        amounts = innovations @ self.directions
        rest = innovations - amounts @ self.directions.T
        power = (rest * rest).mean(dim=1, keepdim=True) + MIN_POWER
        return rest, amounts, amounts * amounts / power

    def forward(self, innovations: Tensor) -> Tensor:
        rest, amounts, shares = self._split(innovations)
        excess = (shares / self.limits).clamp(max=1e6)
        return rest + (amounts / (1 + excess * excess * excess)) @ self.directions.T


def whitening(examples: BandExamples, layout: BandLayout, band: Passband) -> Array:
    """[features, features], triangular, so that the first channel's come from it alone."""
    features, weights = examples.features, examples.weights
    covariance = (features.T * weights) @ features
    noise = NOISE_FLOOR * band.period * layout.pooling.T @ layout.pooling  # of one source
    covariance += np.kron(np.eye(layout.mixing.shape[1]), noise) * (weights @ examples.sizes**2) / 2
    root = np.linalg.cholesky(covariance)
    return scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T


def nuisances(layout: BandLayout, band: Passband, whiten: Array, mains: list[float]) -> Array:
    """[features, nuisances]: a slope, a bend, and hum at the `mains`, in cycles a sample."""
    ages = layout.lags / layout.lags[-1]
    shapes = [ages, ages**2]
    for line in mains:
        apart = not band.low / HUM_MARGIN < line < band.high * HUM_MARGIN
        if apart and band.low < line < 0.5 and len(shapes) + 2 <= MAX_NUISANCE * len(layout.ages):
            shapes += [wave(math.tau * line * layout.lags) for wave in (np.cos, np.sin)]
    each = np.kron(np.eye(layout.mixing.shape[1]), np.array(shapes) @ layout.pooling)
    directions, sizes = np.linalg.qr((each @ whiten).T)
    return directions[:, np.abs(np.diag(sizes)) > 1e-6]


class Innovations(nn.Module):
    def __init__(self, layout: BandLayout, whiten: Array, denoise: Denoise):
        super().__init__()
        self.mixing = nn.Buffer(as_tensor(layout.mixing.T))
        self.pooling = nn.Buffer(as_tensor(layout.pooling))
        self.whiten = nn.Buffer(as_tensor(whiten))
        self.denoise, self.shape = denoise, (-1, len(layout.lags), len(layout.mixing))

    def windows(self, state: Tensor) -> Tensor:
        """[n, channels, lags], less the present sample, before float32 loses the swing."""
        windows = state.reshape(self.shape).transpose(1, 2)
        return windows - windows[:, :, :1]

    def forward(self, windows: Tensor) -> Tensor:
        sources = self.mixing @ windows if self.mixing.numel() > 1 else self.mixing * windows
        return self.denoise((sources @ self.pooling).flatten(1) @ self.whiten)
