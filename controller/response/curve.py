"""A fitted phase response, and how well it is known."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from controller.arrays import Array

HARMONICS = 12
ORDERS = np.append(0, np.repeat(np.arange(1, HARMONICS + 1), 2))  # of the waves in `shapes`
SHAPES = len(ORDERS) + 1
NORMAL_95 = 1.96
UNMODELLED = 1.25  # for nonlinear effects, without which simulated neurons' bands cover under 90%
SURE_GAIN = 0.2  # at this standard error, an effect under half the one meant is a 1% chance
FIXED_ERROR = 0.15  # of Z's own size: its 95% band is then about 30% of it
WANTED_ERROR = 0.1  # what to record for, so that a second estimate is under FIXED_ERROR too
WANTED_GAIN_ERROR = SURE_GAIN / 2  # likewise, so that a second estimate is sure of the effect too
MIN_CYCLES = 40  # before anything is concluded: ten in each held-out quarter
MIN_ODDS = 3000  # for an effect against none, so that a sham passes about once in as many


def is_sure(gain_errors: Array | float) -> Array:
    """Whether each effect is known well enough to control with. NaN is not."""
    return np.asarray(np.less_equal(gain_errors, SURE_GAIN))


class Verdict(IntEnum):
    """How well the response to an input is known. Each level includes those below it."""

    UNSURE = 0
    EFFECT_SURE = 1  # a stimulus moves the phase about as meant, which is enough to control
    SHAPE_FIXED = 2  # Z is known at every phase

    @classmethod
    def of(cls, gain_error: float, error: float = math.inf) -> "Verdict":
        """From `Curve.gain_errors` and `Curve.errors`."""
        if not is_sure(gain_error):
            return cls.UNSURE
        return cls.SHAPE_FIXED if error < FIXED_ERROR else cls.EFFECT_SURE


def verdicts(gain_errors: Array, errors: Array) -> Array:
    """[inputs]: the `Verdict` on each."""
    return np.array([Verdict.of(*own) for own in zip(gain_errors, errors, strict=True)])


def shapes(phases: Array) -> Array:
    """[phases, SHAPES]: 1, cos θ, sin θ, cos 2θ, …, and a ramp for a curve that jumps at 2π."""
    waves = np.exp(1j * np.outer(phases, np.arange(1, HARMONICS + 1))).view(float)
    return np.column_stack([np.ones(len(phases)), waves, phases / math.pi - 1])


def hats(places: Array, nodes: Array) -> Array:
    """[places, nodes]: the weights of linear interpolation between the nodes."""
    return np.column_stack([np.interp(places, nodes, unit) for unit in np.eye(len(nodes))])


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

    def from_phase(self, origin: float) -> "Curve":
        """The same curve, which must have no jump, with its phase zero at `origin`."""
        turn = np.eye(SHAPES)
        for k in range(1, HARMONICS + 1):
            cosine, sine = math.cos(k * origin), math.sin(k * origin)
            turn[2 * k - 1 : 2 * k + 1, 2 * k - 1 : 2 * k + 1] = [[cosine, sine], [-sine, cosine]]
        return Curve(self.coefficients @ turn.T, turn @ self.covariance @ turn.T)

    def widened(self, slip: Array | float, blur: float) -> "Curve":
        """With a band that allows for a shift, and for smoothing, by about so many radians.

        The `slip` may be one for each input.
        """
        # The rms change of a wave that is shifted at random, which is √2 at the most.
        changes = np.sqrt(-2 * np.expm1(-(np.outer(slip, ORDERS[1::2]) ** 2) / 2))
        cosines, sines = (self.coefficients[:, k:-1:2] * changes for k in (1, 2))
        shifted = np.zeros_like(self.coefficients)
        shifted[:, 1:-1:2], shifted[:, 2:-1:2] = sines, -cosines
        lost = self.coefficients * np.append(1 - np.exp(-((blur * ORDERS) ** 2) / 2), 0)
        errors = np.array([shifted, lost])
        return Curve(self.coefficients, self.covariance + np.einsum("kia,kib->iab", errors, errors))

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
    leads: Array  # [rows of DrivenCycles]: how far the phase is past a whole turn as each begins
    periods: Array  # [groups], in samples: under the mean stimulus, or the baseline if it may lock
    explained: float  # the share of the cycle lengths' variance that the stimulus accounts for
    predicted: float  # the same for held-out cycles, from their starts and the stimulus alone
    cycles: int
    log_odds: Array | float = math.inf  # [inputs]: for an effect, where the fit chose its priors

    @property
    def gain_errors(self) -> Array:
        """[inputs]: the curve's, and at least 1 where chance may explain the fit.

        The curve's own errors take the noise as known. A few dozen cycles can mislead about it.
        """
        borne_out = self.cycles >= MIN_CYCLES and self.predicted > 0
        real = borne_out & (np.asarray(self.log_odds) >= math.log(MIN_ODDS))
        return np.maximum(self.curve.gain_errors, np.where(real, 0, 1))
