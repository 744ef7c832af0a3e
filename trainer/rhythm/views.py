"""Other views of a recording, for when a few large values or a sudden jump hide its rhythm."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from controller.arrays import Array
from trainer.rhythm.blocks import MAX_BLOCK, blockwise
from trainer.rhythm.signal import survey_of

MAX_LIKENESS = 0.9  # of values to their ranks, for those to be of use. Gaussian ones have 0.98
MAX_CHANGE = 7  # times the median change from sample to sample nearby: more is a jump
MAX_JUMPS = 10  # in a channel: more are the signal's own
NEARBY = 25  # samples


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


def _jumps(x: Array) -> Array:
    changes = np.diff(x.astype(float), axis=0, prepend=x[:1])
    usual = np.column_stack([median_filter(own, NEARBY) for own in np.abs(changes.T)])
    return changes * (np.abs(changes) > MAX_CHANGE * np.maximum(usual, np.median(usual, axis=0)))


def _without_jumps(trajectories: list[Array]) -> list[Array] | None:
    """The baseline goes on where it was, across a change of medium or a knock to the sensor.

    That matters only to one short stretch: a long record has other cycles to go by.
    """
    x, *others = trajectories
    if (
        others
        or x.size > MAX_BLOCK
        or not 0 < np.count_nonzero(jumps := _jumps(x)) < MAX_JUMPS * x.shape[1]
    ):
        return None
    return [x - np.cumsum(jumps, axis=0)]


def other_views(trajectories: list[Array]) -> Iterator[list[Array]]:
    """Those that differ from the recording itself."""
    for view in (_as_ranks, _without_jumps):
        if changed := view(trajectories):
            yield changed
