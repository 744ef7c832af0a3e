"""Bayesian regression of cycle lengths on the stimulus, with the priors that the data favours.

A cycle's advance is the lasting effect of the stimulus during it, plus the change, between its two
marks, of a transient: a push also moves the next marks by more or less than it moves the phase.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from controller.arrays import Array
from controller.outliers import outlier_weights
from controller.response.curve import HARMONICS, ORDERS, SHAPES
from controller.response.cycles import FOLDS, DrivenCycles, folds

MIN_PRIOR = 3.0  # standard errors: a probe that shows nothing must leave a wide band, not none
# The noises that are tried: the correlation of successive cycles' errors, and the variance of the
# rate's random step in a cycle, over the noise's. One of the two must be zero.
NOISES = ((-0.49, 0.0), (-0.4, 0.0), (-0.25, 0.0), (0.0, 0.0), (0.25, 0.0), (0.0, 0.01), (0.0, 0.2))


def blocks(covariance: Array, inputs: int) -> Array:
    """[inputs, columns, columns]: each input's own part."""
    return np.einsum("iaib->iab", covariance.reshape(2 * (inputs, len(covariance) // inputs)))


def without_rates(by_rate: Array, table: Array, groups: Array) -> tuple[Array, Array]:
    """The table less what goes with `by_rate` in each group, and the slopes [groups, columns]."""
    sums = np.array([np.bincount(groups, by_rate * column) for column in table.T]).T
    slopes = sums / np.bincount(groups, by_rate**2)[:, None]
    return table - by_rate[:, None] * slopes[groups], slopes


@dataclass(frozen=True)
class Posterior:
    lasting: Array  # [inputs, SHAPES]
    covariance: Array  # [inputs, SHAPES, SHAPES]
    transient: Array  # [inputs, terms]
    without_fold: Array  # [FOLDS, inputs, SHAPES + terms]: the fits that leave one out
    explained: float  # the share of the advances' variance that the stimulus accounts for
    log_evidence: float


@dataclass(frozen=True)
class Moments:
    """All that a fit needs of any number of rows, which are scaled to a size of about one.

    Its settings are the logs of the noise, the corner harmonic, the sizes of the jump and of the
    transient beside Z's, and the size of each input's Z.
    """

    gram: Array  # of the columns: each input's shapes and terms, and last the advances
    rows: int  # less one for each rate
    inputs: int

    def deviations(self, settings: Array) -> Array:
        """The prior standard deviation of each coefficient."""
        corner, jump, transient, *scales = np.exp(settings[1:])
        own = np.full((len(self.gram) - 1) // self.inputs, transient)
        own[:SHAPES] = np.append((1 + (ORDERS / corner) ** 2) ** -2, jump)
        return np.outer(scales, own).ravel()

    def solve(self, settings: Array) -> tuple[float, Array, Array]:
        """Minus twice the log evidence, the coefficients, and their covariance."""
        gram, noise, deviations = self.gram, np.exp(2 * settings[0]), self.deviations(settings)
        scales = np.outer(deviations, deviations)
        precision = gram[:-1, :-1] * scales / noise + np.eye(len(scales))
        covariance = np.linalg.inv(precision) * scales
        coefficients = covariance @ gram[:-1, -1] / noise
        cost = (gram[-1, -1] - coefficients @ gram[:-1, -1]) / noise + self.rows * np.log(noise)
        return cost + np.linalg.slogdet(precision)[1], coefficients, covariance

    def _slopes(self, settings: Array, coefficients: Array, covariance: Array) -> Array:
        """Of the cost, by each setting."""
        priors, weights = self.deviations(settings) ** 2, np.append(coefficients, -1)
        learned = 1 - np.diag(covariance) / priors
        by_deviation = (learned - coefficients**2 / priors).reshape(self.inputs, -1)
        misfit = weights @ self.gram @ weights / np.exp(2 * settings[0])
        summed, steepness = by_deviation.sum(axis=0), (ORDERS / np.exp(settings[1])) ** 2
        return 2 * np.array(
            [
                self.rows - learned.sum() - misfit,
                summed[: len(ORDERS)] @ (4 * steepness / (1 + steepness)),
                summed[len(ORDERS)],
                summed[SHAPES:].sum(),
                *by_deviation.sum(axis=1),
            ]
        )

    @property
    def _bounds(self) -> list[tuple[float, float]]:
        least = np.log(MIN_PRIOR / np.sqrt(self.rows))
        corners = np.log(2), np.log(2 * HARMONICS)
        return [(-6, 1), corners, (-5, 1), (-3, 1), *[(least, 2)] * self.inputs]

    def tune(self) -> tuple[float, Array]:
        """The least cost, and the settings that give it."""

        def cost_and_slopes(settings: Array) -> tuple[float, Array]:
            cost, *posterior = self.solve(settings)
            return cost, self._slopes(settings, *posterior)

        start = np.array([-1, 1, -1, -1, *[0] * self.inputs])
        best = optimize.minimize(cost_and_slopes, start, jac=True, bounds=self._bounds, tol=1e-6)
        return best.fun, best.x

    def step(self, settings: Array) -> tuple[Array, Array, Array]:
        """Settings a step nearer to `tune`'s, and the coefficients and covariance before it."""
        _, coefficients, covariance = self.solve(settings)
        # The cost's curvature is about four times the count of what a setting scales.
        counts = np.array([self.rows, 4 * SHAPES * self.inputs, *[SHAPES / 2] * (2 + self.inputs)])
        steps = np.clip(self._slopes(settings, coefficients, covariance) / (4 * counts), -0.5, 0.5)
        return np.clip(settings - steps, *np.transpose(self._bounds)), coefficients, covariance


class Design:
    """A row for each cycle, with the advances and each input's columns scaled to a size of one."""

    def __init__(self, cycles: DrivenCycles, lasting: Array, transient: Array):
        """Both are [cycles, inputs, terms]: the advance, in radians, that each term would give."""
        self.rows, self.inputs, _ = lasting.shape
        self.groups, advances = cycles.groups, math.tau * (1 - cycles.relative_lengths)
        self._goes_on = np.diff(cycles.real, append=-1) == 1  # whether the next begins at its end
        self.unit = float(advances.std()) + 1e-12
        self.sizes = np.sqrt(np.mean(lasting**2, axis=(0, 2)))[:, None] + 1e-300
        driven = (np.concatenate([lasting, transient], axis=2) / self.sizes).reshape(self.rows, -1)
        self.table = np.column_stack([np.ones(self.rows), driven, advances / self.unit])

    def whitened(self, noise: tuple[float, float], weights: Array) -> tuple[Array, float]:
        """An error in a mark lengthens one cycle and shortens the next, so errors correlate.

        A rate that wanders correlates them all, but not the differences between successive ones.
        """
        (correlation, wander), table = noise, self.table
        # The errors' covariance is tridiagonal: these are its diagonal, and what is below that.
        bands = [np.ones(self.rows), correlation * self._goes_on]
        if wander:
            same_rate = np.diff(self.groups, prepend=-1) == 0
            bands = [1 + same_rate + wander, -1.0 * np.roll(same_rate, -1)]
            table = table - same_rate[:, None] * np.roll(table, 1, axis=0)
        factor = linalg.cholesky_banded(bands, lower=True)
        table = linalg.solve_banded((1, 0), factor, table, check_finite=False)
        table *= weights[:, None]
        table, _ = without_rates(table[:, 0], table[:, 1:], self.groups)
        return table, 2 * np.log(factor[0]).sum()

    def moments(self, table: Array) -> Moments:
        return Moments(table.T @ table, self.rows - int(self.groups.max()) - 1, self.inputs)

    def tune(self, noise: tuple[float, float], weights: Array) -> tuple[float, Array, Array]:
        """The least cost, its settings, and the whitened table."""
        table, log_determinant = self.whitened(noise, weights)
        cost, settings = self.moments(table).tune()
        return cost + log_determinant, settings, table


def regress(design: Design) -> Posterior:
    tuned = ((*design.tune(noise, np.ones(design.rows)), noise) for noise in NOISES)
    cost, settings, table, noise = min(tuned, key=lambda each: each[0])
    residuals = table @ np.append(design.moments(table).solve(settings)[1], -1)
    _, settings, table = design.tune(noise, outlier_weights(residuals, 0.5 * np.exp(settings[0])))
    _, coefficients, covariance = design.moments(table).solve(settings)
    fold = folds(design.rows)
    others = [design.moments(table[fold != k]).solve(settings)[1] for k in range(FOLDS)]

    plain, _ = without_rates(design.table[:, 0], design.table[:, 1:], design.groups)
    weights = np.append(-coefficients, 1)
    fitted, unexplained = np.var(plain[:, :-1] @ coefficients), np.var(plain @ weights)
    inputs, units = design.inputs, design.unit / design.sizes
    lasting, transient = np.split(coefficients.reshape(inputs, -1) * units, [SHAPES], axis=1)
    return Posterior(
        lasting,
        blocks(covariance, inputs)[:, :SHAPES, :SHAPES] * units[:, :, None] ** 2,
        transient,
        without_fold=np.reshape(others, (FOLDS, inputs, -1)) * units,
        explained=float(fitted / (fitted + unexplained + 1e-12)),
        log_evidence=-cost / 2,
    )


def log_odds(design: Design) -> Array:
    """[inputs]: the log of how much likelier the advances are with each input than without it."""
    # Outliers are judged without the fit, which would otherwise set aside whatever it misses.
    weights = outlier_weights(design.table[:, -1], 0.5)
    inputs = np.arange(design.inputs)
    owners = np.append(
        inputs.repeat((design.table.shape[1] - 2) // len(inputs)), -1
    )  # of the columns
    kept = [np.ones(len(owners), bool), *(owners != k for k in inputs)]
    costs = [
        [design.moments(table * columns).tune()[0] + log_determinant for columns in kept]
        for table, log_determinant in (design.whitened(noise, weights) for noise in NOISES)
    ]
    with_all, *without = np.min(costs, axis=0)
    return np.asarray(without - with_all) / 2
