"""Cut a table into its trials, give each its times and its step, and keep the chosen part."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.names import counted
from trainer.readers.options import ReadOptions
from trainer.readers.steps.roles import PROBED_ROWS, SETBACK_SHARE, Roles
from trainer.readers.steps.timing import EVEN, PAUSE_STEPS, Timing, mend_times, ordinary_step
from trainer.readers.table import MAX_TRIALS, Kind, Table, check_count, filled_down, true_runs
from trainer.readers.text.cells import DAY

Stamped = tuple[Array, Array | None]  # rows of a table, and their times or index
RESTART_STEPS = 4  # time that falls by more than this many steps has started again
COUNTER_SIZES = (16, 256, 65_536)  # where devices' sample counters wrap
DIALS = (24, 24 * 60, DAY, 1000 * DAY, 2**32)  # a day in its units, and a 32-bit timer
MIN_WRAPS = 5  # enough for the signal to show whether it runs on across them
SAME_STATE = 0.02  # of a channel's range: a solver that resumes repeats itself so closely
# A rate is the median over a group of steps, and holds if it lasts for some groups.
GROUP_STEPS = 32
MIN_GROUPS = 3
RATE_CHANGE = 1.2  # rates that differ by a smaller factor are jitter or drift
STEADY_SHARE = 0.8  # with fewer groups at a steady rate, the steps are an adaptive solver's


def _by_label(block: Array, places: list[int]) -> list[Array]:
    """Each trial's rows, in order of appearance. They may take turns with other trials' rows."""
    if not places:
        return [block]
    labels = np.nan_to_num(filled_down(block[:, places[0]]))
    codes = np.unique(labels, return_inverse=True)[1]
    if np.count_nonzero(np.diff(codes)) > len(codes) / 2:
        order = np.argsort(codes, kind="stable")
        block, codes = block[order], codes[order]
    edges = np.flatnonzero(np.diff(codes)) + 1
    check_count(len(edges), MAX_TRIALS, "trials")
    return [part for rows in np.split(block, edges) for part in _by_label(rows, places[1:])]


def _unwrapped_clock(stamps: Array) -> Array:
    """A clock passes midnight if it falls by a day, to before its first time. Trials do not."""
    steps = np.diff(stamps)
    falls = np.flatnonzero(steps < 0)
    if not len(falls) or stamps[falls[0] + 1] >= stamps[0]:
        return stamps
    for dial in DIALS:
        if 0 < steps[falls[0]] + dial <= min(RESTART_STEPS * np.median(steps), dial / 4):
            return stamps + dial * np.append(0, np.cumsum(steps < -dial / 2))
    return stamps


def _unwrapped_counter(counts: Array, channels: Array) -> Array:
    """A counter wraps if the signal runs on across its falls. Otherwise they begin trials."""
    steps = np.diff(counts)
    falls = steps < 0
    if not falls.any():
        return counts
    size = np.ptp(counts) + np.median(steps)
    if np.count_nonzero(falls) < MIN_WRAPS:
        wraps = size in COUNTER_SIZES
    else:
        jumps = np.nan_to_num(np.abs(np.diff(channels, axis=0)))
        wraps = np.mean(jumps[falls].mean(axis=0) <= 3 * jumps.mean(axis=0)) > 0.5
    return np.unwrap(counts, period=size) if wraps else counts


def _stamps(block: Array, roles: Roles) -> Array | None:
    """The time column or else the index, with what is missing filled in."""
    if not (places := roles.times or roles.index):
        return None
    stamps = block[:, places[0]].astype(float)
    if len(places) > 1:
        stamps = stamps % DAY + block[:, places[1]]
    known = np.isfinite(stamps)
    stamps[known] = (
        _unwrapped_clock(stamps[known])
        if roles.times
        else _unwrapped_counter(stamps[known], block[np.ix_(known, roles.channels)])
    )
    rows = np.flatnonzero(known)
    if len(rows) < 2:
        return np.zeros(len(stamps))
    if len(rows) < len(stamps):
        every = np.arange(len(stamps))
        beyond = every - np.clip(every, rows[0], rows[-1])
        step = np.median(np.diff(stamps[rows]) / np.diff(rows))
        stamps = np.interp(every, rows, stamps[rows]) + beyond * step
    return stamps


def _restarts(stamps: Array) -> Array:
    """The rows at which time starts again. A single wild stamp is mended in place instead."""
    steps = np.diff(stamps)
    if steps.min(initial=0) >= 0 or steps.max() <= 0:
        return np.array([], int)
    fall = RESTART_STEPS * np.median(steps[steps > 0])
    across = steps[:-1] + steps[1:]
    wild = np.flatnonzero((np.abs(steps[:-1]) > fall) & (across >= 0) & (across < fall)) + 1
    stamps[wild] = (stamps[wild - 1] + stamps[wild + 1]) / 2
    return np.flatnonzero(np.diff(stamps) < -fall) + 1


def _runs(table: Table, roles: Roles, options: ReadOptions, notes: list[str]) -> Iterator[Stamped]:
    """The stretches in which time runs forwards."""
    for block in (part for whole in table.blocks for part in _by_label(whole, roles.trials)):
        if roles.times and np.isnan(block[:, roles.times[0]]).any():
            block = block[~np.isnan(block[:, roles.times + roles.channels]).all(axis=1)]
        stamps = _stamps(block, roles)
        if stamps is None or len(block) < 2:
            yield block, stamps
            continue
        steps = np.diff(stamps)
        if roles.times and steps.max() <= 0 > steps.min():
            block, stamps = block[::-1], stamps[::-1].copy()
            notes.append("The newest sample comes first, so the rows were read in reverse.")
        restarts = _restarts(stamps)
        if len(restarts) > SETBACK_SHARE * len(block):
            if roles.times and not options.step:
                raise PhasesyncError(
                    f"Its time column runs backwards {counted(len(restarts), 'time')}. Sort the "
                    f"rows by time or, if they are in order, give {option('dt')} or "
                    f"{option('rate')}."
                )
            yield block, None
            continue
        yield from zip(np.split(block, restarts), np.split(stamps, restarts), strict=True)


def _resumes(earlier: tuple[Array, Array], block: Array, stamps: Array, places: list[int]) -> bool:
    """Whether the rows take up an earlier stretch, with the values that it had there."""
    rows, times = earlier
    count = min(np.searchsorted(stamps, times[-1], "right"), RESTART_STEPS)
    if not count:
        return False
    before = np.array([np.interp(stamps[:count], times, rows[:, k]) for k in places]).T
    misses = np.abs(before - block[:count, places])
    spans = (np.fmax.reduce(rows) - np.fmin.reduce(rows))[places]
    return bool(
        np.any(np.isfinite(misses) & (spans > 0)) and not np.any(misses > SAME_STATE * spans)
    )


def _joined(parts: list[tuple[Array, Array]]) -> Iterator[Stamped]:
    if len(parts) > 1:
        yield np.vstack([rows for rows, _ in parts]), np.hstack([times for _, times in parts])
    else:
        yield from parts


def _without_repeats(runs: Iterable[Stamped], roles: Roles, notes: list[str]) -> Iterator[Stamped]:
    """A run that resumed from a checkpoint is one trial, whose later rows replace the earlier."""
    parts: list[tuple[Array, Array]] = []
    for block, stamps in runs:
        if stamps is None or not len(stamps):
            yield from [*_joined(parts), (block, stamps)]
            parts = []
            continue
        last = next((k for k in reversed(range(len(parts))) if parts[k][1][0] <= stamps[0]), 0)
        midway = parts and stamps[0] > parts[0][1][:RESTART_STEPS].max()
        if midway and _resumes(parts[last], block, stamps, roles.channels):
            notes.append(
                f"Time goes back from {parts[-1][1][-1]:g} to {stamps[0]:g}, and the rows repeat, "
                "as after a restart. The later ones were kept."
            )
            rows, times = parts[last]
            kept = times < stamps[0] - np.ptp(times) / len(times) / 2
            parts[last:] = [(rows[kept], times[kept])] if kept.any() else []
        else:
            if parts and stamps[0] < parts[-1][1][-1]:
                column = "time" if roles.times else "index"
                notes.append(f"Where the {column} starts again, a new trial was begun.")
            yield from _joined(parts)
            parts = []
        parts.append((block, stamps))
    yield from _joined(parts)


def split_trials(
    table: Table, roles: Roles, options: ReadOptions, notes: list[str]
) -> Iterator[Stamped]:
    runs = _runs(table, roles, options, notes)
    stated = roles.trials or table.columns[roles.channels[0]].kind is Kind.CHANNEL
    return runs if stated else _without_repeats(runs, roles, notes)


@dataclass(frozen=True)
class Trial:
    values: Array  # [rows, channels and then inputs], NaN where missing
    timing: Timing
    zero: float  # the time column's first value
    duration: float  # before --start and --stop
    rows: Array | None  # of a data frame
    label: float | None  # the number in its trial column


def _timing(
    values: Array, stamps: Array | None, table: Table, roles: Roles, step: float | None
) -> Timing:
    if stamps is not None and roles.times and not step:
        if len(stamps) < 2:
            return Timing(stamps - stamps, table.dt or np.nan)
        return mend_times(stamps, values, len(roles.channels), table.dt)
    if not (dt := step or table.dt):
        raise PhasesyncError(
            "It has no time column and states no sampling rate. Give the step with "
            f"{option('dt')}, or the samples a second with {option('rate')}."
        )
    counts = np.arange(len(values), dtype=float)
    if stamps is not None and not roles.times and np.all(np.diff(stamps) > 0) and len(values) > 1:
        counts = (stamps - stamps[0]) / np.median(np.diff(stamps))  # rows that were lost show
    return Timing(counts * dt, dt)


def _steady_stretches(steps: Array) -> list[tuple[slice, float]]:
    """The stretches with a step of their own, longest first. None if the steps vary all along."""
    groups = len(steps) // GROUP_STEPS
    medians = np.median(steps[: groups * GROUP_STEPS].reshape(groups, GROUP_STEPS), axis=1)
    alike = (medians[1:] < RATE_CHANGE * medians[:-1]) & (medians[:-1] < RATE_CHANGE * medians[1:])
    runs = [(a, b + 1) for a, b in true_runs(alike) if b + 1 - a >= MIN_GROUPS]
    if sum(b - a for a, b in runs) < STEADY_SHARE * groups:
        return []
    runs.sort(key=lambda run: run[0] - run[1])
    rows = [slice(a * GROUP_STEPS, b * GROUP_STEPS) for a, b in runs]
    return [(own, float(np.median(steps[own]))) for own in rows]


def _correlation_rows(channels: Array) -> float:
    """After how many rows the signal's correlation with itself has fallen to a half."""
    probe = channels[:PROBED_ROWS]
    probe = probe[np.isfinite(probe).all(axis=1)]
    if len(probe) < GROUP_STEPS or not np.any(spread := probe.std(axis=0)):
        return np.nan
    scores = (probe - probe.mean(axis=0)) / np.where(spread, spread, 1)
    power = np.sum(np.abs(np.fft.rfft(scores, 2 * len(probe), axis=0)) ** 2, axis=1)
    correlation = np.fft.irfft(power)[: len(probe)]
    lag = int(np.argmax(correlation < correlation[0] / 2))
    if lag < 2:  # noise
        return np.nan
    return float(np.interp(correlation[0] / 2, correlation[[lag, lag - 1]], [lag, lag - 1]))


def _with_own_rate(timing: Timing, channels: Array) -> Timing:
    """Uneven times, with the step that most of these rows have."""
    steps = np.diff(timing.times)
    stretches = _steady_stretches(steps) if len(steps) >= GROUP_STEPS else []
    changed = [s for s in stretches if abs(np.log(s[1] / stretches[0][1])) > np.log(RATE_CHANGE)]
    if not changed:
        own = ordinary_step(steps) if steps.any() else timing.dt
        return (
            timing if 1 / RATE_CHANGE < own / timing.dt < RATE_CHANGE else replace(timing, dt=own)
        )
    (early, before), (late, after) = sorted([stretches[0], changed[0]], key=lambda s: s[0].start)
    between = steps[early.start : late.stop]
    row = early.start + np.argmax(np.cumsum(np.sign(abs(between - after) - abs(between - before))))
    change = (
        f"sampling rate changes at {timing.times[row + 1]:.6g}, "
        f"from a step of {before:.6g} to {after:.6g}"
    )
    # If the stamps are true, a longer step makes the signal move on as much faster a row.
    pace = np.log(_correlation_rows(channels[early]) / _correlation_rows(channels[late]))
    if abs(pace) < abs(np.log(after / before)) / 3:
        raise PhasesyncError(
            f"By its time stamps the {change}, yet the signal moves from row to row as before. "
            f"If the stamps are wrong, give {option('dt')} or {option('rate')}; "
            f"if not, choose one part with {option('start')} or {option('stop')}."
        )
    longest = max(timing.longest_step, PAUSE_STEPS * max(step for _, step in stretches))
    return Timing(timing.times, stretches[0][1], longest, f"The {change}.", steady=False)


def time_trial(
    block: Array, stamps: Array | None, table: Table, roles: Roles, options: ReadOptions
) -> Trial:
    places = roles.channels + roles.inputs
    whole = places == list(range(block.shape[1]))
    values = np.ascontiguousarray(block if whole else block[:, places], dtype=float)
    timing = _timing(values, stamps, table, roles, options.step)
    times = timing.times + table.start if table.start else timing.times
    slack = EVEN * np.nan_to_num(timing.dt)
    kept = slice(
        *np.searchsorted(times, np.array([options.start or 0, options.stop or np.inf]) - slack)
    )
    timing = replace(timing, times=times[kept])
    if timing.longest_step:
        timing = _with_own_rate(timing, values[kept, : len(roles.channels)])
    clock = not roles.times or options.step or table.columns[roles.times[0]].kind is Kind.CLOCK
    numbered = len(roles.trials) == 1 and table.columns[roles.trials[0]].kind is not Kind.LABEL
    return Trial(
        values[kept],
        timing,
        zero=0.0 if clock or stamps is None or not len(stamps) else float(stamps[0]) - table.start,
        duration=float(times.max(initial=0)),
        rows=block[kept, roles.rows[0]].astype(int) if roles.rows else None,
        label=float(block[0, roles.trials[0]]) if numbered and len(block) else None,
    )
