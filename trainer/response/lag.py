"""How long after it is given a stimulus acts: dθ/dt = ω + Z(θ)·u(t − lag).

Within a cycle, a lag only turns Z round. What shows it is which cycle a push shortens or lengthens.
So the cycles' lengths are fitted to one period of the stimulus, taken ever earlier. That leaves a
range of lags, within which the waveform may show the very moment, as a step of current bends a
voltage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import signal
from scipy.ndimage import gaussian_filter1d
from scipy.stats import median_abs_deviation

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from controller.outliers import outlier_weights
from controller.response.curve import MIN_ODDS, shapes
from controller.response.cycles import DrivenCycles
from controller.response.locked import VARIANCES
from controller.response.regression import without_rates
from trainer.readers.names import listing
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.response.marks import MAX_LAG, Run, with_cycles
from trainer.rhythm.spectrum import peak_offsets

GivenLag: TypeAlias = str | float | Sequence[float] | None

BINS = 24  # of the stimulus in a period, and of the lags that are tried
BASIS = (shapes((np.arange(BINS) + 0.5) * math.tau / BINS) * np.sqrt(VARIANCES))[:, :-1]
PRIORS = np.logspace(-1, 4, 11)[:, None]  # Z's variance, over that which noise gives it
MAX_CYCLES = 4000
AS_GOOD, AS_LIKELY = 0.96, 2.0  # as the best lag: a share of what it explains, or so many log odds
PROMPT = 0.25  # periods that an oscillator with no lag may take to show a push in its marks,
CHAINED = 1.0  # or, if the push passes through hidden variables and is spread out, so many
SILENT = 0.1  # periods: so long before a mark, a push comes too late to move it
TIMING_ERROR = 0.15  # of a lag that only the marks show

BEND_WIDTH = 1 / 64  # of a period: the Gaussian by which the waveform is smoothed,
MIN_WIDTH = 0.7  # and in samples
PHASE_BINS = 64
SURELY = 5.5  # standard errors
# A sharp bend shows as a lobe between two of the other sign and about half its height. A push that
# passes through a hidden variable bends the waveform softly, and lies between two equal lobes.
MAIN, BEFORE, AFTER = 0.7, 0.25, 0.85  # of the highest lobe, and of the first that is so high
BIAS = 0.25  # widths: how far smoothing moves the lobe, in simulated neurons
# So soon after the stimulus, a bend is the oscillator's own doing.
AT_ONCE, SOFT_AT_ONCE = 4, 16  # widths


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
        return replace(recording, stimuli=stimuli), with_cycles(known)

    def warnings(self, names: Sequence[str], period: float) -> list[str]:
        return [
            f"The stimulus {name} acts {time:.3g} ± {error:.2g} after it is given. Its Z may be "
            "shifted by as much, which the band allows for. If you know the lag, give "
            f"{option('lag')}."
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
            f"{option('lag')} is that of a stimulus, and {recording.name} has none. Name its "
            f"column with {option('stimulus')}."
        )
    try:
        given = np.array(lag.split(",") if isinstance(lag, str) else lag, float)
        times = np.broadcast_to(given, len(recording.inputs)).copy()
    except (TypeError, ValueError):
        times = np.array([math.nan])
    if not np.all((times >= 0) & (times < recording.dt * max(map(len, recording.stimuli)))):
        raise PhasesyncError(
            f"{option('lag')} must be a time from 0 to the length of a trial, or one for each of "
            f"{listing(recording.inputs)}, and is {lag!r}. Give it in the recording's unit of time."
        )
    return Lags(times, np.zeros(len(times)))


class _Fit(NamedTuple):
    log_odds: float  # against no effect
    explained: float  # the share of the advances' variance
    advances: Array  # [cycles], as fitted


class _Windows:
    """The stimulus in a period from each cycle's start. It knows nothing of the cycle's end."""

    def __init__(self, cycles: DrivenCycles):
        rows, groups = cycles.real[:MAX_CYCLES], cycles.groups[:MAX_CYCLES]
        periods = cycles.periods[groups]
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


def find_lags(
    recording: Recording, runs: list[Run], cycles: DrivenCycles, has_waveform: bool
) -> Lags:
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
        onset = _find_onset(recording, runs, place, windows.period, span) if shows else None
        lags.append(onset or _by_timing(own, windows.may_lock))
    return Lags(*np.transpose(lags) * windows.period * recording.dt)


def _bends(recording: Recording, runs: list[Run], place: int, width: float, reach: int) -> Array:
    """[lags from −reach to reach]: how the waveform's bends go with the input, in standard errors.

    Each is taken less the usual one at its phase, and counts for less where they vary much.
    """
    bends, bins, stimuli = [], [], []
    for index, marks in runs:
        part = slice(int(marks[0]), math.ceil(marks[-1]))
        x, u = recording.trajectories[index][part, 0], recording.stimuli[index][:, place]
        slopes = np.diff(x.astype(float), append=x[-1])
        bends.append(gaussian_filter1d(slopes, width, order=2))
        turns = np.interp(np.arange(part.start, part.stop), marks, np.arange(len(marks)))
        bins.append((turns % 1 * PHASE_BINS).astype(int))
        first, end = part.start - reach, part.stop + reach
        around = u[max(first, 0) : end] - u[part].mean()
        stimuli.append(np.pad(around, (max(-first, 0), max(end - len(u), 0))))
    where, values = np.concatenate(bins), np.concatenate(bends)
    counts = np.maximum(np.bincount(where), 1)
    usual = np.bincount(where, values) / counts
    variances = np.bincount(where, (values - usual[where]) ** 2) / counts
    variances += 1e-3 * np.median(variances[where]) + 1e-200
    sums = sum(
        signal.correlate(u, (own - usual[at]) / variances[at], "valid")[::-1]
        for own, at, u in zip(bends, bins, stimuli, strict=True)
    )
    return np.asarray(sums / (median_abs_deviation(sums, scale="normal") + 1e-200))


def _find_onset(
    recording: Recording, runs: list[Run], place: int, period: float, span: tuple[float, float]
) -> tuple[float, float] | None:
    """The lag of input `place` and its error, if the first channel shows one within `span`.

    Those are all in periods, and `period` is in samples.
    """
    width, reach = max(BEND_WIDTH * period, MIN_WIDTH), math.ceil((MAX_LAG + 1) * period)
    bends = _bends(recording, runs, place, width, reach)
    lobes, _ = signal.find_peaks(np.abs(bends))
    within = (lobes - reach >= span[0] * period) & (lobes - reach <= span[1] * period)
    heights = np.abs(bends[lobes]) * within
    if heights.max(initial=0) < SURELY:
        return None
    main = int(np.argmax(heights >= MAIN * heights.max()))
    top = bends[lobes[main]]
    lag = lobes[main] - reach + peak_offsets(np.sign(top) * bends, lobes[main])
    error, least = width * math.hypot(BIAS, 1 / top), AT_ONCE
    earlier, later = lobes.take([main - 1, main + 1], mode="clip")
    if -bends[earlier] / top < BEFORE or -bends[later] / top > AFTER:
        error, least = (later - lobes[main]) / 2, SOFT_AT_ONCE
        lag += error
    return (lag / period, error / period) if lag > least * width else (0.0, 0.0)
