"""The faults that show only over time: a stop, a wrong rate, and a channel that has stuck."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.check.clock import FASTEST, SLOWEST, Ticks
from controller.control.check.faults import (
    CHANNEL_STUCK,
    STOPPED,
    UNREADABLE,
    WRONG_RATE,
    WRONG_UNITS,
)
from controller.control.check.state import PREFIX
from controller.control.read.rates import Rates, track_rates, wrapped
from controller.control.read.sensor import Sensor
from controller.model.runtime import Model

LOOKS_A_PERIOD = 8
MOST_TICKS_A_LOOK = 16  # so that a clock that crawls is noticed too
MOTION = 0.3  # in σ: more than noise moves a resting state, less than a quarter turn moves it
STOPPED_AFTER = 2 * math.tau  # a skipped beat is not yet a stop
RATE_SPAN = 6 * math.tau  # long enough to average out wandering, a pause and the stimulus
UNSTEADY = 1.0  # rad: when two advances in a row differ by more, the rate cannot be told
LONGEST_ADVANCE = 2.0  # rad: over a longer gap, whole turns might go unseen

# A channel's range is taken over each half period, in σ. On the cycle it spans at least 2 in all.
SWING = 1.0
STILL = (0.5, 0.1)  # the second is for samples so far apart that they could miss a spike
SURELY_MOVING = 3  # times STILL
STUCK_AFTER = 4  # half periods, so that a rhythm at the slowest rate allowed still passes
FROZEN = 1e-4  # in σ: a band's rhythm may fade away, so there only this little motion is stuck


@dataclass
class RhythmWatch:
    """Looks at each oscillator a few times a cycle."""

    sustained: bool  # False for a band's rhythm, which may stop or wander without any fault
    motion: Array  # [state size]
    marked_states: Array  # where each oscillator last was when it had moved
    # These are [oscillators], in radians.
    marked_phases: Array
    still_for: Array
    phases: Array
    advances: Array
    seen: Array  # how far the phase has turned, while it was steady,
    due: Array  # and how far the clock says it should have

    t: float = math.nan
    ticks: int = 0
    coarse: bool = False


@dataclass
class ChannelWatch:
    sustained: bool
    scales: Array  # [channels]
    longest_gaps: Array  # [STILL, channels]: samples further apart could miss that much motion
    # These are [oscillators, channels].
    lows: Array
    highs: Array
    still_for: Array  # half periods
    stuck: Array
    swung_ago: Array  # [oscillators]: half periods since any channel swung

    passed: float = 0.0
    samples: int = 0


def rhythm_watch(model: Model, oscillators: int) -> RhythmWatch:
    scales = np.resize(model.manifest.scale, model.manifest.state_size)
    marked = np.zeros((oscillators, len(scales)), np.float32)
    return RhythmWatch(
        not model.manifest.band, MOTION * scales, marked, *np.zeros((6, oscillators))
    )


def channel_watch(model: Model, cycle: Array, oscillators: int) -> ChannelWatch:
    """`cycle` is the model's, [phases, channels]."""
    scales, shape = np.array(model.manifest.scale, float), (oscillators, cycle.shape[1])
    ordered, places = np.sort(cycle / scales, axis=0).T, np.arange(len(cycle))
    fullest_bands = [
        [np.max(np.searchsorted(each, each + SURELY_MOVING * still) - places) for each in ordered]
        for still in STILL
    ]
    return ChannelWatch(
        not model.manifest.band,
        scales,
        model.period * (1 - np.array(fullest_bands) / len(cycle)) / 2,
        np.full(shape, math.inf, np.float32),
        np.full(shape, -math.inf, np.float32),
        np.zeros(shape, np.int64),
        np.zeros(shape, bool),
        np.full(oscillators, STUCK_AFTER, np.int64),
    )


@subroutine
def _look_for_motion(
    watch: RhythmWatch, sensor: Sensor, rates: Array, faults: Array, due: float
) -> None:
    """Noise about a resting state can spin the phase, so the state must move as well."""
    states, phases, motion, still_for = sensor.states, sensor.phases, watch.motion, watch.still_for
    marked_states, marked_phases = watch.marked_states, watch.marked_phases
    for i in range(len(phases)):
        if faults[i] & UNREADABLE:
            continue
        moved = False
        if abs(wrapped(phases[i] - marked_phases[i])) > math.pi / 2:
            for c in range(len(motion)):
                moved |= abs(states[i, c] - marked_states[i, c]) > motion[c]
        part = abs(wrapped(due * rates[i]))  # samples a whole period apart look alike
        still_for[i] = 0.0 if moved else still_for[i] + part
        if moved:
            marked_phases[i] = phases[i]
            for c in range(len(motion)):
                marked_states[i, c] = states[i, c]


@subroutine
def _compare_rate(
    watch: RhythmWatch, phases: Array, faults: Array, standing: Array, due: float
) -> None:
    """Where t leaps too far to follow the turns, test only whether its unit is the next one."""
    former, advances, still_for = watch.phases, watch.advances, watch.still_for
    seen, dues = watch.seen, watch.due
    coarse = due >= LONGEST_ADVANCE
    same, watch.coarse = coarse == watch.coarse, coarse
    due, span = (due / PREFIX, LONGEST_ADVANCE) if coarse else (due, RATE_SPAN)
    for i in range(len(phases)):
        advance, stopped = wrapped(phases[i] - former[i]), still_for[i] > STOPPED_AFTER
        steady = same & (abs(wrapped(advance - advances[i])) < UNSTEADY)
        steady &= (faults[i] & UNREADABLE == 0) & (coarse | (not stopped))
        former[i], advances[i] = phases[i], advance
        seen[i], dues[i] = (seen[i] + advance) * steady, (dues[i] + due) * steady
        wrong = standing[i] & WRONG_RATE != 0
        if max(abs(seen[i]), dues[i]) > span:
            wrong = (SLOWEST * dues[i] <= seen[i] <= FASTEST * dues[i]) == coarse
            seen[i] = dues[i] = 0
        stopped &= not (coarse & wrong)
        standing[i] = standing[i] & CHANNEL_STUCK | STOPPED * stopped | WRONG_RATE * wrong


@subroutine
def watch_rhythm(
    watch: RhythmWatch, rates: Rates, sensor: Sensor, ticks: Ticks, faults: Array, standing: Array
) -> bool:
    """Returns whether it was time to look."""
    watch.ticks += 1
    since = ticks.t - watch.t
    if 0 <= since < ticks.period / LOOKS_A_PERIOD and watch.ticks < MOST_TICKS_A_LOOK:
        return False
    watch.t, watch.ticks = ticks.t, 0
    omega = math.tau / ticks.period
    due = omega * since if since > 0 else 0.0
    if watch.sustained:
        _look_for_motion(watch, sensor, rates.used, faults, due)
        _compare_rate(watch, sensor.phases, faults, standing, due)
    track_rates(rates, sensor.phases, faults, standing, due, omega)
    return True


@subroutine
def _judge_channels(watch: ChannelWatch, faults: Array, standing: Array) -> None:
    """A channel is stuck once it has stood still while others swung, until it moves again."""
    lows, highs, scales, gaps = watch.lows, watch.highs, watch.scales, watch.longest_gaps
    still_for, stuck, swung_ago = watch.still_for, watch.stuck, watch.swung_ago
    gap = watch.passed / watch.samples
    for i in range(len(standing)):
        swung, any_stuck = not watch.sustained, False
        for c in range(len(scales)):
            swung |= highs[i, c] - lows[i, c] > SWING * scales[c]
        swung_ago[i] = 0 if swung else swung_ago[i] + 1
        for c in range(len(scales)):
            least = STILL[0] if gap < gaps[0, c] else STILL[1] if gap < gaps[1, c] else 0.0
            least = least if watch.sustained else FROZEN
            still = 0 <= highs[i, c] - lows[i, c] < least * scales[c]
            still &= (stuck[i, c] | (swung_ago[i] <= 1)) & (faults[i] & WRONG_UNITS == 0)
            still_for[i, c] = (still_for[i, c] + 1) * still
            stuck[i, c] = still_for[i, c] >= STUCK_AFTER
            any_stuck |= stuck[i, c]
            lows[i, c], highs[i, c] = math.inf, -math.inf
        standing[i] = standing[i] & (STOPPED | WRONG_RATE) | CHANNEL_STUCK * any_stuck


@subroutine
def watch_channels(
    watch: ChannelWatch, block: Array, ticks: Ticks, faults: Array, standing: Array
) -> None:
    """`block` is the newest samples, [samples, oscillators, channels]."""
    lows, highs = watch.lows.reshape(watch.lows.size), watch.highs.reshape(watch.lows.size)
    for sample in block.reshape((len(block), len(lows))):
        for k in range(len(lows)):
            lows[k] = sample[k] if sample[k] < lows[k] else lows[k]
            highs[k] = sample[k] if sample[k] > highs[k] else highs[k]
    watch.passed += ticks.passed
    watch.samples += len(block)
    if watch.passed >= ticks.period / 2:
        _judge_channels(watch, faults, standing)
        watch.passed, watch.samples = 0.0, 0
