"""Test Z against the phase shifts of the recorded trajectories, whatever the field's form.

From any sample the field predicts a phase, and the trajectory shows the phase that really came.
The miss between the two is the sum of the field's errors along Z, step by step. Near the cycle it
is also the error of Z times the sample's offset, so a regression on the offsets gives that error.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from controller.arrays import Array, rms
from trainer.autoencoder import as_tensor
from trainer.state.field_fit import FieldFit
from trainer.state.orbit import NODES, LearnedOrbit, Mode
from trainer.state.samples import nearest

MAX_STEPS, MIN_ROWS = 600_000, 150_000  # of Runge–Kutta, and of the data: a second or two
MAX_WAIT = 2  # periods; any longer, and noise in the dynamics hides the miss
SECTORS = 32  # of the cycle, each with its own regression
# As shares of a sector's large offsets: above the first, misses count relative to their offsets,
# since Z is the limit of small ones. Below the second, a sample is on the cycle.
LARGE, SETTLED = 0.3, 0.02
NOISY_SPAN = 1 / 8  # periods over which a noisy trajectory's phase is averaged
SEEN_FOLDINGS = 2.0  # of a mode: first for faster ones to go, and then to watch its decay
BEYOND_CHANCE = 1.5  # times the power that noise alone gives the regression, on average


@dataclass(frozen=True)
class _Misses:
    phases: Array  # [n], of the nearest point of the cycle
    offsets: Array  # [n, channels], from that point
    misses: Array  # [n], radians
    runs: Array  # [n]: which unbroken run each is from
    held_out: Array  # [n]


def _chosen_runs(fit: FieldFit) -> list[Array]:
    """The rows of whole runs, for as many as can be afforded. Held-out runs come first."""
    samples, budget = fit.samples, max(MAX_STEPS // fit.substeps, MIN_ROWS)
    starts = fit.random.permutation(samples.starts[samples.ahead[samples.starts] > 1])
    chosen, left = [], budget // 2
    for held_out in (True, False):
        for start in starts[samples.held_out[starts] == held_out]:
            if left > 1:
                chosen.append(start + np.arange(min(samples.ahead[start] + 1, left)))
                left -= len(chosen[-1])
        left += budget // 2
    return chosen


@torch.no_grad()
def _step_errors(fit: FieldFit, orbit: LearnedOrbit, rows: Array) -> Array:
    samples, errors = fit.samples, fit.errors_at(rows)
    if orbit.reset and (at := np.isin(rows, samples.jumps)).any():
        before = as_tensor(samples.states[rows[at]])
        later = orbit.reset.across(fit.field, before.to(fit.device), samples.step).cpu().numpy()
        errors[at] = np.nan_to_num(later - samples.states[rows[at] + 1])
    return errors


def _steadied(phases: Array, step: float) -> Array:
    """Noise cancels from one step's error to the next only if Z is read at a steady phase."""
    turning = step * np.arange(len(phases))
    span = math.ceil(NOISY_SPAN * math.tau / step)
    return turning + np.angle(uniform_filter1d(np.exp(1j * (phases - turning)), span))


def _nodes(phases: Array) -> Array:
    return np.round(phases * NODES / math.tau).astype(int) % NODES


def _firsts(runs: Array) -> Array:
    return np.flatnonzero(np.diff(runs, prepend=-1))


def _find_misses(fit: FieldFit, orbit: LearnedOrbit, noisy: bool) -> _Misses:
    samples, runs = fit.samples, _chosen_runs(fit)
    rows, lengths = np.concatenate(runs), np.array([len(run) for run in runs])
    ends = np.cumsum(lengths)
    ahead = np.repeat(ends, lengths) - 1 - np.arange(len(rows))
    nodes = nearest(samples.states[rows], orbit.states)[0]
    offsets, tangents = samples.states[rows] - orbit.states[nodes], orbit.tangents[nodes]
    along = np.sum(offsets * tangents, axis=1) / np.sum(tangents**2, axis=1)
    offsets -= along[:, None] * tangents
    phases, period = nodes * math.tau / NODES, orbit.period / samples.step
    if noisy:
        parts = np.split(phases, ends[:-1])
        nodes = _nodes(np.concatenate([_steadied(part, math.tau / period) for part in parts]))

    steps, slips = np.flatnonzero(ahead > 0), np.zeros(len(rows))
    errors = _step_errors(fit, orbit, rows[steps])
    slips[steps + 1] = np.sum(orbit.sensitivity[nodes[steps + 1]] * errors, axis=1)
    total = np.cumsum(slips.clip(-math.pi, math.pi))
    # A sample's own noise is in its offset and in its miss, so then the miss is the next one's.
    kept = np.flatnonzero(ahead > noisy)
    since, left = kept + noisy, ahead[kept] - noisy
    # Over whole periods, the field's errors on the cycle itself are the same for every sample.
    waits = np.where(left < period, left, period * np.minimum(left // period, MAX_WAIT))
    misses = np.interp(since + waits, np.arange(len(total)), total) - total[since]
    misses -= waits * np.quantile(misses / waits, 0.5, weights=waits**2, method="inverted_cdf")
    whole = left >= min(period, np.median(lengths) / 2)
    kept, run_of = kept[whole], np.repeat(np.arange(len(runs)), lengths)
    return _Misses(
        phases[kept], offsets[kept], misses[whole], run_of[kept], samples.held_out[rows[kept]]
    )


def sensitivity_error(fit: FieldFit, orbit: LearnedOrbit, noisy: bool) -> Array:
    """[NODES, channels]: the error of Z that the trajectories show.

    A direction that the offsets hardly take at some phase gets a large error from any miss at all.
    """
    found = _find_misses(fit, orbit, noisy)
    distances, channels = np.linalg.norm(found.offsets, axis=1), fit.samples.channels
    whole_size = rms(np.linalg.norm(orbit.sensitivity, axis=1))
    errors, chance = np.zeros((SECTORS, channels)), 0.0
    missed, offered = np.zeros((2, 2))  # in the fitted runs, and in those held out
    for sector, tangent in enumerate(orbit.tangents[:: NODES // SECTORS]):
        away = (found.phases * SECTORS / math.tau - sector + SECTORS / 2) % SECTORS - SECTORS / 2
        rows = np.flatnonzero(np.abs(away) < 1)
        if not len(rows):
            continue
        # As large as in the runs that begin here, if they begin evenly all round the cycle.
        furthest = np.maximum.reduceat(distances[rows], _firsts(found.runs[rows]))
        large = np.quantile(furthest, 1 - 1 / SECTORS)
        rows = rows[distances[rows] > SETTLED * large]
        units, share = np.hypot(distances[rows], LARGE * large), np.sqrt(1 - np.abs(away[rows]))
        offsets = found.offsets[rows] * (share / units)[:, None]
        # One wild trajectory may say that Z is wholly wrong, and no more.
        misses = share * (found.misses[rows] / units).clip(-whole_size, whole_size)
        excited = offsets.T @ offsets
        # Along the cycle no offset points, and Z is known there: it is 1.
        known = np.outer(tangent, tangent) / (tangent @ tangent) + 1e-9 * np.eye(channels)
        solver = np.linalg.inv(excited + np.trace(excited) * known) @ offsets.T
        errors[sector] = solver @ misses
        pulls = solver * (misses - offsets @ errors[sector])
        chance += np.sum(np.add.reduceat(pulls, _firsts(found.runs[rows]), axis=1) ** 2)
        missed += np.bincount(found.held_out[rows], np.abs(misses), 2)
        offered += np.bincount(found.held_out[rows], np.linalg.norm(offsets, axis=1), 2)
    if noisy:
        errors *= math.sqrt(max(0, 1 - BEYOND_CHANCE * chance / np.sum(errors**2)))
    elif offered.all():
        # The fit has taken up some of its own runs' misses. The others show how much.
        fitted, held_out = missed / offered
        errors *= max(1, held_out / fitted)
    return errors[np.round(np.arange(NODES) * SECTORS / NODES).astype(int) % SECTORS]


def decay_error(fit: FieldFit, orbit: LearnedOrbit, mode: Mode) -> float:
    """By what share the runs' own offsets surely decay at another rate than the slowest mode's.

    Noise differs from one sample to the next, so it drops out of a product of two.
    """
    samples = fit.samples
    lag = math.ceil(SEEN_FOLDINGS / (-mode.exponent.real * samples.step))
    starts = samples.starts[samples.ahead[samples.starts] > 2 * lag + 1]
    if len(starts) < 2:
        return 0.0
    states = samples.states[starts + np.array([[lag - 1], [lag], [2 * lag]])]
    nodes = nearest(states.reshape(-1, samples.channels), orbit.states)[0].reshape(3, -1)
    first, now, later = np.sum((states - orbit.states[nodes]) * mode.gradient[nodes], axis=2)
    before = (now * first.conj()).real
    after = (later * first.conj() * np.exp(-mode.exponent * lag * samples.step)).real
    kept = after.sum() / before.sum()  # 1, if the rate is right
    chance = 2 * np.linalg.norm(after - kept * before) / abs(before.sum())
    nearest_kept = np.clip(1, kept - chance, kept + chance)
    return abs(math.log(nearest_kept)) / SEEN_FOLDINGS if nearest_kept > 0 else math.inf
