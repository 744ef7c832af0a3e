"""A fitted phase response, and how well it is known."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.response.regression import ORDERS, shapes

NORMAL_95 = 1.96
UNMODELLED = 1.25  # for nonlinear effects, without which simulated neurons' bands cover under 90%
WANTED_ERROR = 0.1  # of Z's own size
_EVEN = shapes((np.arange(64) + 0.5) * math.tau / 64)
PRODUCTS = _EVEN.T @ _EVEN / len(_EVEN)  # the mean over the cycle of one shape times another


@dataclass(frozen=True)
class Curve:
    coefficients: Array  # [inputs, SHAPES], in radians per unit of input and of time
    covariance: Array  # [inputs, SHAPES, SHAPES]

    def at(self, phases: Array) -> Array:
        """[phases, inputs]: Z, for phases from 0 to 2π."""
        return shapes(phases) @ self.coefficients.T

    def band(self, phases: Array) -> Array:
        """[phases, inputs]: half the width of the 95% band."""
        basis = shapes(phases)
        variances = np.einsum("pa,iab,pb->pi", basis, self.covariance, basis)
        return NORMAL_95 * UNMODELLED * np.sqrt(variances)

    def with_doubt(self, slip: float, blur: float) -> "Curve":
        """With a band that allows for a shift, and for smoothing, by about so many radians."""
        cosines, sines = (self.coefficients[:, k:-1:2] * ORDERS[1::2] for k in (1, 2))
        shifted = np.zeros_like(self.coefficients)
        shifted[:, 1:-1:2], shifted[:, 2:-1:2] = slip * sines, -slip * cosines
        lost = self.coefficients * np.append(1 - np.exp(-((blur * ORDERS) ** 2) / 2), 0)
        doubts = np.array([shifted, lost])
        return Curve(self.coefficients, self.covariance + np.einsum("kia,kib->iab", doubts, doubts))

    @property
    def powers(self) -> Array:
        """[inputs]: the mean of Z² over the cycle."""
        return np.sum(self.coefficients @ PRODUCTS * self.coefficients, axis=1) + 1e-300

    @property
    def errors(self) -> Array:
        """[inputs]: the expected rms error, over Z's rms."""
        return UNMODELLED * np.sqrt(np.sum(self.covariance * PRODUCTS, axis=(1, 2)) / self.powers)

    @property
    def gain_errors(self) -> Array:
        """[inputs]: the standard error of ⟨Ẑ·Z⟩/⟨Ẑ·Ẑ⟩, whose expected value is 1.

        A stimulus shaped by the fitted Ẑ moves the phase by that many times what was meant.
        """
        along = self.coefficients @ PRODUCTS / self.powers[:, None]
        variances = np.einsum("ia,iab,ib->i", along, self.covariance, along)
        return np.where(variances > 0, np.sqrt(np.abs(variances)), np.inf)


@dataclass(frozen=True)
class Fit:
    curve: Curve
    leads: Array  # [rows of Cycles]: how far the phase is past a whole turn as each begins
    periods: Array  # [groups], in samples: under the mean stimulus, or the baseline if it may lock
    explained: float  # the share of the cycle lengths' variance that the stimulus accounts for
    predicted: float  # the same for held-out cycles, from their starts and the stimulus alone
