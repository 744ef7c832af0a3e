"""What cannot be scaled: a pulse is admitted whole or refused, and finished once it has begun.

A pulse is placed once, and never moved. So all plans agree on it, and a plant that changes from one
to the next gives it once and whole. Times are in ticks, unless they are said to be in model time.
"""

import logging
import math
import zlib
from collections.abc import Iterable

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.actuator.waveform import draw, unfinished
from controller.control.check.faults import CHARGE_SPENT
from controller.control.guard.limits import Limits
from controller.control.guard.terms import PulseTerms
from controller.control.read.ticks import MAX_TICKS
from controller.control.settings import PulseSettings
from controller.structs import Struct
from controller.wire.messages import Command, Hello, Onset, Pulse

log = logging.getLogger("phasesync")

subroutine(draw)
subroutine(unfinished)

SLOTS = 8  # for each electrode: a plan spans three periods, at up to 1.8 times the model's rate
FREE, GIVEN, SHAM, WITHDRAWN = range(4)  # what a slot holds
NO_PULSE = -1


class PulseTrain(Struct):
    """One plant's pulses. Of its `count` electrodes, each oscillator has one, or all share one."""

    def __init__(
        self, hello: Hello, count: int, pulses: PulseSettings, terms: PulseTerms, delay: float
    ):
        self.terms, self._dt, self._delay = terms, hello.dt, delay / hello.dt
        self.shape, self.life, self.spacing, self.reserve = terms[:4]
        self.blanking = float(min(pulses.blanking / hello.dt, MAX_TICKS))
        self.count, self.sham = pulses.count or MAX_TICKS, float(pulses.sham)
        self.seed = (pulses.seed or 0) ^ zlib.crc32(hello.plant.encode(errors="replace")) << 30
        self._reached, slots = hello.oscillators // count, (count, SLOTS)  # by each electrode
        self.passed = 0.0  # the model time that has surely passed

        # The law and the actuator set these.
        self.wanted = True  # False withdraws those that have not begun
        self.lag = 0.0  # ticks from a pulse's arrival until it acts, for the phase in the log
        self.asked = np.full(slots, NO_PULSE)  # rows at which pulses should begin
        self.phases, self.uncertainties = np.zeros((2, count))  # after the peak; NaN if not known
        self.turns, self.own_turns = np.zeros(count), np.zeros(hello.oscillators)  # rad a tick

        # Each electrode has a ring of slots.
        self.onsets, self.kinds = np.zeros(slots, np.int64), np.zeros(slots, np.int8)
        self.acts = np.zeros(slots)  # when it reaches the oscillator
        self.confirmed = np.zeros(slots, bool)  # whether its kind is final
        self.changed = np.zeros(slots, bool)  # since it was last listed
        self.notes = np.zeros((*slots, 4))  # its number, and its time, phase and uncertainty

        self.placed = np.zeros(count, np.int64)  # how many there have been, which numbers the next
        self.totals = np.zeros((count, 4), np.int64)  # by kind
        self.earliest = np.zeros(count)  # for the next onset, by `passed`
        self.left, self.owed = np.zeros((2, count))  # as `draw` has them, at the last command
        self.from_others = np.zeros(
            1, np.int64
        )  # the pulses of other plants, which count as its own
        self.starts = np.zeros(SLOTS, np.int64)  # room for `draw`
        # Electrode, row, kind and notes of those that are not over, and how many those are.
        self.listing, self.listed = np.zeros((count * SLOTS, 7)), np.zeros(1, np.int64)
        if (held := terms.shape.step * hello.dt) > 1.01 * terms.told["width"]:
            log.warning(
                "Plant %r holds each value for %g, which is over a pulse's width. So each half is "
                "given as %g for that long, which has the same charge",
                *(hello.plant, held, terms.shape.sign * terms.shape.peak),
            )

    def follow_on(self, old: "PulseTrain", tick: int) -> None:
        """After a train whose plant had other terms, and left off at `tick`.

        The oscillators may not be the same, so each takes on the furthest one's count.
        """
        furthest = old.counted().argmax()
        self.totals[:] = old.totals[slice(None) if len(old.left) == len(self.left) else furthest]
        self.placed[:], self.from_others[:] = old.placed.max(), old.from_others
        self.earliest[:] = self.spacing + max(old.onsets.max() - tick, 0) * old._dt

    def confirm(self, begun: Iterable[Onset], tick: int) -> None:
        """Take the plant's word for the pulses that it began, and for when."""
        for i, offered, row in dict.fromkeys((i // self._reached, *rows) for i, *rows in begun):
            apart = np.abs(self.onsets[i] - float(tick + offered))
            apart[(self.kinds[i] != GIVEN) & (self.kinds[i] != WITHDRAWN)] = math.inf
            slot = int(apart.argmin())
            if 2 * apart[slot] * self._dt > self.spacing or self.confirmed[i, slot]:
                continue
            later = self.onsets[i, slot] + max(self._delay, row - offered) - self.acts[i, slot]
            self.acts[i, slot] += later
            notes = self.notes[i, slot]
            notes[1:3] = notes[1] + later * self._dt, (notes[2] + later * self.turns[i]) % math.tau
            _change_kind(self, i, slot, GIVEN)
            self.confirmed[i, slot] = True

    def tell(self, command: Command) -> None:
        """Add the pulses in hand to a command. The plant is not told of shams.

        The log has a shared electrode's pulse once, and the plant has it for each oscillator.
        """
        if not (listed := self.listed[0]):
            return
        command.pulses = [
            Pulse(int(i), int(row), int(number), t, phase, error, kind == SHAM, kind == WITHDRAWN)
            for i, row, kind, number, t, phase, error in self.listing[:listed].tolist()
        ]
        command.onsets = [
            (pulse.oscillator + other, pulse.row)
            for pulse in command.pulses
            if not (pulse.sham or pulse.withdrawn) and pulse.row > -self.shape.length
            for other in range(self._reached)
        ]

    def counted(self) -> Array:
        """Each electrode's own pulses, as `count` has them."""
        return np.asarray(self.totals[:, GIVEN] + self.totals[:, SHAM])

    def counts(self) -> dict[str, int]:
        totals = self.totals.sum(axis=0).tolist()
        return {"given": totals[GIVEN], "sham": totals[SHAM], "withdrawn": totals[WITHDRAWN]}


@subroutine
def _change_kind(train: PulseTrain, i: int, slot: int, kind: int) -> None:
    train.totals[i, train.kinds[i, slot]] -= 1
    train.totals[i, kind] += 1
    train.kinds[i, slot], train.changed[i, slot] = kind, True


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
def _draw_from(train: PulseTrain, i: int, tick: int, rows: Array, each: int) -> tuple[float, float]:
    starts = train.starts
    for slot in range(SLOTS):
        starts[slot] = train.onsets[i, slot] - tick if train.kinds[i, slot] == GIVEN else NO_PULSE
    return draw(train.shape, train.left[i], train.owed[i], starts, rows, 0, each)


@subroutine
def _in_hand(train: PulseTrain, i: int, tick: int) -> int:
    """How many pulses are under way at `tick`, or still to come."""
    count = int(unfinished(train.shape, train.left[i], train.owed[i]))
    for slot in range(SLOTS):
        count += train.kinds[i, slot] == GIVEN and train.onsets[i, slot] >= tick
    return count


@subroutine
def _catch_up(train: PulseTrain, limits: Limits, i: int) -> None:
    """Follow the pulses through as much of the last command as has gone by."""
    gone, commanded = limits.clock.gone, limits.clock.tick - limits.clock.gone
    if _in_hand(train, i, commanded):
        rows = limits.u[: gone if limits.planned else 1, i, 0]
        each = 1 if limits.planned else min(gone, train.life)
        train.left[i], train.owed[i] = _draw_from(train, i, commanded, rows, each)


@subroutine
def _withdraw(train: PulseTrain, i: int, tick: int, stopped: bool, reports: bool) -> None:
    """If `stopped`, those that have not begun. If the plant `reports`, those that it left out."""
    for slot in range(SLOTS):
        kind, overdue = train.kinds[i, slot], train.acts[i, slot] + train.shape.length < tick
        if (kind in (GIVEN, SHAM) and stopped and train.onsets[i, slot] >= tick) or (
            kind == GIVEN and reports and overdue and not train.confirmed[i, slot]
        ):
            _change_kind(train, i, slot, WITHDRAWN)


@subroutine
def _place(train: PulseTrain, limits: Limits, i: int, row: int) -> bool:
    """Place a pulse, if one is allowed then. Returns whether it is to be given."""
    clock, number, totals = limits.clock, train.placed[i], train.totals
    slot, counted = number % SLOTS, totals[i, GIVEN] + totals[i, SHAM] + train.from_others[0]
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
def _list(train: PulseTrain, limits: Limits, i: int) -> None:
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
def admit_pulses(train: PulseTrain, limits: Limits, halted: bool, reports: bool) -> None:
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
