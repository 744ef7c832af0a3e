"""Bayesian regression of cycle lengths on the stimulus, with the priors that the data favours.

A cycle's advance is the lasting effect of the stimulus during it, plus the change, between its two
marks, of a transient: a push also moves the next marks by more or less than it moves the phase.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from controller.arrays import Array

HARMONICS = 12
ORDERS = np.append(0, np.repeat(np.arange(1, HARMONICS + 1), 2))  # of each column of `waves`
LEAST_PRIOR = 3.0  # standard errors: a probe that shows nothing must leave a wide band, not none
OUTLIER = 3.0  # standard deviations, beyond which a cycle counts for less


def waves(phases: Array) -> Array:
    """[phases, ORDERS]: 1, cos θ, sin θ, cos 2θ, …"""
    columns = np.exp(1j * np.outer(phases, np.arange(1, HARMONICS + 1))).view(float)
    return np.column_stack([np.ones(len(phases)), columns])


@dataclass(frozen=True)
class Design:
    """A row for each cycle."""

    advances: Array  # [rows]: in radians, against the mean cycle
    follows: Array  # [rows]: whether the row before ends at the mark where this one begins
    lasting: Array  # [rows, inputs, ORDERS]: ∫ wave(θ) u dt over the cycle
    transient: Array  # [rows, inputs, terms]
    nuisance: Array  # [rows, columns]: what else sets a cycle's length


@dataclass(frozen=True)
class Posterior:
    lasting: Array  # [inputs, ORDERS]
    covariance: Array  # [inputs, ORDERS, ORDERS]
    transient: Array  # [inputs, terms]
    explained: float  # the share of the advances' variance that the stimulus accounts for
    log_evidence: float


class _Problem:
    """The design in units where the advances and each input's columns are of size one."""

    def __init__(self, design: Design):
        self.design = design
        self.rows, self.inputs, self.terms = design.transient.shape
        self.unit = float(design.advances.std()) + 1e-12
        self.sizes = np.sqrt(np.mean(design.lasting**2, axis=(0, 2)))[:, None] + 1e-300
        driven = np.concatenate([design.lasting, design.transient], axis=2) / self.sizes
        columns = [driven.reshape(self.rows, -1), design.nuisance, design.advances / self.unit]
        self.table = np.column_stack(columns)
        self.weights = np.ones(self.rows)

    def whitened(self, correlation: float) -> tuple[Array, float]:
        """An error in a mark lengthens one cycle and shortens the next, so errors correlate."""
        bands = np.array([np.ones(self.rows), correlation * np.roll(self.design.follows, -1)])
        factor = linalg.cholesky_banded(bands, lower=True)
        table = linalg.solve_banded((1, 0), factor, self.table, check_finite=False)
        return table * self.weights[:, None], 2 * np.log(factor[0]).sum()

    def deviations(self, settings: Array) -> Array:
        """The prior standard deviation of each coefficient."""
        corner, transient, *scales = np.exp(settings[1:])
        own = np.append((1 + (ORDERS / corner) ** 2) ** -2, np.full(self.terms, transient))
        return np.append(np.outer(scales, own), np.full(self.design.nuisance.shape[1], 10.0))

    def solve(self, gram: Array, settings: Array) -> tuple[float, Array, Array]:
        """Minus twice the log evidence, the coefficients, and their precision's Cholesky factor."""
        noise, deviations = np.exp(2 * settings[0]), self.deviations(settings)
        precision = gram[:-1, :-1] * np.outer(deviations, deviations) / noise
        factor = linalg.cholesky(precision + np.eye(len(deviations)), lower=True)
        pulled = linalg.solve_triangular(factor, gram[:-1, -1] * deviations / noise, lower=True)
        cost = gram[-1, -1] / noise - pulled @ pulled + self.rows * np.log(noise)
        coefficients = deviations * linalg.solve_triangular(factor, pulled, lower=True, trans="T")
        return cost + 2 * np.log(np.diag(factor)).sum(), coefficients, factor

    def tune(self, correlation: float) -> tuple[float, Array]:
        """The best cost and settings: the logs of the noise, corner harmonic and prior scales."""
        table, log_determinant = self.whitened(correlation)
        gram = table.T @ table
        least = np.log(LEAST_PRIOR / np.sqrt(self.rows))
        bounds = [(-6, 1), (np.log(2), np.log(2 * HARMONICS)), (-3, 1), *[(least, 2)] * self.inputs]
        start = np.array([-1, 1, -1, *[0] * self.inputs])
        best = optimize.minimize(lambda x: self.solve(gram, x)[0], start, bounds=bounds, tol=1e-5)
        return best.fun + log_determinant, best.x


def regress(design: Design, correlations: tuple[float, ...]) -> Posterior:
    problem = _Problem(design)
    tuned = {correlation: problem.tune(correlation) for correlation in correlations}
    correlation = min(tuned, key=lambda correlation: tuned[correlation][0])
    cost, settings = tuned[correlation]
    table, _ = problem.whitened(correlation)
    residuals = np.abs(table[:, -1] - table[:, :-1] @ problem.solve(table.T @ table, settings)[1])
    usual = max(1.5 * np.median(residuals), 0.5 * np.exp(settings[0]))
    problem.weights = np.minimum(1, OUTLIER * usual / (residuals + 1e-300))
    _, settings = problem.tune(correlation)
    table, _ = problem.whitened(correlation)
    _, coefficients, factor = problem.solve(table.T @ table, settings)
    root = linalg.solve_triangular(factor, np.diag(problem.deviations(settings)), lower=True)
    width, units = len(ORDERS) + problem.terms, problem.unit / problem.sizes
    driven = coefficients[: problem.inputs * width].reshape(problem.inputs, width) * units
    blocks = [root[:, k * width :][:, : len(ORDERS)] * units[k] for k in range(problem.inputs)]
    covariance = np.array([block.T @ block for block in blocks])
    fitted = problem.table[:, : driven.size] @ coefficients[: driven.size]
    unexplained = problem.table[:, -1] - problem.table[:, :-1] @ coefficients
    explained = float(fitted.var() / (fitted.var() + unexplained.var() + 1e-12))
    lasting, transient = np.split(driven, [len(ORDERS)], axis=1)
    return Posterior(lasting, covariance, transient, explained, -cost / 2)
