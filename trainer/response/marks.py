"""Runs of unbroken rhythm, with the *marks* at which their cycles begin, and where those peak.

Phase zero is the first channel's peak. Smoothing steadies a peak against noise, but draws a
lopsided one towards its gentler side. So the mean waveform is smoothed as much as agrees, within
the noise, with all lighter smoothings (Lepski's method).
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates, uniform_filter1d

from controller.arrays import Array, wrap
from controller.response.cycles import MarkedStretch
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.rhythm.result import crossings

MAX_LAG = 6  # periods: a stimulus is not taken to act later, unless that is given
POINTS = 512
PHASES = np.arange(POINTS) * math.tau / POINTS
WIDTHS = 0.8 * 2 ** -np.arange(6, -0.5, -0.5)  # rad, of the Gaussians that smooth
MAX_CYCLES = 2000  # which show the waveform well enough
RESAMPLINGS = 64
AGREEMENT = 1.5  # standard errors
LOST = 0.1  # rad: a peak that is less sure hops along a plateau, or among the spikes of a burst
NEAR = 0.5  # rad: the part of the waveform by which cycles are aligned on their peak

Run = tuple[int, Array]  # a trajectory, and the marks of unbroken rhythm in it, in samples


def with_cycles(runs: Iterable[Run]) -> list[Run]:
    return [run for run in runs if len(run[1]) > 1]


def runs_of(all_phases: list[Array]) -> list[Run]:
    """From unwrapped phases, as `Rhythm` has them."""
    return with_cycles(
        (index, start + crossings(phases[start:stop]))
        for index, phases in enumerate(all_phases)
        for start, stop in true_runs(np.isfinite(phases))
    )


def moved(recording: Recording, runs: list[Run], phases: Array) -> list[Run]:
    """With the marks of each run later by so many radians of its mean cycle."""
    kept = []
    for (index, marks), phase in zip(runs, phases, strict=True):
        later = marks + phase / math.tau * np.diff(marks).mean()
        kept.append((index, later[(later >= 0) & (later < len(recording.trajectories[index]))]))
    return with_cycles(kept)


def reach(marks: Array) -> slice:
    """The samples of a run, and those around it whose pushes may also move its marks."""
    period = np.mean(np.diff(marks))
    return slice(max(int(marks[0] - MAX_LAG * period), 0), int(marks[-1] + 2 * period) + 1)


def stretches_of(recording: Recording, runs: list[Run]) -> list[MarkedStretch]:
    return [
        MarkedStretch(
            marks - reach(marks).start,
            recording.stimuli[index][reach(marks)],
            recording.origin(index).trial,
        )
        for index, marks in runs
    ]


class WaveformPeak(NamedTuple):
    phase: float  # from the cycles' start, between −π and π
    error: float  # rad


def cycle_profiles(recording: Recording, runs: list[Run]) -> Array:
    """[cycles, PHASES]: the first channel."""
    every, profiles = sum(len(marks) for _, marks in runs) // MAX_CYCLES + 1, []
    for index, marks in runs:
        first, lengths = int(marks[0]), np.diff(marks)
        places = (marks[:-1, None] - first + np.outer(lengths, PHASES / math.tau))[::every]
        part = recording.trajectories[index][first : math.ceil(marks[-1]) + 1, 0].astype(float)
        part = uniform_filter1d(part, int(lengths.mean() / POINTS) | 1)
        profiles.append(map_coordinates(part, places[None], mode="nearest"))
    return np.vstack(profiles)


def _peaks(waveforms: Array, width: float) -> Array:
    """[waveforms]: where each is highest once smoothed, by a parabola through three points."""
    smooth = gaussian_filter1d(waveforms, width / PHASES[1], mode="wrap")
    top, rows = smooth.argmax(axis=1), np.arange(len(smooth))
    before, at, after = (smooth[rows, (top + k) % POINTS] for k in (-1, 0, 1))
    return (top + (after - before) / (2 * (2 * at - before - after) + 1e-300)) * PHASES[1]


def _aligned(profiles: Array, about: float) -> Array:
    """Each moved to match their mean near that phase. Cycles that wander blur a peak otherwise."""
    near = np.exp(-((wrap(PHASES - about) / NEAR) ** 2) / 2)
    profiles = profiles - (profiles @ near / near.sum())[:, None]
    mean = gaussian_filter1d(profiles.mean(axis=0), WIDTHS[3] / PHASES[1], mode="wrap")
    slope = (np.roll(mean, -1) - np.roll(mean, 1)) / 2
    shifts = (mean - profiles) @ (near * slope) / (near @ slope**2 + 1e-300)
    reach = NEAR / PHASES[1]
    places = np.arange(POINTS) + np.clip(shifts - shifts.mean(), -reach, reach)[:, None]
    rows = np.broadcast_to(np.arange(len(profiles))[:, None], places.shape)
    return map_coordinates(profiles, [rows, places], order=1, mode="grid-wrap")


def _peak_of(profiles: Array) -> WaveformPeak:
    weights = np.random.default_rng(0).exponential(size=(RESAMPLINGS, len(profiles)))
    weights[0] = 1
    means = weights @ profiles / weights.sum(axis=1, keepdims=True)
    found = np.array([_peaks(means, width) for width in WIDTHS])
    phases = found[:, 0]
    errors = np.sqrt(np.mean(wrap(found - phases[:, None]) ** 2, axis=1))
    steady = errors <= max(LOST, errors.min())
    phases, errors = phases[steady], errors[steady]
    apart = np.abs(wrap(phases[:, None] - phases)) > AGREEMENT * errors
    chosen = int(np.argmax(np.append(np.tril(apart).any(axis=1), True))) - 1
    # A peak's bias falls at least as fast as the width, which is how it falls at a corner.
    bias = wrap(phases[chosen] - phases[max(chosen - 1, 0)]) / (1 - WIDTHS[0] / WIDTHS[1])
    return WaveformPeak(float(wrap(phases[chosen])), math.hypot(errors[chosen], bias))


def find_peak(recording: Recording, runs: list[Run]) -> WaveformPeak:
    profiles = cycle_profiles(recording, runs)
    return _peak_of(_aligned(profiles, _peak_of(profiles).phase))


def peaks_of(
    recording: Recording, runs: list[Run], periods: dict[int, float]
) -> list[WaveformPeak]:
    """[runs]. Trials that have `periods` of their own were marked apart, and so have own peaks."""
    kinds = [periods.get(recording.origin(index).trial) for index, _ in runs]
    groups = defaultdict(list)
    for kind, run in zip(kinds, runs, strict=True):
        groups[kind].append(run)
    peaks = {kind: find_peak(recording, group) for kind, group in groups.items()}
    return [peaks[kind] for kind in kinds]
