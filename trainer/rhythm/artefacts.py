"""Keep artefacts from hiding a rhythm.

Cycles are searched for in other views of the recording, which are free of them. A band leaves them
out: a burst makes the whole of its surroundings swing, and an artefact is a leap far beyond those.
The model's distance judges a live window in the same way.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from controller.arrays import Array
from controller.outliers import outlier_limit
from trainer.readers.table import true_runs
from trainer.rhythm.blocks import blocks, blockwise
from trainer.rhythm.passband import Passband
from trainer.rhythm.result import Span
from trainer.rhythm.signal import survey_of

MAX_LIKENESS = 0.95  # of values to their ranks, for those to be of use. Gaussian ones have 0.98
MAX_CHANGE = 6  # times the median change from sample to sample: more is a jump
MAX_FLASH = 1 / 24  # of the record's length
MAX_MENDED = 0.25  # of the samples: more jumps than that are the signal's own
MAX_SHORT = 10_000  # samples: a longer record has other cycles to go by
LEAPS_A_PERIOD = 8  # a leap is the change over this part of a period
USUAL_SHARE = 0.8  # of the cycles make no leap larger than the usual one
USUAL_LEAPS = 3.0  # a leap may be this many times the usual one,
LOCAL_LEAPS = 5.0  # plus this many times the mean about it, as in a burst of sharp waves
GROSS = 30.0  # times the usual leap is too much, however long it lasts
STUCK_PERIODS = 1.0  # with no change at all


def _as_ranks(trajectories: list[Array]) -> list[Array] | None:
    """No burst of counts and no artefact outweighs the rest. Each channel keeps its spread."""
    survey = survey_of(trajectories)
    levels, spreads = np.sort(survey.T), survey.std(axis=0)

    def ranks(x: Array) -> Array:
        places = np.column_stack(list(map(np.searchsorted, levels, x.T)))
        return (np.sqrt(12) * spreads * places / len(survey)).astype(np.float32)

    covariances = np.mean(ranks(survey) * (survey - survey.mean(axis=0)), axis=0)
    if np.all(covariances >= MAX_LIKENESS * spreads**2):
        return None
    return [blockwise(ranks, x) for x in trajectories]


def _without_jumps(trajectories: list[Array]) -> list[Array] | None:
    """Flashes and dropouts are cut out, and the baseline goes on across a change of medium."""
    if len(trajectories) > 1 or not 1 < len(trajectories[0]) <= MAX_SHORT:
        return None
    x = trajectories[0].astype(float)
    limit = outlier_limit(np.diff(x, axis=0), MAX_CHANGE)
    width = 2 * math.ceil(MAX_FLASH * len(x)) + 1
    running = np.column_stack([median_filter(own, width, mode="nearest") for own in x.T])
    flashes = np.abs(x - running) > limit
    x = np.where(flashes, running, x)
    changes = np.diff(x, axis=0, prepend=x[:1])
    jumps = np.abs(changes) > limit
    if not 0 < np.mean(flashes | jumps) < MAX_MENDED:
        return None
    return [x - np.cumsum(changes * jumps, axis=0)]


def other_views(trajectories: list[Array]) -> Iterator[list[Array]]:
    """Those that differ from the recording itself."""
    for view in (_as_ranks, _without_jumps):
        if changed := view(trajectories):
            yield changed


def leap_samples(period: float) -> int:
    return math.ceil(period / LEAPS_A_PERIOD)


def _leaps(x: Array, step: int) -> Array:
    return np.abs(np.pad(x[step:] - x[:-step], [(step, 0), (0, 0)]))


def usual_leaps(trajectories: list[Array], period: float) -> Array:
    """[channels]. Cycles in which a channel stands still do not count."""
    step, cycle = leap_samples(period), math.ceil(period)
    parts = (
        _leaps(x[wide], step)[own]
        for x in trajectories
        if len(x) > step
        for wide, own in blocks(len(x), x.shape[1], cycle)
    )
    largest = np.concatenate([np.maximum.reduceat(x, np.arange(0, len(x), cycle)) for x in parts])
    return np.array([np.quantile(x[x > 0], USUAL_SHARE) if x.any() else 0 for x in largest.T])


def _faults(x: Array, usual: Array, period: float) -> Array:
    """[samples, 2]: whether each is ruled out as an artefact, or as silence."""
    cycle, leaps = math.ceil(period), _leaps(x, leap_samples(period)) / usual
    allowed = USUAL_LEAPS + LOCAL_LEAPS * uniform_filter1d(leaps, 4 * cycle, axis=0)
    wild = np.any(leaps > np.minimum(allowed, GROSS), axis=1)
    still = maximum_filter1d(_leaps(x, 1), math.ceil(STUCK_PERIODS * period), axis=0) == 0
    wild, still = (maximum_filter1d(mask, 2 * cycle + 1) for mask in (wild, still.any(axis=1)))
    return np.column_stack([wild, still & ~wild])


def sort_samples(trajectories: list[Array], band: Passband) -> tuple[list[Span], list[Span]]:
    """The clean stretches, and those left out. Every channel must vary."""
    usual = usual_leaps(trajectories, band.period)
    clean, left_out = [], []
    for k, x in enumerate(trajectories):
        if len(x) <= band.period:
            continue
        faults = blockwise(lambda part: _faults(part, usual, band.period), x, 4 * band.ringing)
        for why, mask in zip(("artefact", "silence"), faults.T, strict=True):
            left_out += [Span(k, a, b, why) for a, b in true_runs(mask).tolist()]
        sound = ~(faults[:, 0] | faults[:, 1])
        clean += [Span(k, a, b) for a, b in true_runs(sound).tolist()]
    return clean, left_out
