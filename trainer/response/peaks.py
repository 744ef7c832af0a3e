"""Cycles that begin at the peaks of a waveform's first channel: in a neuron, its spikes."""

import math
from collections import defaultdict

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.response.cycles import Stretch
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.rhythm.result import Rhythm, crossings
from trainer.rhythm.verdict import LEAST_CYCLES

CREST = 0.95  # of the waveform's range: the middle of what is higher is its peak
AVERAGED = 200  # cycles of a trajectory, which show the waveform well enough

Run = tuple[int, Array]  # a trajectory, and the marks of unbroken rhythm in it, in samples


def runs_of(rhythm: Rhythm) -> list[Run]:
    runs = [
        (index, start + crossings(phases[start:stop]))
        for index, phases in enumerate(rhythm.phases)
        for start, stop in true_runs(np.isfinite(phases))
    ]
    return [run for run in runs if len(run[1]) > 1]


def reach(marks: Array) -> slice:
    """The samples of a run, and those of two cycles on each side, whose pushes also move marks."""
    margin = 2 * np.mean(np.diff(marks))
    return slice(max(int(marks[0] - margin), 0), int(marks[-1] + margin) + 1)


def stretches_of(recording: Recording, runs: list[Run]) -> list[Stretch]:
    return [
        Stretch(
            marks - reach(marks).start,
            recording.stimuli[index][reach(marks)],
            recording.origin(index).trial,
        )
        for index, marks in runs
    ]


def mean_waveform(recording: Recording, runs: list[Run], shares: Array, at: Array) -> Array:
    """The first channel, `shares` of each cycle and `at` samples after the cycle's start."""
    parts = []
    for index, marks in runs:
        x, some = recording.trajectories[index][:, 0], marks[: AVERAGED + 1]
        places = some[:-1, None] + np.outer(np.diff(some), shares) + at
        parts.append(np.interp(places, np.arange(len(x)), x))
    return np.vstack(parts).mean(axis=0)


def _at_peaks(recording: Recording, runs: list[Run], period: float | None) -> list[Run]:
    assert period is not None
    lags = np.linspace(-0.5, 0.5, 512, endpoint=False) * period / recording.dt
    waveform = mean_waveform(recording, runs, 0 * lags, lags)
    lags += lags[np.argmax(waveform)]
    waveform = mean_waveform(recording, runs, 0 * lags, lags)
    heights = waveform - waveform.min() - CREST * np.ptp(waveform)
    crest = slice(*max(true_runs(heights >= 0), key=lambda run: heights[slice(*run)].max()))
    lag = np.average(lags[crest], weights=heights[crest] + 1e-300)
    moved = [(index, marks + lag, len(recording.trajectories[index])) for index, marks in runs]
    kept = [(index, marks[(marks >= 0) & (marks < end)]) for index, marks, end in moved]
    return [run for run in kept if len(run[1]) > 1]


def peak_runs(recording: Recording, period: float | None) -> tuple[list[Run], list[str]]:
    """With warnings. Each trial may have any rate."""
    rhythm = find_rhythm(recording, period, widest=math.inf)
    runs: list[Run] = []
    if not rhythm.refusal or 0 < rhythm.cycles < LEAST_CYCLES:
        groups = defaultdict(list)  # unlike trials each have their peak in a place of their own
        for run in runs_of(rhythm):
            groups[rhythm.periods.get(recording.origin(run[0]).trial, rhythm.period)].append(run)
        runs = [run for own, group in groups.items() for run in _at_peaks(recording, group, own)]
    if not runs and rhythm.refusal:
        raise PhasesyncError(f"{rhythm.refusal}\nIf you have the cycles' times, give --events.")
    return runs, rhythm.warnings
