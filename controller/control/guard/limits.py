"""The limits on size, slew, charge and net charge, and the account of what was given.

A row's size is its Euclidean norm. Each *electrode* is limited by itself. There is one for each
oscillator, or one that all share.

Loops go along a row, from one electrode to the next. With one input they become vector code, so the
long ones are called with that count as a constant.
"""

import math

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, inner, subroutine
from controller.control.check.faults import NOT_FINITE
from controller.control.guard.charge import Account, spend
from controller.control.guard.terms import CommandTerms
from controller.control.read.ticks import TickClock
from controller.control.settings import Settings
from controller.structs import Struct

subroutine(spend)


class Limits(Struct):
    """Arrays of stimulus are float32 [rows, electrodes, inputs]. A held command has one row."""

    def __init__(
        self, u: Array, settings: Settings, terms: CommandTerms, clock: TickClock, account: Account
    ):
        rows, count, inputs = u.shape
        self.clock, self.account, self.block = clock, account, terms.block
        self.valid_for, self.planned = float(terms.valid_for), terms.horizon > 0
        # Each of these four is infinite when it is not set. On-off steps were checked at hello.
        self.limit = math.inf if settings.limit is None else float(settings.limit)
        self.slew = math.inf if settings.on_off else float(settings.slew or math.inf)
        self.budget = float(settings.charge or math.inf)
        self.net_bound = settings.actuator.net_bound(self.limit, terms.period)
        self.whole = settings.on_off  # whether rows are on or off
        self.looks_back = any([settings.slew, settings.charge, settings.on_off, settings.balanced])
        self.delay = np.array([float(settings.delay)])  # from a state until its command acts
        self.first = np.zeros(1, np.int64)  # of a plan's rows that the plant has not yet written
        self.shift = 0  # rows of the last plan that have gone by

        self.u, self.rows = u, u.reshape(rows, -1)  # what is wanted, and then what may be given
        # The command in force. As `rows` it has one more, which is zero.
        self.last_rows = np.zeros((rows + 1, count * inputs), np.float32)
        self.last = self.last_rows[:-1].reshape(u.shape)
        self.before = np.zeros(count * inputs, np.float32)  # room for one row
        self.promised = np.zeros((rows, count), np.float32)  # the largest size in any command
        self.net = np.zeros((count, inputs))  # ∫u dt until the row `first`
        self.net_ahead = np.zeros(count * inputs)  # the same, along a plan
        self.charges, self.spent = np.zeros((2, count))  # since the last command, and the first
        self.spare = np.full(count, math.inf)  # of the budget, once all that is promised is given
        self.added = np.zeros(count)  # to what is promised, by the new plan
        self.shares = np.ones(count)  # of the way from the last plan to the new one, as allowed
        self.faults = np.zeros(count, np.uint16)
        self.held_back = np.zeros(count, bool)  # whether a limit changed the last command
        self.saturated = np.zeros(count, bool)  # whether an on-off actuator was asked for too much


@inner
def size_of(row: Array, i: int, inputs: int) -> float:
    """Of electrode `i`, in one of `Limits.rows`."""
    total = 0.0
    for c in range(inputs):
        total += row[i * inputs + c] * 1.0 * row[i * inputs + c]
    return abs(row[i] * 1.0) if inputs == 1 else math.sqrt(total)


@compiled
def book_net(limits: Limits, ahead: int, life: float) -> None:
    """Add what a plant has taken of the last command, if it did so in time.

    It writes so many rows of a plan `ahead`, and applies a held command for its `life` at most.
    """
    clock, last, net, former = limits.clock, limits.last, limits.net, limits.first[0]
    limits.first[0] = first = max(ahead, former - clock.gone)
    held = min(max(clock.elapsed, clock.expected), life)
    for row in range(former, min(clock.gone + first, len(last))):
        for i in range(len(net)):
            for c in range(net.shape[1]):
                net[i, c] += last[row, i, c] * (clock.dt if limits.planned else held)


@subroutine
def book(limits: Limits) -> None:
    """Book the most charge that the plant can have applied since the last command."""
    clock, promised, charges = limits.clock, limits.promised, limits.charges
    # A clock that has started again says nothing of how long that command ran.
    rows, elapsed = len(promised), clock.elapsed if clock.elapsed >= 0 else math.inf
    limits.shift = shift = min(clock.gone, rows + 1) if elapsed < math.inf else rows + 1
    if limits.budget == math.inf:
        return
    if limits.planned:
        each = max(clock.dt, elapsed / clock.gone) if elapsed < math.inf else clock.dt
    else:  # a held command is still applied while t stands still
        elapsed = max(elapsed, clock.stated)
        each = min(elapsed, limits.valid_for) + max(clock.expected - elapsed, 0.0)
    spare = limits.spare
    charges.fill(0)
    spare.fill(0)
    for row in range(rows):
        sizes = promised[row]
        total = charges if row < shift else spare
        for i in range(len(sizes)):
            total[i] += sizes[i]
    flat = promised.reshape(promised.size)
    kept = flat[min(shift, rows) * len(charges) :]
    for k in range(len(kept)):
        flat[k] = kept[k]
    flat[len(kept) :].fill(0)
    for i in range(len(charges)):
        charges[i] *= each
        limits.spent[i] += charges[i]
    spend(limits.account, clock.passed, charges)
    for i in range(len(spare)):
        spare[i] = limits.budget - limits.account.used[i] - clock.dt * spare[i]


@subroutine
def drop_not_finite(limits: Limits) -> None:
    u, broken = limits.u, False
    flat = u.reshape(u.size)
    for k in range(len(flat)):
        broken |= not abs(flat[k]) < math.inf
    for k in range(len(flat) if broken else 0):
        if not abs(flat[k]) < math.inf:
            limits.faults[k // u.shape[2] % u.shape[1]] |= NOT_FINITE
            flat[k] = 0


@inner
def _zero_rows(rows: Array, inputs: int, faults: Array) -> None:
    for row in rows:
        for i in range(len(faults)):
            for c in range(inputs):
                value = row[i * inputs + c]
                row[i * inputs + c] = np.float32(0) if faults[i] else value


@subroutine
def zero_faulty(limits: Limits, halted: bool) -> None:
    u, faults = limits.u, limits.faults
    if halted:
        u.fill(0)
    elif faults.any():
        _zero_rows(limits.rows, u.shape[2], faults)


@inner
def _promise(promised: Array, rows: Array, inputs: int) -> None:
    for k in range(len(rows)):
        sizes, row = promised[k], rows[k]
        for i in range(len(sizes)):
            sizes[i] = max(sizes[i], np.float32(size_of(row, i, inputs)))


@subroutine
def remember(limits: Limits) -> None:
    """Keep the command that is about to leave."""
    if not limits.looks_back:
        return
    u = limits.u
    flat, last = u.reshape(u.size), limits.last.reshape(u.size)
    for k in range(len(flat)):
        last[k] = flat[k]
    if limits.budget < math.inf:
        if u.shape[2] == 1:
            _promise(limits.promised, limits.rows, 1)
        else:
            _promise(limits.promised, limits.rows, u.shape[2])
