"""The limits on size, slew, charge and net charge, for rows of stimulus.

A row's size is its Euclidean norm. Rows are only ever scaled whole, or moved along a straight line
between two that are allowed, so a stimulus keeps its direction and its sign, and no limit undoes
another. A row of an on-off actuator is admitted whole, or is zero.

Each *electrode* is limited by itself. There is one for each oscillator, or one that all share.
Loops go along a row, from one electrode to the next. With one input they become vector code, so the
long ones are called with that count as a constant.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, inner, subroutine
from controller.control.check.faults import NOT_FINITE
from controller.control.guard.charge import Account, spend
from controller.control.read.ticks import TickClock

subroutine(spend)

INSIDE = 1 - 1e-6  # keeps a bound through the rounding to float32
SPENT = 1e-3  # of the budget


@dataclass
class Limits:
    """Arrays of stimulus are float32 [rows, electrodes, inputs]. A held command has one row."""

    limit: float  # each of these four is infinite when it is not set
    slew: float
    budget: float
    net_bound: float
    whole: bool  # whether rows are on or off
    looks_back: bool  # whether the command in force is kept
    valid_for: float
    planned: bool
    block: int
    clock: TickClock
    account: Account
    delay: Array  # [1]
    first: Array  # [1]: of a plan's rows, the first that the plant has not written already

    u: Array  # what is wanted, and in the end what may be given
    last: Array  # the command in force
    # The same memory, as [rows, electrodes · inputs]. The second has one more row, which is zero.
    rows: Array
    last_rows: Array
    before: Array  # room for one such row
    promised: Array  # float32 [rows, electrodes]: the largest size that any command has for a row
    net: Array  # [electrodes, inputs]: ∫u dt until that first row
    net_ahead: Array  # [electrodes · inputs]: the same, along a plan
    # These are [electrodes].
    charges: Array  # since the last command
    spent: Array  # since the first
    spare: Array  # of the budget, once all that has been promised is given
    added: Array  # to that, by the new plan
    shares: Array  # of the way from the last plan to the new one, which may be gone
    faults: Array
    held_back: Array  # whether a limit changed the last command
    saturated: Array  # whether an on-off actuator was asked for more than it has

    shift: int = 0  # rows of the last plan that have gone by


@inner
def size_of(row: Array, i: int, inputs: int) -> float:
    """Of electrode `i`, in one of `Limits.rows`."""
    total = 0.0
    for c in range(inputs):
        total += row[i * inputs + c] * 1.0 * row[i * inputs + c]
    return abs(row[i] * 1.0) if inputs == 1 else math.sqrt(total)


@inner
def scale_down(row: Array, i: int, inputs: int, largest: float, whole: bool) -> bool:
    """To a size. Says whether that changed it."""
    size = size_of(row, i, inputs)
    scale = 1.0 if size <= largest else 0.0 if whole else INSIDE * largest / size
    for c in range(inputs):
        row[i * inputs + c] *= scale
    return not size <= largest


@inner
def largest_within(charge: float, hold: float, ramp: float) -> float:
    """The size s at which s·hold + s²·ramp, for holding it and ramping it down, is that charge."""
    return 2 * charge / (hold + math.sqrt(hold * hold + 4 * charge * ramp))


@inner
def net_room(row: Array, i: int, inputs: int, net: Array, bound: float) -> float:
    """The charge that can be given in a row's direction, before an input's net is at its bound."""
    room, size = 2 * bound * inputs, size_of(row, i, inputs)
    for c in range(inputs):
        value = row[i * inputs + c] * 1.0
        left = INSIDE * bound - math.copysign(1, value) * net[i * inputs + c]
        room = min(room, left * size / abs(value)) if value != 0 else room
    return max(room, 0.0)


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
    else:  # real time goes on while t stands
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


@inner
def least_charge(limits: Limits, hold: float) -> float:
    """With less than this left, the budget is spent."""
    return SPENT * limits.budget + (limits.limit * hold if limits.whole else 0.0)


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
