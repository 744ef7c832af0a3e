"""One complex filter from a window's innovations to the analytic signal, by ridge regression."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from trainer.band.examples import FOLDS, Examples

RIDGE = 1e-3  # of an innovation's variance
HELPER_RIDGES = (1e-3, 0.1, 0.5, 3.0, 1e6)  # the last leaves the other channels out


@dataclass(frozen=True)
class Filter:
    weights: Array  # complex [features]
    held_out: Array  # complex [rows]: each row's estimate by a filter that never saw its fold


def phase_loss(estimates: Array, examples: Examples) -> float:
    """The circular variance of the errors on the recording's own rows."""
    errors = np.angle(estimates * examples.targets.conj())[examples.recorded]
    return float(1 - np.cos(errors).mean())


def fit_filter(examples: Examples, own_features: int) -> Filter:
    """The first `own_features` are the first channel's. The rest count as far as they help."""
    features, weights = examples.features, examples.weights
    moments = []
    for rows in [*map(examples.apart_from, range(FOLDS)), np.ones(len(weights), bool)]:
        weighted = features[rows].T * (weights[rows] / weights[rows].sum())
        moments.append((weighted @ features[rows], weighted @ examples.targets[rows]))
    own, filters = np.arange(features.shape[1]) < own_features, []
    for helper_ridge in HELPER_RIDGES[: 1 if own.all() else None]:
        ridge = np.diag(np.where(own, RIDGE, helper_ridge))
        *folds, whole = (np.linalg.solve(square + ridge, cross) for square, cross in moments)
        held_out = np.choose(examples.fold, [features @ each for each in folds])
        filters.append(Filter(whole, held_out))
    return min(filters, key=lambda each: phase_loss(each.held_out, examples))
