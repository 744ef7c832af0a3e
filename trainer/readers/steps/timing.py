"""Find when each sample was taken, from time stamps that are rounded, repeated or jittered."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.text.clock import DAY

MONTH = (28 * DAY, 31 * DAY)  # calendar months count as even steps
EVEN = 0.02  # of a step: stamps this close to a straight line need no mending
PAUSE_STEPS = 2.5  # a step this many times the longest ordinary one is a pause in the stamps
REPEATED_SHARE = 0.01  # fewer repeated stamps than this are faults, not a coarse clock
FEWEST_PACKETS = 9  # fewer long steps than this are gaps
DRIFT_TICKS = 3  # a coarse clock that strays further from a line shows a changing rate
SMOOTHING_TICKS = 16  # a changing rate is followed over this many ticks of a coarse clock

ROUNDED = "The times are rounded or repeated, so the samples were spread evenly among them."


@dataclass(frozen=True)
class Timing:
    times: Array  # [rows], from 0, never falling
    dt: float
    longest_step: float = 0.0  # up to this, a step is the sampler's habit and not a gap
    note: str = ""
    steady: bool = True  # whether it has one rate, so that a long step is samples lost


def _line(stamps: Array) -> Array:
    """The least-squares line through the stamps."""
    places = np.arange(len(stamps)) - (len(stamps) - 1) / 2
    return stamps.mean() + places * (places @ stamps / (places @ places))


def _is_rounded(stamps: Array) -> bool:
    """Whether the stamps are even ones, written with too few digits."""
    steps = np.diff(stamps)
    tick = np.ptp(steps)
    if not 0 < tick < 1.5 * steps.min() or np.any(
        np.abs(steps / tick - np.round(steps / tick)) > 0.05
    ):
        return False
    # With steps of one and two ticks, a rare long one is a dropped sample.
    if round(steps.min() / tick) == 1 and np.count_nonzero(steps > 1.5 * tick) < 4:
        return False
    return bool(np.ptp(stamps - _line(stamps)) < 1.1 * tick)


def _packets(steps: Array) -> Array | None:
    """Which steps lie between packets, if samples were stamped as they arrived in bunches."""
    long = steps > 2 * np.mean(np.minimum(steps, np.percentile(steps, 99.9)))
    if np.count_nonzero(long) < FEWEST_PACKETS:
        return None
    low, middle, high = np.percentile(steps[long], [10, 50, 90])
    abrupt = np.mean(steps[1:][long[:-1]] < 0.1 * middle) > 0.9  # a solver's steps change smoothly
    regular = high - low < middle and np.diff(np.flatnonzero(long)).max() < 4 / long.mean()
    return long if abrupt and regular and steps[long].sum() > 0.7 * steps.sum() else None


def _ticks(steps: Array, duplicated: bool) -> Array | None:
    """Which steps are ticks of a clock that is slower than the samples, if it is."""
    return steps > 0 if np.mean(steps == 0) > REPEATED_SHARE and not duplicated else _packets(steps)


def _spread(stamps: Array, ticks: Array) -> Array:
    """Times for samples that share stamps, from the rows at which the clock moved on."""
    rows = np.flatnonzero(ticks) + 1
    if len(rows) < 2:
        return stamps
    places = np.arange(len(stamps))
    slope, offset = np.polyfit(rows, stamps[rows], 1)
    stray = stamps[rows] - (offset + slope * rows)
    line = offset + slope * places
    if np.ptp(stray) <= DRIFT_TICKS * np.median(np.diff(stamps[rows])):
        return line
    groups = np.arange(len(rows)) // SMOOTHING_TICKS
    sizes = np.bincount(groups)
    return line + np.interp(
        places, np.bincount(groups, rows) / sizes, np.bincount(groups, stray) / sizes
    )


def ordinary_step(steps: Array) -> float:
    steps = steps[steps > 0]
    median = np.median(steps)
    multiples = steps / median
    if np.mean(np.abs(multiples - np.round(multiples)) < 0.2) > 0.95 and multiples.min() > 0.5:
        return float(np.mean(steps[multiples < 1.5]))  # a steady rate, with samples dropped
    mean = np.mean(steps[steps <= PAUSE_STEPS * np.percentile(steps, 95)])
    # An adaptive solver's short steps are where the detail is.
    return float(mean if median > 0.8 * mean else max(median, mean / 8))


def mend_times(stamps: Array, duplicated: bool) -> Timing:
    """`stamps` are finite. `duplicated` says that rows with equal stamps have equal values too."""
    single = stamps.astype(np.float32)
    precision = float(np.spacing(np.abs(single).max())) if np.array_equal(single, stamps) else 0
    stamps = stamps - stamps[0]
    if stamps[-1] <= 0:
        raise PhasesyncError("Its time column does not advance. Give the step with --dt or --rate.")
    even = np.linspace(0, stamps[-1], len(stamps))
    slack = MONTH[1] - MONTH[0] if MONTH[0] <= even[1] <= MONTH[1] else 2 * precision
    if np.abs(stamps - even).max() <= max(EVEN * even[1], slack):
        return Timing(even, float(even[1]))
    if _is_rounded(stamps):
        line = _line(stamps)
        return Timing(line - line[0], float(np.ptp(line)) / (len(line) - 1), note=ROUNDED)
    return _mend_between_pauses(np.maximum.accumulate(stamps), duplicated)


def _mend_between_pauses(stamps: Array, duplicated: bool) -> Timing:
    steps = np.diff(stamps)
    ticks = _ticks(steps, duplicated)
    longest = PAUSE_STEPS * float(np.percentile(steps[steps > 0 if ticks is None else ticks], 95))
    edges = [0, *(np.flatnonzero(steps > longest) + 1), len(stamps)]
    note = ""
    for start, stop in pairwise(edges):
        run = stamps[start:stop]
        if ticks is not None:
            run[:], note = _spread(run, ticks[start : stop - 1]), ROUNDED
        elif len(run) > 8 and _is_rounded(run):
            run[:], note = _line(run), ROUNDED
    stamps = np.maximum.accumulate(stamps - stamps[0])
    return Timing(stamps, ordinary_step(np.diff(stamps)), longest, note)
