"""From a window's innovations to the analytic signal: one filter, and then a mixture of filters.

The best filter differs between a clear rhythm and a faint one, and between the peak and the trough
of a wave that is no sine. So the one filter's estimate sets gates, which blend in corrections. The
gates are blind to the signal's gain. Everything is fitted by ridge regression, and cross-validation
decides how far the corrections and the other channels count.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.causal.band.examples import FOLDS, BandExamples, BandLayout
from trainer.causal.graphs import Project, squared_size

# Ridges are shares of a column's variance.
RIDGE, LEFT_OUT = 1e-3, 1e9
HELPER_RIDGES = (RIDGE, 0.1, 0.5, 3.0, LEFT_OUT)
GATED_RIDGES = (0.05, 0.2, 1.0, LEFT_OUT)
SHAPES = 12  # the leading components of the last cycle or two, on which the corrections act
SOFTNESS = 0.1  # of the usual power: a fainter estimate's phase opens its gates only partly


@dataclass(frozen=True)
class Filter:
    ridges: Array  # [columns]
    weights: Array  # complex [columns]
    held_out: Array  # complex [rows]: each row's estimate by a filter that never saw its fold


@dataclass(frozen=True)
class Estimator:
    network: nn.Module  # innovations to the analytic signal, [n, 2]
    held_out: Array  # as a filter's
    uses_helpers: bool


def as_points(values: Array) -> Array:
    return np.column_stack([values.real, values.imag])


def _best_filter(columns: Array, examples: BandExamples, candidates: Iterable[Array]) -> Filter:
    """Of the `candidates` for the ridges, the one with the least held-out error."""
    weights, moments = examples.weights, []
    for rows in [*map(examples.apart_from, range(FOLDS)), np.ones(len(weights), bool)]:
        roots = np.sqrt(weights[rows] / weights[rows].sum())[:, None]
        weighted, targets = roots * columns[rows], roots * as_points(examples.targets[rows])
        moments.append((weighted.T @ weighted, weighted.T @ targets))
    variances = np.maximum(moments[-1][0].diagonal(), RIDGE)

    def fitted(ridges: Array) -> Filter:
        penalty = np.diag(ridges * variances)
        *folds, whole = (np.linalg.solve(square + penalty, cross) for square, cross in moments)
        held_out = np.choose(examples.fold[:, None], [columns @ each for each in folds])
        return Filter(ridges, whole @ [1, 1j], held_out @ [1, 1j])

    def error(found: Filter) -> float:
        return (weights * examples.recorded) @ np.abs(found.held_out - examples.targets) ** 2

    return min(map(fitted, candidates), key=error)


def _recent_shapes(layout: BandLayout, whiten: Array, period: float) -> Array:
    """[features, shapes]: from innovations to the first channel's leading recent components."""
    count = len(layout.ages)
    levels = np.linalg.inv(whiten)[:, :count].cumsum(axis=1)
    weights = np.exp(-layout.ages / period) * np.sqrt(-np.gradient(layout.ages))
    levels -= np.average(levels, axis=1, weights=weights**2)[:, None]
    return np.linalg.svd(levels * weights, full_matrices=False)[0][:, :SHAPES]


class Gated(nn.Module):
    """The recent shapes times each gate: the estimate's clarity, its cosine and its sine."""

    def __init__(self, shapes: Array, innovations: Array, estimates: Array):
        super().__init__()
        self.shapes = Project(shapes)
        energies = np.sum((innovations @ shapes) ** 2, axis=1)
        self.usual = float(np.median(np.abs(estimates) ** 2 / (energies + 1e-300)))

    def forward(self, innovations: Tensor, estimates: Tensor) -> Tensor:
        shapes = self.shapes(innovations)
        power, usual = squared_size(estimates), self.usual * squared_size(shapes) + 1e-20
        clarity = (power - usual) / (power + usual)
        gates = torch.cat([clarity, estimates / (power + SOFTNESS * usual).sqrt()], dim=1)
        return (gates[:, :, None] * shapes[:, None]).flatten(1)


class Mixture(nn.Module):
    def __init__(self, first: Project, gated: Gated, second: Project):
        super().__init__()
        self.first, self.gated, self.second = first, gated, second

    def forward(self, innovations: Tensor) -> Tensor:
        corrections = self.gated(innovations, self.first(innovations))
        return self.second(torch.cat([innovations, corrections], dim=1))


def fit_estimator(
    examples: BandExamples, layout: BandLayout, whiten: Array, period: float
) -> Estimator:
    """The examples' features are innovations."""
    innovations = examples.features
    own = np.arange(innovations.shape[1]) < len(layout.ages)
    helper_ridges = HELPER_RIDGES[: 1 if own.all() else None]
    one = _best_filter(innovations, examples, (np.where(own, RIDGE, r) for r in helper_ridges))
    first, helped = Project(as_points(one.weights)), not own.all() and one.ridges[-1] < LEFT_OUT

    gated = Gated(_recent_shapes(layout, whiten, period), innovations, one.held_out)
    corrections = gated(as_tensor(innovations), as_tensor(as_points(one.held_out))).numpy()
    candidates = (np.append(one.ridges, [r] * corrections.shape[1]) for r in GATED_RIDGES)
    mixed = _best_filter(np.hstack([innovations, corrections]), examples, candidates)
    if mixed.ridges[-1] == LEFT_OUT:
        return Estimator(first, one.held_out, helped)
    return Estimator(
        Mixture(first, gated, Project(as_points(mixed.weights))), mixed.held_out, helped
    )
