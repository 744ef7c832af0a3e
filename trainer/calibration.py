"""From a model's errors on held-out data to the uncertainty that it will claim."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import isotonic_regression

from controller.arrays import Array, rounded
from controller.model.manifest import Calibration

# Bins of distance, as shares of the samples. The few furthest have the errors that matter.
SHARES = (0.25, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99)
PHASE_BINS = 16
SMOOTHING = 0.7  # bins: a few held-out cycles leave each one noisy
PRIOR_CYCLES = 6  # with this many held out, half of a difference between phases is believed
MIN_ERROR = 1e-6  # rad: what float32 resolves


def _rising(distances: Array, squares: Array) -> tuple[Array, Array]:
    """Each bin's mean distance and mean square, which may not fall with the distance."""
    order = np.argsort(distances)
    bins = [
        rows for rows in np.split(order, np.int64(np.multiply(SHARES, len(order)))) if len(rows)
    ]
    places, means = (np.array([own[rows].mean() for rows in bins]) for own in (distances, squares))
    rising = isotonic_regression(means, weights=[len(rows) for rows in bins]).x
    return places, np.maximum(rising, MIN_ERROR**2)


def by_distance(distances: Array, errors: Array) -> Calibration:
    """`errors` are in radians, one for each held-out sample."""
    places, squares = _rising(distances, errors**2)
    return Calibration(rounded(places), rounded(np.sqrt(squares)), [])


def by_distance_and_phase(
    distances: Array, phases: Array, errors: Array, cycles: float
) -> Calibration:
    """`phases` are as the model read them, over this many `cycles`."""
    shares = errors**2 / np.interp(distances, *_rising(distances, errors**2))
    bins = np.rint(phases * PHASE_BINS / math.tau).astype(int) % PHASE_BINS
    totals, counts = (
        gaussian_filter1d(np.bincount(bins, each, PHASE_BINS), SMOOTHING, mode="wrap")
        for each in (shares, np.ones(len(bins)))
    )
    means, trust = (totals + 1) / (counts + 1), cycles / (cycles + PRIOR_CYCLES)
    factors = np.sqrt(trust * means / means.mean() + 1 - trust)
    found = by_distance(distances, errors / factors[bins])
    return Calibration(found.distances, found.errors, rounded(factors))
