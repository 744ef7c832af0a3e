"""A stimulus of one sign has a mean, which changes the period. The *free* period is without it.

Z's own mean says how much, to first order. That misses what is not linear, so cycles in which the
stimulus rested correct it, as far as their number allows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.outliers import outlier_weights
from controller.response.curve import Curve, Fit
from controller.response.cycles import DrivenCycles

# Periods from a cycle's start, between which the stimulus must rest. Going by the cycle's own end
# would favour short cycles, which catch fewer pulses.
QUIET = (-0.75, 1.2)
FAINT = 0.05  # of its mean: so little counts as a rest, as in a noisy record of the stimulus
MIN_RESTS = 4
MAX_CORRECTION = 3  # standard errors. Rests that differ by more show a drift of the rate
MAX_SHIFT = 0.5  # of the rate
# The *bend* is how much the mean changes the phase's speed round the cycle, as an rms share. The
# *kick* is how far one pulse moves the phase, beyond what pulses of the other sign would cancel.
BEND_SLIP, KICK_SLIP = 0.3, 0.45  # rad for each: how far they move simulated neurons' curves
KICKS_A_CYCLE, JUDGED_CYCLES = 12, 2000
LARGE_SLIP = 0.06  # rad: beyond it, that is a good part of Z's error
ROUGH_PERIOD = 0.005


class Unstimulated(NamedTuple):
    period: float | None  # in model time. None unless an input has one sign
    curve: Curve  # whose band allows for what the mean does to Z
    warnings: list[str]


def period_warnings(names: Sequence[str], error: float) -> list[str]:
    """`error` is the free period's, as a share."""
    return [
        f"The stimulus {', '.join(names)} has one sign, so its mean changes the period, and the "
        f"period without it is uncertain by {error:.1%}. Leave it at zero for several cycles now "
        "and then, or record for longer."
    ] * (error > ROUGH_PERIOD)


def _rested(cycles: DrivenCycles, period: float, driven: Array, dt: float) -> Array:
    """[real]: whether the inputs with the means `driven` were at rest for each cycle."""
    edges = cycles.marks[0, cycles.real] + period * np.array(QUIET)[:, None]
    levels = cycles.drive.pushes(edges)[0] / (np.ptp(QUIET) * period * dt)
    levels += cycles.baselines[cycles.owners[cycles.real]]
    return np.asarray(np.all((np.abs(levels) <= FAINT * driven) | (driven == 0), axis=1))


def _kicks(cycles: DrivenCycles, rows: Array) -> Array:
    """[inputs]: ∫ u dt of a typical pulse, by the third moment of the pushes."""
    starts, ends = cycles.marks[:, rows[:: len(rows) // JUDGED_CYCLES + 1]]
    pushes = cycles.drive.pushes(np.linspace(starts, ends, KICKS_A_CYCLE + 1))
    pushes -= pushes.mean(axis=(0, 1))
    return np.asarray(np.abs(np.sum(pushes**3, (0, 1))) / (np.sum(pushes**2, (0, 1)) + 1e-300))


def _correction(misses: Array, prior_error: float) -> tuple[float, float]:
    """From the log lengths of rested cycles over the expected ones. Also the error that is left."""
    if len(misses) < MIN_RESTS:
        return 0.0, prior_error
    middle = np.median(misses)
    misses = middle + (misses - middle) * outlier_weights(misses - middle, 0.5 * misses.std())
    noise = misses.var(ddof=1) / len(misses)
    trust = prior_error**2 / (prior_error**2 + noise + 1e-300)
    correction = np.clip(
        trust * misses.mean(), -MAX_CORRECTION * prior_error, MAX_CORRECTION * prior_error
    )
    left = math.hypot(math.sqrt(trust * noise), trust * misses.mean() - correction)
    return float(correction), left


def without_mean(
    cycles: DrivenCycles, fit: Fit, curve: Curve, names: Sequence[str], dt: float
) -> Unstimulated:
    owners, groups = cycles.owners[cycles.real], cycles.groups
    one_way = cycles.one_way[owners]  # [real, inputs]
    if not (lit := one_way.any(axis=1)).any():
        return Unstimulated(None, curve, [])
    levels = (cycles.baselines if cycles.may_lock else cycles.means)[owners] * one_way
    fitted = fit.periods[groups]
    shifts = levels @ curve.coefficients[:, 0] * fitted * dt / math.tau
    expected = fitted / (1 - np.clip(shifts, -MAX_SHIFT, MAX_SHIFT))
    period = float(expected[lit].mean())

    driven = np.abs(cycles.means[owners] * one_way)[lit].mean(axis=0)
    shares = driven * period * dt / math.tau
    bend = float(shares @ np.sqrt(curve.powers))
    unknown = shares**2 @ curve.covariance[:, 0, 0]
    unknown += (cycles.lengths[lit].mean() / period - 1) ** 2 * min(curve.errors.min(), 1) ** 2
    # Terms of second order: in the mean, and in the pushes about it.
    varied = fit.explained * np.var(math.tau * cycles.relative_lengths)
    prior_error = math.sqrt(unknown + bend**4 + (varied / math.tau) ** 2)
    # A trial that had no stimulus at all is measured against those that had.
    misses = np.log(cycles.lengths / np.where(lit, expected, period))
    correction, error = _correction(misses[_rested(cycles, period, driven, dt)], prior_error)

    kick = float(_kicks(cycles, cycles.real[lit]) * (driven > 0) @ np.sqrt(curve.powers))
    slip = math.hypot(BEND_SLIP * bend, KICK_SLIP * kick)

    names = [name for name, mean in zip(names, driven, strict=True) if mean]
    warnings = period_warnings(names, error) + [
        f"The stimulus {', '.join(names)} has one sign, and is strong enough to change the "
        "response itself, so the band is widened. Use a weaker stimulus, or shorter pulses."
    ] * (slip > LARGE_SLIP)
    return Unstimulated(period * math.exp(correction) * dt, curve.widened(slip, 0), warnings)
