"""The limits on size, slew, charge and net charge, for rows of stimulus.

A row's size is its Euclidean norm. Rows are only ever scaled whole, or moved along a straight line
between two that are allowed, so a stimulus keeps its direction and its sign, and no limit undoes
another. A row of an on-off actuator is admitted whole, or is zero.

Each *electrode* is limited by itself. There is one for each oscillator, or one that all share.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, inner, subroutine
from controller.control.check.faults import CHARGE_SPENT, NOT_FINITE
from controller.control.guard.charge import Account, spend
from controller.control.read.ticks import SAME_TICK, Clock

subroutine(spend)

INSIDE = 1 - 1e-6  # keeps a bound through the rounding to float32
ROUNDING = 1 + 1e-4  # what rounding can add up to along a plan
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
    clock: Clock
    account: Account
    delay: Array  # [1]
    first: Array  # [1]: of a plan's rows, the first that the plant has not written already

    u: Array  # what is wanted, and in the end what may be given
    last: Array  # the command in force
    promised: Array  # [rows, electrodes]: the largest size that any command has for that row
    net: Array  # [electrodes, inputs]: ∫u dt until that first row
    net_ahead: Array  # the same, along a plan
    # These are [electrodes].
    charges: Array  # since the last command
    spent: Array  # since the first
    faults: Array
    held_back: Array  # whether a limit changed the last command
    saturated: Array  # whether an on-off actuator was asked for more than it has

    shift: int = 0  # rows of the last plan that have gone by


@inner
def _squared_size(u: Array, row: int, i: int) -> float:
    total = 0.0
    for c in range(u.shape[2]):
        total += u[row, i, c] * 1.0 * u[row, i, c]
    return total


@inner
def _bound(u: Array, row: int, i: int, largest: float, whole: bool) -> bool:
    """Scale a row down to a size, and say whether that changed it."""
    squared = _squared_size(u, row, i)
    if squared <= largest * largest:
        return False
    scale = 0.0 if whole else INSIDE * largest / math.sqrt(squared)
    for c in range(u.shape[2]):
        u[row, i, c] *= scale
    return True


@inner
def _largest_within(charge: float, hold: float, ramp: float) -> float:
    """The size s at which s·hold + s²·ramp, for holding it and ramping it down, is that charge."""
    return 2 * charge / (hold + math.sqrt(hold * hold + 4 * charge * ramp))


@inner
def _net_room(u: Array, row: int, i: int, net: Array, bound: float) -> float:
    """The charge that can be given in a row's direction, before an input's net is at its bound."""
    room, size = 2 * bound * u.shape[2], math.sqrt(_squared_size(u, row, i))
    for c in range(u.shape[2]):
        value = u[row, i, c] * 1.0
        if value != 0:
            room = min(
                room, (INSIDE * bound - math.copysign(1, value) * net[i, c]) * size / abs(value)
            )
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
    charges.fill(0)
    for row in range(rows):
        for i in range(len(charges)):
            charges[i] += promised[row, i] * each if row < shift else 0.0
            promised[row, i] = promised[row + shift, i] if row + shift < rows else 0.0
    spend(limits.account, clock.passed, charges)
    np.add(limits.spent, charges, limits.spent)


@subroutine
def charge_left(limits: Limits, i: int) -> float:
    """Of the budget, once all that has been promised is given."""
    if limits.budget == math.inf:
        return math.inf
    left = limits.budget - limits.account.used[i]
    for row in range(len(limits.promised)):
        left -= limits.clock.dt * limits.promised[row, i]
    return left


@inner
def _least_charge(limits: Limits, hold: float) -> float:
    """With less than this left, the budget is spent."""
    return SPENT * limits.budget + (limits.limit * hold if limits.whole else 0.0)


@subroutine
def _keep_net(limits: Limits, ramp: float, whole: bool) -> None:
    """Bound a held command by the net charge that it may yet add."""
    u, net, bound, hold = limits.u, limits.net, limits.net_bound, limits.valid_for
    for i in range(len(net) if bound < math.inf else 0):
        largest = _largest_within(_net_room(u, 0, i, net, bound), hold, ramp)
        limits.held_back[i] |= _bound(u, 0, i, largest, whole)


@subroutine
def _limit_command(limits: Limits) -> None:
    """A command that is held until the next one, or until it expires."""
    u, last, faults, held_back = limits.u, limits.last, limits.faults, limits.held_back
    limit, slew, budget, hold = limits.limit, limits.slew, limits.budget, limits.valid_for
    clock, used = limits.clock, limits.account.used
    in_force = 0 <= clock.elapsed < math.inf and clock.stated <= hold + SAME_TICK * clock.dt
    since = max(min(clock.elapsed, clock.stated), 0.0) if in_force else math.inf
    # A command changes all at once, so it gets one tick's worth of slew, however long the block.
    step = INSIDE * slew * min(since / limits.block, clock.dt)
    kept, ramp = 1.0 if in_force else 0.0, 0.5 * limits.block / slew
    whole, least = limits.whole, _least_charge(limits, hold)
    _keep_net(limits, ramp, whole)
    for i in range(len(faults)):
        largest, left = limit, math.inf
        size = math.sqrt(_squared_size(u, 0, i))
        if budget < math.inf:
            left = max(budget - used[i], 0.0)
            if left < least:
                faults[i] |= CHARGE_SPENT
            # The charge must last for holding it until it expires, and for a ramp down after that.
            free = max(left - SPENT * budget / 2, 0.0)
            if size * (hold + size * ramp) > free * INSIDE:
                largest = min(limit, _largest_within(free, hold, ramp))
        changed = size > largest and _bound(u, 0, i, largest, whole)
        if slew < math.inf:
            squared = 0.0
            for c in range(u.shape[2]):
                change = u[0, i, c] - kept * last[0, i, c]
                squared += change * change
            if squared > step * step:
                changed, share = True, step / math.sqrt(squared)
                for c in range(u.shape[2]):
                    start = kept * last[0, i, c]
                    u[0, i, c] = start + share * (u[0, i, c] - start)
                if _bound(u, 0, i, left / hold, False):  # no charge for a ramp down, so zero wins
                    faults[i] |= CHARGE_SPENT
        held_back[i] |= changed
    if slew < math.inf:  # which may have carried it past the bound, and then zero wins
        _keep_net(limits, 0.0, True)


@inner
def _last_plan(last: Array, row: int, i: int, c: int) -> float:
    return last[row, i, c] * 1.0 if row < len(last) else 0.0


@inner
def _slew_row(u: Array, last: Array, shift: int, row: int, i: int, step: float) -> bool:
    """Keep a row within `step` of the row before, in this plan and in the one that it replaces.

    The plant may change plans at any tick. The point between those two rows is always allowed.
    """
    way = across = apart = 0.0
    for c in range(u.shape[2]):
        former = _last_plan(last, row - 1 + shift, i, c)
        half = ((u[row - 1, i, c] if row else former) - former) / 2
        change = u[row, i, c] - former - half
        way, across, apart = way + change * change, across + change * half, apart + half * half
    room = max(step * step - apart, 0.0)
    if way + 2 * abs(across) <= room:
        return False
    share = (math.sqrt(across * across + way * room) - abs(across)) / way
    for c in range(u.shape[2]):
        former = _last_plan(last, row - 1 + shift, i, c)
        between = ((u[row - 1, i, c] if row else former) + former) / 2
        u[row, i, c] = between + share * (u[row, i, c] - between)
    return True


@subroutine
def _free_charge(limits: Limits, i: int) -> float:
    """What a new plan may add to the ones before it."""
    budget, left = limits.budget, charge_left(limits, i)
    if budget == math.inf:
        return math.inf
    if budget - limits.account.used[i] < _least_charge(limits, limits.clock.dt) or left < 0:
        limits.faults[i] |= CHARGE_SPENT
    return max(left - SPENT * budget / 2, 0.0)


@subroutine
def _limit_plan(limits: Limits) -> None:
    """The last plan still meets every limit, so whatever a new one cannot meet falls back on it."""
    u, last, shift, held_back = limits.u, limits.last, limits.shift, limits.held_back
    limit, step, block = limits.limit, INSIDE * limits.slew * limits.clock.dt, limits.block
    rows, dt, net, net_bound = len(u), limits.clock.dt, limits.net_ahead, limits.net_bound
    net_now, whole = limits.net, limits.whole
    promised, first, budgeted = limits.promised, limits.first[0], limits.budget < math.inf
    for i in range(len(held_back)):
        share, changed, free, more = 1.0, False, _free_charge(limits, i), 0.0
        for c in range(u.shape[2]):
            net[i, c] = net_now[i, c]
        for row in range(rows):
            largest = min(limit, step * (rows - row))  # past the last row comes zero
            if balances := net_bound < math.inf and row >= first:
                room = _net_room(u, row, i, net, net_bound)
                largest = min(largest, _largest_within(room, dt, dt / step))
            if whole and budgeted:  # earlier ticks come first, unless they are written
                spare = 0.0 if row < first < rows else max(free - more, 0.0)
                largest = min(largest, ROUNDING * promised[row, i] + INSIDE * spare / dt)
            bent = _bound(u, row, i, largest, whole)
            if step < math.inf:
                bent |= _slew_row(u, last, shift, row, i, step)
                if _squared_size(u, row, i) > (ROUNDING * step * (rows - row)) ** 2:
                    share = 0.0
            if budgeted:
                more += dt * max(math.sqrt(_squared_size(u, row, i)) - promised[row, i], 0.0)
            if balances:
                for c in range(u.shape[2]):
                    net[i, c] += u[row, i, c] * dt
                    if abs(net[i, c]) > net_bound and net[i, c] * u[row, i, c] > 0:
                        share = 0.0
            changed |= bent and first <= row < first + block
        held_back[i] |= changed
        if more > free:  # go only that part of the way from the last plan to the new one
            share = min(share, free / more)
        if share < 1:
            held_back[i] = True
            for row in range(rows):
                for c in range(u.shape[2]):
                    former = _last_plan(last, row + shift, i, c)
                    u[row, i, c] = former + share * (u[row, i, c] - former)


@inner
def _zero(u: Array, i: int) -> None:
    for row in range(len(u)):
        for c in range(u.shape[2]):
            u[row, i, c] = 0


@subroutine
def _drop_not_finite(u: Array, faults: Array) -> None:
    flat, broken = u.reshape(u.size), False
    for k in range(len(flat)):
        broken |= not abs(flat[k]) < math.inf
    if broken:
        for i in range(len(faults)):
            for row in range(len(u)):
                if not _squared_size(u, row, i) < math.inf:
                    faults[i] |= NOT_FINITE
                    _zero(u, i)


@subroutine
def remember(limits: Limits) -> None:
    """Keep the command that is about to leave."""
    if not limits.looks_back:
        return
    u, promised = limits.u, limits.promised
    flat, last = u.reshape(u.size), limits.last.reshape(u.size)
    for k in range(len(flat)):
        last[k] = flat[k]
    if limits.budget < math.inf:
        for row in range(len(u)):
            for i in range(u.shape[1]):
                promised[row, i] = max(promised[row, i], math.sqrt(_squared_size(u, row, i)))


@subroutine
def _zero_faulty(u: Array, faults: Array, halted: bool) -> None:
    for i in range(len(faults)):
        if faults[i] or halted:
            _zero(u, i)


@subroutine
def admit_rows(limits: Limits, halted: bool) -> None:
    """Make `u` safe to give, in place."""
    u, faults = limits.u, limits.faults
    np.logical_or(limits.saturated, False, limits.held_back)  # a copy, which the limits add to
    _drop_not_finite(u, faults)
    if min(limits.limit, limits.slew, limits.budget) < math.inf:
        if limits.planned:
            _limit_plan(limits)
        else:
            _limit_command(limits)
    _zero_faulty(u, faults, halted)  # which is safe at once, whatever the slew limit
