"""Find when each sample was taken, from time stamps that are rounded, repeated or jittered."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.text.cells import DAY

MONTH = (28 * DAY, 31 * DAY)  # calendar months count as even steps
EVEN = 0.02  # of a step: stamps this close to a straight line need no mending
PAUSE_STEPS = 2.5  # a step this many times the longest ordinary one is a pause in the stamps
REPEATED_SHARE = 0.01  # fewer repeated stamps than this are faults, not a coarse clock
MIN_PACKETS = 9  # fewer long steps than this are gaps
DRIFT_TICKS = 3  # a coarse clock that strays further from a line shows a changing rate
SMOOTHING_TICKS = 16  # a changing rate is followed over this many ticks of a coarse clock
MAX_PACKET_ROWS = 32  # a longer bunch with even stamps was sampled as it is stamped
JUMP = 3  # a signal jumps where it moves this many times as far as in the rows beside
PROBED_ROWS = 50_000
COMPARED_TICKS, MAX_LAGS = 100, 128  # enough to show rows that take turns

ROUNDED = "The times are rounded or repeated, so the samples were spread evenly among them."


@dataclass(frozen=True)
class Timing:
    times: Array  # [rows], from 0, never falling
    dt: float
    longest_step: float = 0.0  # up to this, a step is ordinary for this device, and no gap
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
    if not EVEN * steps.min() < tick < 1.5 * steps.min() or np.any(
        np.abs(steps / tick - np.round(steps / tick)) > 0.05
    ):
        return False
    # With steps of one and two ticks, a rare long one is a dropped sample.
    if round(steps.min() / tick) == 1 and np.count_nonzero(steps > 1.5 * tick) < 4:
        return False
    return bool(np.ptp(stamps - _line(stamps)) < 1.1 * tick)


def _runs_on(values: Array, ticks: Array) -> bool:
    """Whether the signal moves from row to row alike, whether or not the stamps tick."""
    probe = np.ma.masked_invalid(values[:PROBED_ROWS]).filled(np.nan)
    moves = np.nan_to_num(np.abs(np.diff(probe, axis=0)))
    ticks, few_repeats = ticks[: len(moves)], ticks.mean() > 0.5
    near = np.convolve(ticks != few_repeats, [1, 1, 1])[1:-1] > 0
    if ticks[near].all() or not ticks[near].any():
        return True
    across, within = moves[near & ticks].mean(axis=0), moves[near & ~ticks].mean(axis=0)
    jumps = few_repeats & (within > JUMP * across)  # a solver's two rows at an edge or a reset
    alike = (across <= JUMP * within) & ~jumps & moves.any(axis=0)
    return bool(alike.any() and not np.any(jumps & (np.mean(moves[~ticks] > 0, axis=0) > 0.5)))


def mean_squared_change(values: Any, lag: int) -> Any:
    """For each column of a masked array, over so many rows."""
    return ((values[lag:] - values[:-lag]) ** 2).mean(axis=0)


def _take_turns(values: Array, ticks: Array) -> bool:
    """Whether a row is like the one a tick before, and unlike those between."""
    lag = int(np.median(np.diff(np.flatnonzero(np.r_[1, ticks, 1]))))
    probe, lags = values[: min(COMPARED_TICKS * lag, PROBED_ROWS)], np.r_[1:lag][:MAX_LAGS]
    if not 1 < lag < len(probe) / 2:
        return False
    probe = np.ma.masked_invalid(probe)
    *between, far = (mean_squared_change(probe, k).filled(0) for k in (*lags, lag))
    near = np.min(between, axis=0)
    turns = (near > 2 * far) & (near > probe.var(axis=0).filled(0) / 2)
    return bool(2 * np.count_nonzero(turns) > np.count_nonzero(between[0] > 0))


def _between_bunches(steps: Array) -> Array | None:
    """Which steps are the long ones, if the stamps come in bunches."""
    long = steps > 2 * np.mean(np.minimum(steps, np.percentile(steps, 99.9)))
    if np.count_nonzero(long) < MIN_PACKETS:
        return None
    # A solver's steps change smoothly.
    return long if np.mean(steps[1:][long[:-1]] < 0.1 * np.median(steps[long])) > 0.9 else None


def _are_packets(stamps: Array, long: Array, values: Array, stated: float | None) -> bool:
    """Whether bunches were stamped as they arrived. If not, they are bursts with gaps between."""
    steps, edges = np.diff(stamps), np.flatnonzero(long)
    step, bunch = np.median(steps[~long]), stamps[edges[0] + 1 : edges[1] + 1]
    if (stated and abs(step / stated - 1) < EVEN) or not _runs_on(values, long):
        return False
    if len(bunch) > MAX_PACKET_ROWS and (
        np.ptp(np.diff(bunch)) < EVEN * step or _is_rounded(bunch)
    ):
        return False
    low, middle, high = np.percentile(steps[long], [10, 50, 90])
    regular = high - low < middle and np.diff(edges).max() < 4 / long.mean()
    # Packets that come at odd times hold as many samples as were taken meanwhile.
    with np.errstate(invalid="ignore", divide="ignore"):
        regular = regular or np.corrcoef(np.diff(edges), steps[edges[:-1]])[0, 1] > 0.5
    return bool(regular and steps[long].sum() > 0.7 * steps.sum())


def _spread(stamps: Array, ticks: Array) -> Array:
    """Times for samples that share stamps, from the rows at which the clock moved on."""
    rows = np.flatnonzero(ticks) + 1
    if len(rows) < 2:
        return stamps
    places = np.arange(len(stamps))
    slope, offset = np.polyfit(rows, stamps[rows], 1)
    stray = stamps[rows] - (offset + slope * rows)
    line = offset + slope * places
    if np.ptp(stray) <= DRIFT_TICKS * np.percentile(np.diff(stamps[rows]), 95):
        return line
    groups = np.arange(len(rows)) // SMOOTHING_TICKS
    sizes = np.bincount(groups)
    return line + np.interp(
        places, np.bincount(groups, rows) / sizes, np.bincount(groups, stray) / sizes
    )


def ordinary_step(steps: Array) -> float:
    steps = steps[steps > 0]
    median = np.percentile(steps, 50, method="lower")
    multiples = steps / median
    usual = np.mean(steps[np.abs(multiples - 1) < EVEN])
    if abs(np.mean(np.exp(2j * np.pi * np.cumsum(steps[multiples < 1.5]) / usual))) > 0.8:
        return float(usual)  # the stamps keep to one grid, with a few rows between
    if np.mean(np.abs(multiples - np.round(multiples)) < 0.2) > 0.95 and multiples.min() > 0.5:
        return float(np.mean(steps[multiples < 1.5]))  # a steady rate, with samples dropped
    mean = np.mean(steps[steps <= PAUSE_STEPS * np.percentile(steps, 95)])
    # An adaptive solver's short steps are where the detail is.
    return float(mean if median > 0.8 * mean else max(median, mean / 8))


def mend_times(stamps: Array, values: Array, channels: int, stated: float | None) -> Timing:
    """`stamps` are finite. `values` has the channels first, and `stated` is the file's own step."""
    single = stamps.astype(np.float32)
    precision = float(np.spacing(np.abs(single).max())) if np.array_equal(single, stamps) else 0
    stamps = stamps - stamps[0]
    if stamps[-1] <= 0:
        raise PhasesyncError(
            f"Its time column does not advance. Give the step with {option('dt')} or "
            f"{option('rate')}."
        )
    even = np.linspace(0, stamps[-1], len(stamps))
    slack = MONTH[1] - MONTH[0] if MONTH[0] <= even[1] <= MONTH[1] else 2 * precision
    if np.abs(stamps - even).max() <= max(EVEN * even[1], slack):
        return Timing(even, float(even[1]))
    if _is_rounded(stamps):
        line = _line(stamps)
        return Timing(line - line[0], float(np.ptp(line)) / (len(line) - 1), note=ROUNDED)
    stamps = np.maximum.accumulate(stamps)
    ticks = np.diff(stamps) > 0
    if ticks.all():
        return _mend_between_pauses(stamps, values, stated)
    coarse = np.mean(~ticks) > REPEATED_SHARE and _runs_on(values, ticks)
    if coarse and not _take_turns(values, ticks):
        return _mend_between_pauses(stamps, values, stated, ticks)
    differ = np.any(np.abs(np.diff(values[:, :channels], axis=0)[~ticks]) > 0, axis=1)
    if np.count_nonzero(differ) > len(stamps) / 3:
        raise PhasesyncError(
            f"Its times are repeated, in about {len(stamps) / (ticks.sum() + 1):.0f} rows each, "
            "and those are not one signal's successive samples. Keep one kind of row, or give each "
            f"kind a column. If they are successive after all, give {option('dt')} or "
            f"{option('rate')}."
        )
    last = np.append(ticks, True)  # of rows with one time, the last holds from then on
    timing = mend_times(stamps[last], values[last], channels, stated)
    return replace(timing, times=timing.times[np.cumsum(last) - last])


def _mend_between_pauses(
    stamps: Array, values: Array, stated: float | None, ticks: Array | None = None
) -> Timing:
    """`ticks` are the steps at which a clock moves on, if it is slower than the samples."""
    steps = ordinary = np.diff(stamps)
    if ticks is None and (long := _between_bunches(steps)) is not None:
        if _are_packets(stamps, long, values, stated):
            ticks = long
        elif np.ptp(np.percentile(steps[~long], [10, 90])) < np.median(steps[~long]):
            ordinary = steps[~long]
    longest = PAUSE_STEPS * float(np.percentile(ordinary if ticks is None else steps[ticks], 95))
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
