"""Other views of a recording, for when a few large values or a sudden jump hide its rhythm."""

import numpy as np
from scipy.ndimage import median_filter

from controller.arrays import Array
from trainer.rhythm.blocks import blockwise
from trainer.rhythm.signal import survey_of

MAX_CHANGE = 5  # times the median change from sample to sample nearby: more is a jump
NEARBY = 25  # samples


def as_ranks(trajectories: list[Array]) -> list[Array]:
    """No burst of counts and no artefact outweighs the rest. Each channel keeps its spread."""
    survey = survey_of(trajectories)
    levels, shares = np.sort(survey.T), np.sqrt(12) * survey.std(axis=0) / len(survey)

    def ranks(x: Array) -> Array:
        return (np.column_stack(list(map(np.searchsorted, levels, x.T))) * shares).astype("f4")

    return [blockwise(ranks, x) for x in trajectories]


def without_jumps(trajectories: list[Array]) -> list[Array]:
    """The baseline goes on where it was, across a change of medium or a knock to the sensor."""

    def changes(x: Array) -> Array:
        steps = np.diff(x.astype(float), axis=0, prepend=x[:1])
        usual = np.column_stack([median_filter(own, NEARBY) for own in np.abs(steps.T)])
        return np.where(np.abs(steps) > MAX_CHANGE * usual, 0, steps)

    return [np.cumsum(changes(x), axis=0) for x in trajectories]
