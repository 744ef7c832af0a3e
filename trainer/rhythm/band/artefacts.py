"""The stretches of a recording that are fit to learn a band's phase from.

A burst makes the whole of its surroundings swing, and an artefact is a leap far beyond them. The
model's distance judges a live window in the same way.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from controller.arrays import Array
from trainer.readers.table import true_runs
from trainer.rhythm.band.passband import Passband
from trainer.rhythm.blocks import blocks, blockwise
from trainer.rhythm.result import Stretch

LEAPS_A_PERIOD = 8  # a leap is the change over this part of a period
USUAL_SHARE = 0.8  # of the cycles make no leap larger than the usual one
USUAL_LEAPS = 3.0  # a leap may be this many times the usual one,
LOCAL_LEAPS = 5.0  # plus this many times the mean about it, as in a burst of sharp waves
GROSS = 30.0  # times the usual leap is too much, however long it lasts
STUCK_PERIODS = 1.0  # with no change at all


def leap_samples(period: float) -> int:
    return math.ceil(period / LEAPS_A_PERIOD)


def _leaps(x: Array, step: int) -> Array:
    return np.abs(np.pad(x[step:] - x[:-step], [(step, 0), (0, 0)]))


def usual_leaps(trajectories: list[Array], period: float) -> Array:
    """[channels]. Cycles in which a channel stands still have no say."""
    step, cycle = leap_samples(period), math.ceil(period)
    largest = np.concatenate(
        [
            np.maximum.reduceat(
                _leaps(x[wide], step)[own], np.arange(0, own.stop - own.start, cycle)
            )
            for x in trajectories
            if len(x) > step
            for wide, own in blocks(len(x), x.shape[1], cycle)
        ]
    )
    return np.array(
        [np.quantile(own[own > 0], USUAL_SHARE) if own.any() else 0 for own in largest.T]
    )


def _faults(x: Array, usual: Array, period: float) -> Array:
    """[samples, 2]: whether each is ruled out as an artefact, or as silence."""
    cycle, leaps = math.ceil(period), _leaps(x, leap_samples(period)) / usual
    allowed = USUAL_LEAPS + LOCAL_LEAPS * uniform_filter1d(leaps, 4 * cycle, axis=0)
    wild = np.any(leaps > np.minimum(allowed, GROSS), axis=1)
    still = maximum_filter1d(_leaps(x, 1), math.ceil(STUCK_PERIODS * period), axis=0) == 0
    wild, still = (maximum_filter1d(mask, 2 * cycle + 1) for mask in (wild, still.any(axis=1)))
    return np.column_stack([wild, still & ~wild])


def sort_samples(trajectories: list[Array], band: Passband) -> tuple[list[Stretch], list[Stretch]]:
    """The clean stretches, and those left out. Every channel must vary."""
    usual = usual_leaps(trajectories, band.period)
    clean, left_out = [], []
    for k, x in enumerate(trajectories):
        if len(x) <= band.period:
            continue
        faults = blockwise(lambda part: _faults(part, usual, band.period), x, 4 * band.ringing)
        for why, mask in zip(("artefact", "silence"), faults.T, strict=True):
            left_out += [Stretch(k, a, b, why) for a, b in true_runs(mask).tolist()]
        sound = ~(faults[:, 0] | faults[:, 1])
        clean += [Stretch(k, a, b, "") for a, b in true_runs(sound).tolist()]
    return clean, left_out
