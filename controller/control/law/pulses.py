"""A pulse at each passage of a phase, compiled. docs/pulses.md says what is promised.

A pulse is placed once, and never moved. So all plans agree on it, and a plant that changes from one
to the next gives it once and whole. Times are in ticks, unless they are said to be in model time.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.actuator import waveform
from controller.control.actuator.waveform import SLOTS
from controller.control.check.faults import CHARGE_SPENT, UNREADABLE
from controller.control.guard.limits import Limits, book
from controller.control.read.rates import NO_PHASE, wrapped
from controller.control.read.sensor import Sensor

level, held_level = subroutine(waveform.level), subroutine(waveform.held_level)
ticks_gone = subroutine(waveform.ticks_gone)

FREE, GIVEN, SHAM, WITHDRAWN = range(4)  # what a slot holds
LATEST = 0.35  # rad: a phase that leaps further past the target has slipped, and gets no pulse
# Between pulses the phase must be read to turn this far. So neither a phase that trembles about the
# target, nor one that blanking carries round, makes passages.
LEAST_TURN = math.pi / 2
# A band's phase slips in a lull. So a passage is let go if its uncertainty is over LATEST, and this
# many times its mean of late. docs/benchmarks/accuracy.md has the gain and the cost.
LULL, USUAL_OVER = 1.5, 10 * math.tau
LONGEST_GAP = 4 * math.tau  # rad, between states; over a longer one the passages are not counted


@dataclass
class Pulses:
    """Arrays are [oscillators], or [oscillators, SLOTS] for the slots, which are a ring."""

    sign: float  # of the first half. All other sizes and charges are as if it were positive
    peak: float
    half_charge: float
    half: int
    length: int
    step: int
    life: int  # for which a held command is applied, if no other follows
    lead: int  # from a state to the first row at which it may place a pulse
    delay: float
    blanking: float
    turn: float  # rad a tick, at the model's rate
    peak_phase: float  # the model's, at the peak of its first channel
    target: float
    spacing: float  # the least model time between onsets
    reserve: float  # of the charge budget, for a pulse to begin
    skips_lulls: bool
    count: int
    sham: float
    seed: int

    onsets: Array
    kinds: Array
    notes: Array  # [oscillators, SLOTS, 4]: number, model time, phase and uncertainty
    placed: Array  # how many there have been, which numbers the next
    totals: Array  # [oscillators, 4], by kind

    phases: Array  # at the last command
    ahead: Array  # rad, to the next passage that has not been dealt with; NaN if not known
    turned: Array  # rad that were read since the last pulse was placed
    blanked: Array  # [2, oscillators]: whether the newest sample is, and the last command's was
    usual: Array  # [2, oscillators]: a fading sum of the uncertainty, and of its weights
    earliest: Array  # for the next onset, by `clock`
    # A held command may last longer than was meant, so its charge is counted.
    held: Array
    left: Array
    owed: Array

    listing: Array  # [oscillators × SLOTS, 7]: oscillator, row, kind and notes of those in hand
    listed: Array  # [1]

    t: float = -math.inf
    tick: int = 0  # of the newest sample
    commanded: int = 0  # the tick of the last command
    interval: int = 0  # between the last two commands
    clock: float = 0.0  # the model time that has surely passed


@subroutine
def count_ticks(pulses: Pulses, t: float, samples: int, dt: float) -> None:
    pulses.tick += ticks_gone(t - pulses.t, samples, dt)
    pulses.t = t


@subroutine
def _chance(seed: int, oscillator: int, number: int) -> float:
    """Uniform in [0, 1), and the same on replay. The mixing is SplitMix64's (Steele and others)."""
    z = np.uint64(seed)
    for part in (oscillator, number):
        z += np.uint64(part + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
    return float(z >> np.uint64(11)) / 2.0**53


@subroutine
def _book_held(pulses: Pulses, i: int, gone: int) -> None:
    charge = pulses.held[i] * min(gone, pulses.life)
    pulses.left[i] -= max(charge, 0.0)
    if pulses.length > pulses.half:
        pulses.owed[i] += charge


@subroutine
def _review(pulses: Pulses, i: int, stopped: bool, uncovered: int) -> bool:
    """Withdraw what has not begun, if `stopped`. Returns whether any pulse is not yet over.

    No plan covered the last `uncovered` ticks, so a pulse that ran into them goes on from there.
    """
    onsets, kinds, busy = pulses.onsets, pulses.kinds, False
    for slot in range(SLOTS):
        kind, row = kinds[i, slot], onsets[i, slot] - pulses.tick
        if kind == GIVEN and uncovered and row + uncovered + pulses.length > 0:
            onsets[i, slot] += uncovered
            pulses.earliest[i] = max(pulses.earliest[i], pulses.clock + pulses.spacing)
        if kind in (GIVEN, SHAM) and row >= 0 and stopped:
            pulses.totals[i, kind] -= 1
            pulses.totals[i, WITHDRAWN] += 1
            kinds[i, slot] = WITHDRAWN
        busy |= kinds[i, slot] == GIVEN and onsets[i, slot] + pulses.length > pulses.tick
    return busy


@subroutine
def _follow(pulses: Pulses, i: int, phase: float, turn: float, gone: int, reach: float) -> None:
    """Keep `ahead` by the unwrapped phase, so that a step back makes no second passage."""
    advance = turn * gone + wrapped(phase - pulses.phases[i] - turn * gone)
    pulses.phases[i] = phase
    ahead, nearest = pulses.ahead[i] - advance, turn * (pulses.delay + pulses.lead)
    if not (abs(ahead) < math.inf and turn * gone < LONGEST_GAP):
        ahead, pulses.turned[i] = nearest + (pulses.target - phase - nearest) % math.tau, 0.0
    elif not (pulses.blanked[0, i] or pulses.blanked[1, i]):
        pulses.turned[i] = max(pulses.turned[i] + advance, 0.0)
    if ahead > turn * (pulses.delay + reach) + 3 * math.pi:  # it has slipped back by a turn
        ahead -= math.tau
    pulses.ahead[i], pulses.blanked[1, i] = ahead, pulses.blanked[0, i]


@subroutine
def _in_a_lull(pulses: Pulses, i: int, uncertainty: float, turned: float) -> bool:
    usual, kept = pulses.usual, math.exp(-turned / USUAL_OVER)
    usual[0, i] = kept * usual[0, i] + (1 - kept) * uncertainty
    usual[1, i] = kept * usual[1, i] + (1 - kept)
    return uncertainty > LATEST and uncertainty * usual[1, i] > LULL * usual[0, i]


@subroutine
def _place(pulses: Pulses, i: int, row: int, dt: float) -> bool:
    """Place a pulse, if one is allowed then. Returns whether it is to be given."""
    number, totals, time = pulses.placed[i], pulses.totals, pulses.clock + row * dt
    slot, counted = number % SLOTS, totals[i, GIVEN] + totals[i, SHAM]
    in_use = max(pulses.length, pulses.delay + pulses.blanking) + pulses.interval
    if (
        counted >= pulses.count
        or time < pulses.earliest[i]
        or pulses.turned[i] < LEAST_TURN
        or (pulses.kinds[i, slot] != FREE and pulses.onsets[i, slot] + in_use > pulses.tick)
    ):
        return False
    kind = SHAM if _chance(pulses.seed, i, counted) < pulses.sham else GIVEN
    pulses.onsets[i, slot], pulses.kinds[i, slot] = pulses.tick + row, kind
    pulses.notes[i, slot, 0], pulses.earliest[i] = number, time + pulses.spacing
    pulses.placed[i] += 1
    totals[i, kind] += 1
    return kind == GIVEN


@subroutine
def _meet_passages(
    pulses: Pulses, i: int, limits: Limits, turn: float, reach: float, charge: float
) -> None:
    """Each passage before the row `reach` gets its pulse now, out of `charge`, or never."""
    placed, slack = pulses.placed[i], 0.5 if limits.planned else reach
    while pulses.ahead[i] < turn * (pulses.delay + reach):
        row = pulses.ahead[i] / turn - pulses.delay
        pulses.ahead[i] += math.tau
        first = max(math.floor(row + 0.5), pulses.lead) if limits.planned else 0
        possible = charge >= pulses.reserve and turn * (first - row - slack) < LATEST
        if possible and _place(pulses, i, first, limits.ticks.dt):
            charge -= pulses.reserve
            pulses.left[i] = pulses.half_charge
    if pulses.placed[i] > placed:
        pulses.turned[i] = 0.0


@subroutine
def _charge_left(pulses: Pulses, limits: Limits, i: int, gone: int) -> float:
    """After all that has been promised, also past the end of the last plan."""
    promised, dt = limits.promised, limits.ticks.dt
    left = limits.budget - limits.account.used[i]
    for row in range(len(promised)):
        left -= dt * promised[row, i]
    for slot in range(SLOTS):
        if limits.planned and pulses.kinds[i, slot] == GIVEN:
            past = pulses.onsets[i, slot] + pulses.length - (pulses.tick - gone + len(promised))
            left -= dt * pulses.peak * min(max(past, 0), pulses.length)
    return left


@subroutine
def _draw_plan(pulses: Pulses, i: int, u: Array) -> bool:
    """Returns whether a pulse has begun and is not over."""
    under_way = False
    for row in range(len(u)):
        u[row, i, 0] = 0
    for slot in range(SLOTS):
        first = pulses.onsets[i, slot] - pulses.tick
        if pulses.kinds[i, slot] == GIVEN:
            for row in range(max(first, 0), min(first + pulses.length, len(u))):
                size = level(pulses.peak, pulses.half_charge, pulses.half, row - first)
                u[row, i, 0] = pulses.sign * size
                under_way |= first < 0
    return under_way


@subroutine
def _note(pulses: Pulses, i: int, sensor: Sensor, turn: float, dt: float, readable: bool) -> None:
    """List the pulses in hand, each with its phase by the last state before it acts."""
    notes, listing = pulses.notes, pulses.listing
    for slot in range(SLOTS):
        kind, row = pulses.kinds[i, slot], pulses.onsets[i, slot] - pulses.tick
        if kind == FREE or row + max(pulses.length, pulses.delay) <= 0:
            continue
        if row >= 0:
            notes[i, slot, 1] = pulses.t + dt * (row + pulses.delay)
        if row + pulses.delay >= 0 and readable:
            phase = sensor.phases[i] + turn * (row + pulses.delay) - pulses.peak_phase
            notes[i, slot, 2], notes[i, slot, 3] = phase % math.tau, sensor.uncertainties[i]
        line = pulses.listed[0]
        listing[line, 0], listing[line, 1], listing[line, 2] = i, row, kind
        for column in range(4):
            listing[line, 3 + column] = notes[i, slot, column]
        pulses.listed[0] += 1


@subroutine
def give_pulses(pulses: Pulses, sensor: Sensor, rates: Array, limits: Limits, halted: bool) -> None:
    """Book the charge so far, fill `limits.u`, and mark the pulses that must be finished."""
    u, faults, dt, planned = limits.u, limits.faults, limits.ticks.dt, limits.planned
    gone = pulses.tick - pulses.commanded
    usual = max(limits.block, min(gone, pulses.interval))  # until the next command
    pulses.commanded, pulses.interval, pulses.listed[0] = pulses.tick, gone, 0
    pulses.clock += limits.ticks.passed
    limits.shift = min(gone, len(u) + 1)
    book(limits)
    # A passage before this row cannot wait for the next command.
    reach = min(pulses.lead + usual, len(u)) - 0.5 if planned else usual / 2
    for i in range(len(faults)):
        turn, stopped = pulses.turn * rates[i], halted or faults[i] != 0
        busy = _review(pulses, i, stopped, max(gone - len(u), 0) if planned else 0)
        if not planned:
            _book_held(pulses, i, gone)
            busy = held_level(pulses.peak, pulses.step, pulses.left[i], pulses.owed[i], 1) != 0
        limits.finishing[i] = busy
        left = _charge_left(pulses, limits, i, gone) if limits.budget < math.inf else math.inf
        if left < pulses.reserve and not busy:
            faults[i] |= CHARGE_SPENT

        readable = not faults[i] & NO_PHASE
        _follow(pulses, i, sensor.phases[i] if readable else math.nan, turn, gone, reach)
        free = not stopped and (planned or not busy)
        if pulses.skips_lulls and not faults[i] & UNREADABLE and sensor.uncertainties[i] < math.inf:
            free &= not _in_a_lull(pulses, i, sensor.uncertainties[i], turn * gone)
        _meet_passages(pulses, i, limits, turn, reach, left if free else 0.0)
        if planned:
            limits.finishing[i] = _draw_plan(pulses, i, u)
        else:
            step = pulses.step
            size = held_level(pulses.peak, step, pulses.left[i], pulses.owed[i], step)
            u[0, i, 0] = pulses.sign * size if size else 0.0
        _note(pulses, i, sensor, turn, dt, readable)


@subroutine
def note_held(pulses: Pulses, u: Array) -> None:
    """`u` [oscillators, 1] is what the limits let through."""
    for i in range(len(u)):
        pulses.held[i] = pulses.sign * u[i, 0]
