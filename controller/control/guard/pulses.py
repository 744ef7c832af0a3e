"""What cannot be scaled: a pulse is admitted whole or refused, and finished once it has begun.

A pulse is placed once, and never moved. So all plans agree on it, and a plant that changes from one
to the next gives it once and whole. Times are in ticks, unless they are said to be in model time.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.actuator.waveform import Waveform, draw, unfinished
from controller.control.check.faults import CHARGE_SPENT
from controller.control.guard.limits import Limits

subroutine(draw)
subroutine(unfinished)

SLOTS = 8  # for each electrode: a plan spans three periods, at up to 1.8 times the model's rate
FREE, GIVEN, SHAM, WITHDRAWN = range(4)  # what a slot holds
NO_PULSE = -1


@dataclass
class Train:
    """One plant's pulses. Each oscillator has an electrode, or all share one."""

    shape: Waveform
    life: int  # for which a held command is applied, if no other follows
    spacing: float  # the least model time between onsets
    reserve: float  # of the charge budget, for a pulse to begin
    blanking: float
    count: int
    sham: float
    seed: int

    # From the law and the actuator. These are [electrodes], and the first has SLOTS columns.
    asked: Array  # rows at which pulses should begin
    phases: Array  # for the log, after the peak; NaN if not known
    turns: Array  # rad a tick
    uncertainties: Array
    own_turns: Array  # [oscillators], for blanking

    # These are [electrodes, SLOTS], which are a ring.
    onsets: Array
    acts: Array  # when it reaches the oscillator
    kinds: Array
    confirmed: Array  # whether its kind is final
    changed: Array  # since it was last listed
    notes: Array  # 4 more columns: its number, and the time, phase and uncertainty when it acts

    # And these are [electrodes].
    placed: Array  # how many there have been, which numbers the next
    totals: Array  # 4 more columns, by kind
    earliest: Array  # for the next onset, by `passed`
    left: Array  # as `draw` has them, at the last command
    owed: Array

    borne: Array  # [1]: the pulses of other plants, which count as its own
    starts: Array  # [SLOTS], for `draw`
    listing: Array  # [electrodes × SLOTS, 7]: electrode, row, kind and notes of those in hand
    listed: Array  # [1]

    wanted: bool = True  # False withdraws those that have not begun
    lag: float = 0.0  # ticks from a pulse's arrival until it acts, for the phase in the log
    passed: float = 0.0  # the model time that has surely passed


def change_kind(train: Train, i: int, slot: int, kind: int) -> None:
    train.totals[i, train.kinds[i, slot]] -= 1
    train.totals[i, kind] += 1
    train.kinds[i, slot], train.changed[i, slot] = kind, True


subroutine(change_kind)


@subroutine
def _chance(seed: int, electrode: int, number: int) -> float:
    """Uniform in [0, 1), and the same on replay. The mixing is SplitMix64's (Steele and others)."""
    z = np.uint64(seed)
    for part in (electrode, number):
        z += np.uint64(part + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
    return float(z >> np.uint64(11)) / 2.0**53


@subroutine
def _draw_from(train: Train, i: int, tick: int, rows: Array, each: int) -> tuple[float, float]:
    starts = train.starts
    for slot in range(SLOTS):
        starts[slot] = train.onsets[i, slot] - tick if train.kinds[i, slot] == GIVEN else NO_PULSE
    return draw(train.shape, train.left[i], train.owed[i], starts, rows, 0, each)


@subroutine
def _in_hand(train: Train, i: int, tick: int) -> int:
    """How many pulses are under way at `tick`, or still to come."""
    count = int(unfinished(train.shape, train.left[i], train.owed[i]))
    for slot in range(SLOTS):
        count += train.kinds[i, slot] == GIVEN and train.onsets[i, slot] >= tick
    return count


@subroutine
def _catch_up(train: Train, limits: Limits, i: int) -> None:
    """Follow the pulses through as much of the last command as has gone by."""
    gone, commanded = limits.clock.gone, limits.clock.tick - limits.clock.gone
    if _in_hand(train, i, commanded):
        rows = limits.u[: gone if limits.planned else 1, i, 0]
        each = 1 if limits.planned else min(gone, train.life)
        train.left[i], train.owed[i] = _draw_from(train, i, commanded, rows, each)


@subroutine
def _withdraw(train: Train, i: int, tick: int, stopped: bool, reports: bool) -> None:
    """If `stopped`, those that have not begun. If the plant `reports`, those that it left out."""
    for slot in range(SLOTS):
        kind, overdue = train.kinds[i, slot], train.acts[i, slot] + train.shape.length < tick
        if (kind in (GIVEN, SHAM) and stopped and train.onsets[i, slot] >= tick) or (
            kind == GIVEN and reports and overdue and not train.confirmed[i, slot]
        ):
            change_kind(train, i, slot, WITHDRAWN)


@subroutine
def _place(train: Train, limits: Limits, i: int, row: int) -> bool:
    """Place a pulse, if one is allowed then. Returns whether it is to be given."""
    clock, number, totals = limits.clock, train.placed[i], train.totals
    slot, counted = number % SLOTS, totals[i, GIVEN] + totals[i, SHAM] + train.borne[0]
    time, in_use = train.passed + row * clock.dt, max(train.shape.length, train.blanking)
    if (
        counted >= train.count
        or time < train.earliest[i]
        or (train.kinds[i, slot] != FREE and train.acts[i, slot] + in_use + clock.gone > clock.tick)
    ):
        return False
    kind = SHAM if _chance(train.seed, i, counted) < train.sham else GIVEN
    train.kinds[i, slot], train.confirmed[i, slot] = kind, False
    train.onsets[i, slot] = clock.tick + row
    train.acts[i, slot] = clock.tick + row + limits.delay[0] / clock.dt
    train.notes[i, slot, 0], train.earliest[i] = number, time + train.spacing
    train.placed[i] += 1
    totals[i, kind] += 1
    return kind == GIVEN


@subroutine
def _list(train: Train, limits: Limits, i: int) -> None:
    """List the pulses that are not over, each with its phase by the last state before it acts."""
    clock, notes, listing = limits.clock, train.notes, train.listing
    for slot in range(SLOTS):
        row, wait = train.onsets[i, slot] - clock.tick, train.acts[i, slot] - clock.tick
        over = row + train.shape.length <= 0 and wait <= 0 and not train.changed[i, slot]
        if train.kinds[i, slot] == FREE or over:
            continue
        if wait >= 0:
            notes[i, slot, 1] = clock.time + clock.dt * wait
        if wait >= 0 and abs(train.phases[i]) < math.inf:
            notes[i, slot, 2] = (train.phases[i] + train.turns[i] * (wait + train.lag)) % math.tau
            notes[i, slot, 3] = train.uncertainties[i]
        line, train.changed[i, slot] = train.listed[0], False
        listing[line, 0], listing[line, 1], listing[line, 2] = i, row, train.kinds[i, slot]
        for column in range(4):
            listing[line, 3 + column] = notes[i, slot, column]
        train.listed[0] += 1


@subroutine
def admit_pulses(train: Train, limits: Limits, halted: bool, reports: bool) -> None:
    """Fill `limits.u` with the pulses in hand, and with those asked for that are allowed."""
    u, faults, tick = limits.u, limits.faults, limits.clock.tick
    train.passed += limits.clock.passed
    train.listed[0] = 0
    for i in range(len(faults)):
        _catch_up(train, limits, i)
    u.fill(0)
    for i in range(len(faults)):
        stopped = halted or faults[i] != 0 or not train.wanted
        _withdraw(train, i, tick, stopped, reports)
        in_hand = _in_hand(train, i, tick)
        free = limits.spare[i] - in_hand * train.reserve
        if free < train.reserve and not in_hand:
            faults[i] |= CHARGE_SPENT
        for row in train.asked[i]:
            allowed = free >= train.reserve and not stopped and (limits.planned or not in_hand)
            if row != NO_PULSE and allowed and _place(train, limits, i, row):
                free, in_hand = free - train.reserve, in_hand + 1
        if in_hand:
            _draw_from(train, i, tick, u[:, i, 0], 1)
        _list(train, limits, i)
