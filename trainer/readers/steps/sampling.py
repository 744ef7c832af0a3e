"""Give a trial its times and its step, and keep what lies from --start up to --stop."""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.options import ReadOptions
from trainer.readers.steps.roles import PROBED_ROWS, Roles
from trainer.readers.steps.timing import EVEN, PAUSE_STEPS, Timing, mend_times, ordinary_step
from trainer.readers.table import Kind, Table, true_runs

# A rate is the median over a group of steps, and holds if it lasts for some groups.
GROUP_STEPS = 32
MIN_GROUPS = 3
RATE_CHANGE = 1.2  # rates that differ by a smaller factor are jitter or drift
STEADY_SHARE = 0.8  # with fewer groups at a steady rate, the steps are an adaptive solver's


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
