"""Other views of a recording, for when a few large values or a sudden jump hide its rhythm."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from controller.arrays import Array
from controller.outliers import outlier_limit
from trainer.rhythm.blocks import blockwise
from trainer.rhythm.signal import survey_of

MAX_LIKENESS = 0.95  # of values to their ranks, for those to be of use. Gaussian ones have 0.98
MAX_CHANGE = 6  # times the median change from sample to sample: more is a jump
MAX_FLASH = 1 / 24  # of the record's length
MAX_MENDED = 0.25  # of the samples: more jumps than that are the signal's own
MAX_SHORT = 10_000  # samples: a longer record has other cycles to go by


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
