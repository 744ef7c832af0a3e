"""The cycles of several trials, each with the stimulus that it got."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from controller.arrays import Array
from controller.response.paths import BATCH, LONGEST, Drive, free

CYCLES_AN_OWN_RATE = 5  # shorter trials share one rate
UNUSUAL = 3.0  # a cycle this many times longer or shorter than usual is a pause or a burst
MAY_LOCK = 0.3  # a stimulus that correlates so with its past can lock the cycles to it
SOON = 0.1  # periods: a stimulus that has changed by then is as good as random
PULSED = 0.7  # of the time, pulses rest at one level,
RESTING = 0.2  # to within so many standard deviations
SPARSE = 1  # pulse a cycle: more than that act like their mean, with noise about it
PAST_ZERO = 0.3  # standard deviations, by which a stimulus of one sign may cross zero
FROM_ZERO = 3.0  # standard deviations: a larger mean is a steady bias
FOLDS, FOLD_RUN = 4, 10  # successive cycles are held out together, as their errors may be alike
JUDGED_SAMPLES = 50_000
JUDGED_CYCLES = 200  # of a stretch, which show that correlation well enough


@dataclass(frozen=True)
class MarkedStretch:
    """Unbroken rhythm, with at least two marks."""

    marks: Array  # where cycles begin, in fractional samples from the stretch's start
    stimulus: Array  # [samples, inputs], held from each sample to the next
    trial: int


def folds(rows: int) -> Array:
    """The fold in which each row is held out."""
    return np.arange(rows) // FOLD_RUN % FOLDS


def is_one_way(stimulus: Array) -> Array:
    """[inputs]: whether each has one sign, and comes back to zero, as light does."""
    some = stimulus[:: len(stimulus) // JUDGED_SAMPLES | 1]
    mean, spread = stimulus.mean(axis=0), stimulus.std(axis=0)
    lowest, low = np.quantile(some * np.sign(mean), [0.001, 0.02], axis=0)
    returns = (lowest >= -PAST_ZERO * spread) & (low <= PAST_ZERO * spread)
    return np.asarray(returns & (mean != 0) & (np.abs(mean) < FROM_ZERO * spread))


def _autocorrelation(stimulus: Array, mean: Array, one_way: Array, period: float) -> float:
    """The largest correlation of an input with itself, from SOON to LONGEST periods later."""
    part = stimulus[: round(JUDGED_CYCLES * period)]
    # A long rest lowers the mean for a while, but cannot entrain the oscillator.
    on = maximum_filter1d(np.abs(part) > np.abs(mean), 2 * math.ceil(period) + 1, axis=0) | ~one_way
    part = on * (part - np.where(one_way, np.sum(on * part, 0) / np.maximum(on.sum(0), 1), mean))
    size = fft.next_fast_len(len(part) + round(LONGEST * period), real=True)
    products = fft.irfft(np.abs(fft.rfft(part, size, axis=0)) ** 2, size, axis=0)
    later = products[math.ceil(SOON * period) : round(LONGEST * period) + 1]
    return float(np.max(np.abs(later) / (products[0] + 1e-300), initial=0))


def _baseline(stimulus: Array, period: float) -> Array:
    """[inputs]: the level between sparse pulses, or else the mean."""
    some = stimulus[:: len(stimulus) // JUDGED_SAMPLES | 1]
    mean, median = stimulus.mean(axis=0), np.median(some, axis=0)
    resting = np.abs(stimulus - median) <= RESTING * some.std(axis=0)
    pulses = np.sum(resting[:-1] & ~resting[1:], axis=0) * period / len(stimulus)
    return np.where((resting.mean(axis=0) > PULSED) & (pulses < SPARSE), median, mean)


class DrivenCycles:
    """A row for each cycle, and for a period before and after each stretch, on one time axis.

    The stimulus is taken less its baseline in the trial, as a steady input is part of the rate.
    `baselines`, `means` and `one_way` are [stretches, inputs].
    """

    def __init__(self, stretches: Sequence[MarkedStretch], dt: float):
        counts = np.array([len(own.marks) - 1 for own in stretches])
        inputs = stretches[0].stimulus.shape[1]
        trials = np.unique([own.trial for own in stretches], return_inverse=True)[1]
        has_own = np.bincount(trials, counts)[trials] >= CYCLES_AN_OWN_RATE
        groups = np.unique(np.where(has_own, trials, -1), return_inverse=True)[1]
        usual, self.baselines = np.zeros(len(counts)), np.zeros((len(counts), inputs))
        self.means, self.one_way = self.baselines.copy(), self.baselines.astype(bool)
        self.varies = np.zeros(inputs, bool)  # each input, while the cycles last
        for members in np.split(np.argsort(groups), np.cumsum(np.bincount(groups))[:-1]):
            group = [stretches[k] for k in members]
            lengths = np.sort(np.concatenate([np.diff(own.marks) for own in group]))
            applied = np.vstack(
                [own.stimulus[int(own.marks[0]) : math.ceil(own.marks[-1])] for own in group]
            )
            usual[members] = period = lengths[len(lengths) // 2]
            self.baselines[members] = _baseline(applied, period)
            self.means[members], self.one_way[members] = applied.mean(axis=0), is_one_way(applied)
            self.varies |= np.ptp(applied, axis=0) > 0

        parts, marks, real, correlations, origins = [], [], [], [], [0]
        for own, period, baseline, mean, one_way in zip(
            stretches, usual, self.baselines, self.means, self.one_way, strict=True
        ):
            gap = math.ceil(period)
            parts.append(np.pad(own.stimulus - baseline, ((gap, gap), (0, 0))))
            edges = (
                np.r_[own.marks[0] - period, own.marks, own.marks[-1] + period] + origins[-1] + gap
            )
            marks.append([edges[:-1], edges[1:]])
            real.append(np.pad(np.abs(np.log(np.diff(own.marks) / period)) < math.log(UNUSUAL), 1))
            correlations.append(_autocorrelation(own.stimulus, mean, one_way, period))
            origins.append(origins[-1] + len(parts[-1]))
        self.drive = Drive(np.vstack(parts), dt)
        self.origins = np.array(
            origins[:-1]
        )  # [stretches]: where each one's part of the drive begins
        self.marks = np.hstack(marks)  # [2, rows]: each row's start and end
        self.owners = np.repeat(np.arange(len(counts)), counts + 2)  # [rows]: their stretches
        excess = self.means - self.baselines
        # [rows, inputs]: ∫ u dt over each row, were the stimulus at its mean
        self.mean_pushes = excess[self.owners] * np.diff(self.marks, axis=0).T * dt
        self.real = np.flatnonzero(np.concatenate(real))  # the rows that are cycles to be fitted
        self.groups = groups[self.owners[self.real]]  # [real], like `lengths`
        self.lengths = np.diff(self.marks, axis=0)[0, self.real]
        self.periods = self.group_means(self.lengths)  # [groups], in samples
        self.relative_lengths = self.lengths / self.periods[self.groups]
        self.may_lock = bool(np.average(np.array(correlations) > MAY_LOCK, weights=counts) > 0.5)

    def group_means(self, values: Array) -> Array:
        return np.bincount(self.groups, values) / np.bincount(self.groups)

    def run(self, basis: Array, coefficients: Array, periods: Array, chosen: Array) -> list[Array]:
        """`paths.free` for the `chosen` among the real cycles, by shape and not by node."""
        parts, table = [], basis @ coefficients.T
        for rows in batches(chosen):
            starts, own = self.marks[0, self.real[rows]], periods[self.groups[rows]]
            lengths, pushes, by_rate = free(self.drive, starts, own, table)
            parts.append((lengths, pushes @ basis, by_rate))
        return [np.concatenate(own) for own in zip(*parts, strict=True)]

    def held_out(self, basis: Array, without_fold: Array, periods: Array) -> Array:
        """[real]: each cycle's length, as the fit without its fold predicts it."""
        lengths, fold = np.zeros(len(self.real)), folds(len(self.real))
        for k in np.unique(fold):
            rows = np.flatnonzero(fold == k)
            lengths[rows] = self.run(basis, without_fold[k], periods, rows)[0]
        return lengths

    def share_explained(self, lengths: Array) -> float:
        """By these predicted lengths, of the true ones' variance about their trials' means."""
        left, whole = (
            np.var(own - self.group_means(own)[self.groups])
            for own in (self.lengths - lengths, self.lengths)
        )
        return float(1 - left / whole) if whole else 0.0


def batches(rows: Array) -> list[Array]:
    return np.array_split(rows, len(rows) // BATCH + 1)
