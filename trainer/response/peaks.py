"""Cycles that begin at the peaks of a waveform's first channel: in a neuron, its spikes."""

from dataclasses import replace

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
FOLLOWED = 0.8  # of the samples: with fewer in the common rhythm, each trial's own is tried
MOST_ALONE = 200  # trajectories, for that to take seconds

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


def _at_peaks(recording: Recording, rhythm: Rhythm) -> list[Run]:
    if not (runs := runs_of(rhythm)):
        return []
    assert rhythm.period is not None
    lags = np.linspace(-0.5, 0.5, 512, endpoint=False) * rhythm.period / recording.dt
    waveform = mean_waveform(recording, runs, 0 * lags, lags)
    lags += lags[np.argmax(waveform)]
    waveform = mean_waveform(recording, runs, 0 * lags, lags)
    heights = waveform - waveform.min() - CREST * np.ptp(waveform)
    crest = slice(*max(true_runs(heights >= 0), key=lambda run: heights[slice(*run)].max()))
    lag = np.average(lags[crest], weights=heights[crest] + 1e-300)
    moved = [(index, marks + lag, len(recording.trajectories[index])) for index, marks in runs]
    kept = [(index, marks[(marks >= 0) & (marks < end)]) for index, marks, end in moved]
    return [run for run in kept if len(run[1]) > 1]


def _covered(runs: list[Run]) -> float:
    return sum(marks[-1] - marks[0] for _, marks in runs)


def peak_runs(recording: Recording, period: float | None) -> tuple[list[Run], list[str]]:
    """With warnings. Trials whose rates are too unlike for one rhythm are searched one by one."""
    rhythm, count = find_rhythm(recording, period), len(recording.trajectories)
    runs = (
        []
        if rhythm.refusal and not 0 < rhythm.cycles < LEAST_CYCLES
        else _at_peaks(recording, rhythm)
    )
    samples = sum(map(len, recording.trajectories))
    followed = sum(np.isfinite(own).sum() for own in rhythm.phases) if runs else 0
    if 1 < count <= MOST_ALONE and period is None and followed < FOLLOWED * samples:
        alone, lacking = [], []
        for index, x in enumerate(recording.trajectories):
            one = replace(recording, trajectories=[x], stimuli=[recording.stimuli[index]])
            own = find_rhythm(replace(one, origins=[recording.origin(index)]))
            found = [] if own.refusal and own.cycles >= LEAST_CYCLES else _at_peaks(one, own)
            alone += [(index, marks) for _, marks in found]
            lacking += [recording.origin(index).trial] * (not found)
        if FOLLOWED * _covered(alone) > _covered(runs) and _covered(alone) > samples / 2:
            warning = f"No rhythm was found in {len(lacking)} of the {count} trials."
            return alone, [warning] * bool(lacking)
    if not runs and rhythm.refusal:
        raise PhasesyncError(f"{rhythm.refusal}\nIf you have the cycles' times, give --events.")
    return runs, rhythm.warnings
