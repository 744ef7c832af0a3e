"""Fit dθ/dt = ω + Z(θ)·u from each mark to the next, with a rate ω for each trial.

A stimulus that is random from moment to moment is summed along paths tied to both marks, which
follow the true phase best. One that repeats or changes slowly needs `locked.py`.
"""

import math

import numpy as np
from scipy import linalg

from controller.arrays import Array
from controller.response.curve import SHAPES, Curve, Fit, hats, shapes
from controller.response.cycles import DrivenCycles, batches, folds
from controller.response.locked import fit_locked
from controller.response.paths import NODES, tied
from controller.response.regression import Design, log_odds, regress

KNOTS = np.linspace(0, math.tau, 11)  # of the transient's dependence on the phase of a push
HATS = hats(NODES, KNOTS)
MULTIPLIERS = (-0.4, 0.15, 0.5, 0.75, 0.9)  # how much of the transient each cycle may leave
REFINEMENTS = 2
SLIP = 0.12  # of the cycles' scatter: how far it moves simulated neurons' curves from their marks,
MAX_SLIP = 0.025  # up to so many radians


def _transients(by_knot: Array, owners: Array, multiplier: float) -> Array:
    """[rows, inputs, terms]: the pushes just after each row's start, just before, and earlier."""
    # A mark is placed by the waveform on both sides of it, so later pushes move it too.
    goes_on = np.diff(owners, prepend=-1) == 0
    before = np.roll(by_knot, 1, axis=0) * goes_on[:, None, None]
    bands = np.array([np.ones(len(goes_on)), -multiplier * np.roll(goes_on, -1)])
    faded = linalg.solve_banded((1, 0), bands, before.reshape(len(before), -1))
    return np.concatenate([by_knot, before, np.roll(faded.reshape(before.shape), 1, 0)], axis=2)


def _fit_tied(cycles: DrivenCycles, basis: Array) -> Fit:
    real, periods, multiplier = cycles.real, cycles.periods, MULTIPLIERS[1]
    table, leads = np.zeros((len(NODES), len(cycles.varies))), np.zeros(len(cycles.owners))
    for refinement in range(1 + REFINEMENTS):
        ends, columns = np.array([leads, np.roll(leads, -1)]), np.hstack([basis, HATS])
        marks, means = cycles.marks, cycles.mean_pushes
        parts = [
            tied(cycles.drive, marks[:, rows], ends[:, rows], table, means[rows]) @ columns
            for rows in batches(np.arange(len(leads)))
        ]
        lasting, by_knot = np.split(np.concatenate(parts), [SHAPES], axis=2)
        designs, fits = {}, {}
        for tried in MULTIPLIERS if refinement == 1 else (multiplier,):
            transient = np.diff(_transients(by_knot, cycles.owners, tried), axis=0)[real]
            designs[tried] = Design(cycles, lasting[real], transient)
            fits[tried] = regress(designs[tried])
        multiplier = max(fits, key=lambda each: fits[each].log_evidence)
        posterior, at_marks = fits[multiplier], _transients(by_knot, cycles.owners, multiplier)
        table = basis @ posterior.lasting.T
        leads = -np.sum(at_marks * posterior.transient, axis=(1, 2))

    others, passing = np.split(posterior.without_fold, [SHAPES], axis=2)
    moved = np.sum(np.diff(at_marks, axis=0)[real] * passing[folds(len(real))], axis=(1, 2))
    lengths = cycles.held_out(basis, others, periods) - moved * periods[cycles.groups] / math.tau
    used = basis.any(axis=0)
    curve = Curve(posterior.lasting, posterior.covariance * np.outer(used, used))
    predicted, odds = cycles.share_explained(lengths), log_odds(designs[multiplier])
    return Fit(curve, leads, periods, posterior.explained, predicted, len(real), odds)


def fit_cycles(cycles: DrivenCycles, may_jump: bool = False) -> Fit:
    """If `may_jump`, Z need not end a cycle where it began, as where a spike resets a neuron."""
    basis = shapes(NODES)
    basis[:, -1] *= may_jump
    return fit_locked(cycles, basis) if cycles.may_lock else _fit_tied(cycles, basis)


def timed_from_marks(fit: Fit, cycles: DrivenCycles) -> Curve:
    """The curve with the band that it needs as that of the undisturbed cycle, from its mark."""
    scatter = math.tau * float(cycles.relative_lengths.std())
    # A free path misses the true phase by the cycle's own noise, half of it on average.
    blur = scatter * math.sqrt((1 - fit.explained) / 2) * cycles.may_lock
    return fit.curve.widened(min(SLIP * scatter, MAX_SLIP), blur)
