"""Runs of unbroken rhythm, each with the marks at which its cycles begin."""

import math

import numpy as np

from controller.arrays import Array
from controller.response.cycles import Stretch
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.rhythm.result import crossings

MAX_LAG = 6  # periods: a stimulus is not taken to act later, unless that is given

Run = tuple[int, Array]  # a trajectory, and the marks of unbroken rhythm in it, in samples


def runs_of(all_phases: list[Array]) -> list[Run]:
    """From unwrapped phases, as `Rhythm` has them."""
    runs = [
        (index, start + crossings(phases[start:stop]))
        for index, phases in enumerate(all_phases)
        for start, stop in true_runs(np.isfinite(phases))
    ]
    return [run for run in runs if len(run[1]) > 1]


def moved(recording: Recording, runs: list[Run], phases: Array) -> list[Run]:
    """With the marks of each run later by so many radians of its mean cycle."""
    kept = []
    for (index, marks), phase in zip(runs, phases, strict=True):
        later = marks + phase / math.tau * np.diff(marks).mean()
        kept.append((index, later[(later >= 0) & (later < len(recording.trajectories[index]))]))
    return [run for run in kept if len(run[1]) > 1]


def reach(marks: Array) -> slice:
    """The samples of a run, and those around it whose pushes may also move its marks."""
    period = np.mean(np.diff(marks))
    return slice(max(int(marks[0] - MAX_LAG * period), 0), int(marks[-1] + 2 * period) + 1)


def stretches_of(recording: Recording, runs: list[Run]) -> list[Stretch]:
    return [
        Stretch(
            marks - reach(marks).start,
            recording.stimuli[index][reach(marks)],
            recording.origin(index).trial,
        )
        for index, marks in runs
    ]
