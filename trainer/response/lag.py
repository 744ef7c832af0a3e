"""How long after it is given a stimulus acts: dθ/dt = ω + Z(θ)·u(t − lag).

Within a cycle, a lag only turns Z round. What shows it is which cycle a push shortens or lengthens.
So the cycles' lengths are fitted to one period of the stimulus, taken ever earlier. That leaves a
range of lags, within which the waveform may show the very moment.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.outliers import outlier_weights
from controller.response.curve import MIN_ODDS, shapes
from controller.response.cycles import Cycles
from controller.response.locked import VARIANCES
from controller.response.regression import without_rates
from trainer.readers.names import listing
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.response.onset import find_onset
from trainer.response.runs import MAX_LAG, Run

GivenLag: TypeAlias = str | float | Sequence[float] | None

BINS = 24  # of the stimulus in a period, and of the lags that are tried
BASIS = (shapes((np.arange(BINS) + 0.5) * math.tau / BINS) * np.sqrt(VARIANCES))[:, :-1]
PRIORS = np.logspace(-1, 4, 11)[:, None]  # Z's variance, over that which noise gives it
MAX_CYCLES = 4000
AS_GOOD, AS_LIKELY = 0.96, 2.0  # as the best lag: a share of what it explains, or so many log odds
# These are in periods. An oscillator with no lag takes up to the first to show a push in its marks.
# One that passes it down a chain of hidden variables takes up to the second, and spreads it out.
PROMPT, CHAINED = 0.25, 1.0
SILENT = 0.1  # about so long before a mark, a push comes too late to move it
TIMING_ERROR = 0.15  # of a lag that only the marks show


@dataclass(frozen=True)
class Lags:
    """[inputs], in the recording's unit of time."""

    times: Array
    errors: Array

    def acting(self, recording: Recording, runs: list[Run]) -> tuple[Recording, list[Run]]:
        """With the stimulus as it acts, and without the cycles for which that is not known."""
        if not (shifts := self.times / recording.dt).any():
            return recording, runs
        stimuli = [_delayed(own, shifts) for own in recording.stimuli]
        known = [(index, marks[marks >= shifts.max()]) for index, marks in runs]
        return replace(recording, stimuli=stimuli), [run for run in known if len(run[1]) > 1]

    def warnings(self, names: Sequence[str], period: float) -> list[str]:
        return [
            f"The stimulus {name} acts {time:.3g} ± {error:.2g} after it is given. Its Z may be "
            "shifted by as much, which the band allows for. If you know the lag, give --lag."
            for name, time, error in zip(names, self.times, self.errors, strict=True)
            if error > TIMING_ERROR * period / 2
        ]


def _delayed(stimulus: Array, shifts: Array) -> Array:
    samples = np.arange(len(stimulus))
    columns = zip(stimulus.T, shifts, strict=True)
    return np.column_stack([np.interp(samples - by, samples, u, u.mean()) for u, by in columns])


def given_lags(lag: GivenLag, recording: Recording) -> Lags | None:
    if lag is None:
        return None
    if not recording.inputs:
        raise PhasesyncError(
            f"--lag is that of a stimulus, and {recording.name} has none. Name its column with "
            "--stimulus."
        )
    try:
        given = np.array(lag.split(",") if isinstance(lag, str) else lag, float)
        times = np.broadcast_to(given, len(recording.inputs)).copy()
    except (TypeError, ValueError):
        times = np.array([math.nan])
    if not np.all((times >= 0) & (times < recording.dt * max(map(len, recording.stimuli)))):
        raise PhasesyncError(
            f"--lag must be a time from 0 to the length of a trial, or one for each of "
            f"{listing(recording.inputs)}, and is {lag!r}. Give it in the recording's unit of time."
        )
    return Lags(times, np.zeros(len(times)))


class _Fit(NamedTuple):
    log_odds: float  # against no effect
    explained: float  # the share of the advances' variance
    advances: Array  # [cycles], as fitted


class _Windows:
    """The stimulus in a period from each cycle's start. It knows nothing of the cycle's end."""

    def __init__(self, cycles: Cycles):
        rows, groups = cycles.real[:MAX_CYCLES], cycles.groups[:MAX_CYCLES]
        periods = cycles.group_means(cycles.lengths)[groups]
        self.period, self.may_lock = float(np.median(periods)), cycles.may_lock
        advances = 1 - cycles.lengths[:MAX_CYCLES] / periods
        self._weights = outlier_weights(advances, 0.5 * advances.std() + 1e-12)
        self._groups = np.unique(groups, return_inverse=True)[1]
        self._edges = cycles.marks[0, rows, None] + np.outer(periods, np.arange(BINS + 1) / BINS)
        self._first, self._drive = cycles.origins[cycles.owners[rows], None], cycles.drive
        self.advances = self._centred(advances[:, None])[:, 0]

    def _centred(self, table: Array) -> Array:
        return without_rates(self._weights, self._weights[:, None] * table, self._groups)[0]

    def fit(self, advances: Array, place: int, *lags: float) -> _Fit:
        """Of input `place`, so many periods earlier, under the prior that the data favours."""
        edges = [np.maximum(self._edges - lag * self.period, self._first) for lag in lags]
        pushes = [
            self._drive.pushes(own.T, slice(place, place + 1))[:, :, 0].T @ BASIS for own in edges
        ]
        table = self._centred(np.hstack(pushes))
        powers, axes = np.linalg.eigh(table.T @ table)
        priors, pulls = PRIORS / (powers[-1] + 1e-200), advances @ table @ axes
        solutions = pulls / (powers + 1 / priors)
        shares = solutions @ pulls / (advances @ advances + 1e-200)
        odds = -(len(table) * np.log1p(-shares) + np.log1p(priors * powers).sum(axis=1)) / 2
        best = odds.argmax()
        return _Fit(odds[best], shares[best], table @ (axes @ solutions[best]))


class _Range(NamedTuple):
    """The lags that fit about as well as the best one, in periods."""

    first: float
    last: float
    acts: bool  # whether the input surely has an effect,
    late: bool  # and one that an oscillator with no lag would not show
    advances: Array  # [cycles], as fitted


def _range_of(windows: _Windows, advances: Array, place: int) -> _Range:
    lags = np.arange(MAX_LAG * BINS + 1) / BINS
    fits = [windows.fit(advances, place, lag) for lag in lags]
    odds, explained = np.transpose([fit[:2] for fit in fits])
    best = fits[odds.argmax()]
    # A rate that wanders makes neighbouring cycles err alike, and so they count as fewer.
    left = advances - best.advances
    alike = max(left[1:] @ left[:-1] / (left @ left + 1e-200), 0)
    odds *= (1 - alike) / (1 + alike)
    good = (explained >= AS_GOOD * best.explained) | (odds >= odds.max() - AS_LIKELY)
    start, stop = true_runs(good)[0]  # the earliest, as a stimulus that repeats fits again later
    middle, sure = (lags[start] + lags[stop - 1]) / 2, math.log(MIN_ODDS)
    wider = windows.fit(advances, place, middle - 0.5, middle + 0.5)
    whole = best.explained >= AS_GOOD * wider.explained or (
        best.log_odds >= wider.log_odds - AS_LIKELY
    )
    # A slow stimulus blurs the range's ends.
    late = (middle if windows.may_lock else lags[start]) > (PROMPT if whole else CHAINED)
    late &= start > 0 and odds.max() - max(odds[0], 0) > sure
    return _Range(lags[start], lags[stop - 1], odds.max() > sure, late, best.advances)


def _by_timing(found: _Range, may_lock: bool) -> tuple[float, float]:
    """The lag and its error, in periods.

    Z is often small for long after a mark, and seldom for long before one. So under a random
    stimulus the lag is near the end of its range.
    """
    middle, spread = (found.first + found.last) / 2, (found.last - found.first) / math.sqrt(12)
    if not found.late:
        return 0.0, 0.0
    return (middle if may_lock else max(middle, found.last - SILENT)), max(TIMING_ERROR, spread)


def find_lags(recording: Recording, runs: list[Run], cycles: Cycles, has_waveform: bool) -> Lags:
    """Zero unless the data shows another. A mark must be where its cycle was timed, not moved."""
    windows = _Windows(cycles)
    inputs, ranges = len(recording.inputs), dict[int, _Range]()
    for place in [*range(inputs), *range(inputs - 1)]:  # each less what the others explain
        others = sum(own.advances for k, own in ranges.items() if k != place and own.acts)
        ranges[place] = _range_of(windows, windows.advances - others, place)
    lags = []
    for place, own in ranges.items():
        span = own.first - PROMPT, own.last + SILENT
        shows = has_waveform and own.acts
        onset = find_onset(recording, runs, place, windows.period, span) if shows else None
        lags.append(onset or _by_timing(own, windows.may_lock))
    return Lags(*np.transpose(lags) * windows.period * recording.dt)
