"""Bring rows of stimulus within the limits: a command that is held, or a plan.

Rows are only ever scaled whole, or moved along a straight line between two that are allowed, so a
stimulus keeps its direction and its sign, and no limit undoes another. A row of an on-off actuator
is admitted whole, or is zero. The last plan still meets every limit, so whatever a new one cannot
meet falls back on it.
"""

import math

from controller.arrays import Array
from controller.compiled import inner, subroutine
from controller.control.check.faults import CHARGE_SPENT
from controller.control.guard.limits import Limits, size_of
from controller.control.guard.terms import INSIDE, SPENT
from controller.control.read.ticks import SAME_TICK

ROUNDING = 1 + 1e-4  # what rounding can add up to along a plan


@inner
def _scale_down(row: Array, i: int, inputs: int, largest: float, whole: bool) -> bool:
    """To a size. Says whether that changed it."""
    size = size_of(row, i, inputs)
    scale = 1.0 if size <= largest else 0.0 if whole else INSIDE * largest / size
    for c in range(inputs):
        row[i * inputs + c] *= scale
    return not size <= largest


@inner
def _largest_within(charge: float, hold: float, ramp: float) -> float:
    """The size s at which s·hold + s²·ramp, for holding it and ramping it down, is that charge."""
    return 2 * charge / (hold + math.sqrt(hold * hold + 4 * charge * ramp))


@inner
def _net_room(row: Array, i: int, inputs: int, net: Array, bound: float) -> float:
    """The charge that can be given in a row's direction, before an input's net is at its bound."""
    room, size = 2 * bound * inputs, size_of(row, i, inputs)
    for c in range(inputs):
        value = row[i * inputs + c] * 1.0
        left = INSIDE * bound - math.copysign(1, value) * net[i * inputs + c]
        room = min(room, left * size / abs(value)) if value != 0 else room
    return max(room, 0.0)


@inner
def _least_charge(limits: Limits, hold: float) -> float:
    """With less than this left, the budget is spent."""
    return SPENT * limits.budget + (limits.limit * hold if limits.whole else 0.0)


@subroutine
def _keep_net(limits: Limits, ramp: float, whole: bool) -> None:
    """Bound a held command by the net charge that it may yet add."""
    u, inputs, bound, hold = limits.rows[0], limits.u.shape[2], limits.net_bound, limits.valid_for
    net = limits.net.reshape(len(u))
    for i in range(len(limits.faults) if bound < math.inf else 0):
        largest = _largest_within(_net_room(u, i, inputs, net, bound), hold, ramp)
        limits.held_back[i] |= _scale_down(u, i, inputs, largest, whole)


@subroutine
def limit_command(limits: Limits) -> None:
    """A command that is held until the next one, or until it expires."""
    u, last, inputs = limits.rows[0], limits.last_rows[0], limits.u.shape[2]
    faults, held_back = limits.faults, limits.held_back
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
        size = size_of(u, i, inputs)
        if budget < math.inf:
            left = max(budget - used[i], 0.0)
            if left < least:
                faults[i] |= CHARGE_SPENT
            # The charge must last for holding it until it expires, and for a ramp down after that.
            free = max(left - SPENT * budget / 2, 0.0)
            if size * (hold + size * ramp) > free * INSIDE:
                largest = min(limit, _largest_within(free, hold, ramp))
        changed = size > largest and _scale_down(u, i, inputs, largest, whole)
        if slew < math.inf:
            squared = 0.0
            for c in range(inputs):
                change = u[i * inputs + c] - kept * last[i * inputs + c]
                squared += change * change
            if squared > step * step:
                changed, share = True, step / math.sqrt(squared)
                for c in range(inputs):
                    start = kept * last[i * inputs + c]
                    u[i * inputs + c] = start + share * (u[i * inputs + c] - start)
                # With no charge left for a ramp down, it drops to zero at once.
                if _scale_down(u, i, inputs, left / hold, False):
                    faults[i] |= CHARGE_SPENT
        held_back[i] |= changed
    if slew < math.inf:  # if the slew limit has kept it past the bound, it becomes zero
        _keep_net(limits, 0.0, True)


@inner
def _free_charge(limits: Limits, i: int) -> float:
    """What a new plan may add to the ones before it."""
    budget = limits.budget
    return max(limits.spare[i] - SPENT * budget / 2, 0.0) if budget < math.inf else math.inf


@subroutine
def _fit_actuator(limits: Limits, row: Array, k: int, step: float, noted: bool) -> None:
    """Bound row `k` by the net charge, and an on-off one by the budget."""
    dt, first, inputs = limits.clock.dt, limits.first[0], limits.u.shape[2]
    for i in range(len(limits.faults)):
        largest = math.inf
        if limits.net_bound < math.inf and k >= first:
            room = _net_room(row, i, inputs, limits.net_ahead, limits.net_bound)
            largest = _largest_within(room, dt, dt / step)
        if limits.whole and limits.budget < math.inf:
            written = k < first < len(limits.u)  # otherwise, earlier ticks come first
            spare = 0.0 if written else max(_free_charge(limits, i) - limits.added[i], 0.0)
            largest = min(largest, ROUNDING * limits.promised[k, i] + INSIDE * spare / dt)
        limits.held_back[i] |= _scale_down(row, i, inputs, largest, limits.whole) & noted


@subroutine
def _follow_net(limits: Limits, row: Array) -> None:
    net = limits.net_ahead
    for k in range(len(row)):
        net[k] += row[k] * limits.clock.dt
        if abs(net[k]) > limits.net_bound and net[k] * row[k] > 0:
            limits.shares[k // limits.u.shape[2]] = 0.0


@inner
def _slew(row: Array, before: Array, former: Array, i: int, inputs: int, step: float) -> bool:
    """Keep within `step` of the row before, in this plan and in the `former` one.

    The plant may change plans at any tick. The point between those two rows is always allowed.
    """
    way = across = apart = 0.0
    for c in range(inputs):
        k = i * inputs + c
        half = (before[k] * 1.0 - former[k]) / 2
        change = row[k] * 1.0 - former[k] - half
        way, across, apart = way + change * change, across + change * half, apart + half * half
    room = max(step * step - apart, 0.0)
    steep = way + 2 * abs(across) > room
    share = (math.sqrt(across * across + way * room) - abs(across)) / way
    for c in range(inputs):
        k = i * inputs + c
        wanted, between = row[k] * 1.0, (before[k] * 1.0 + former[k]) / 2
        slewed = between + share * (wanted - between)
        row[k] = slewed if steep else wanted
    return steep


@inner
def _limit_rows(limits: Limits, inputs: int) -> None:
    u, last, held_back = limits.rows, limits.last_rows, limits.held_back
    shares, added, whole, first = limits.shares, limits.added, limits.whole, limits.first[0]
    dt, balanced, before = limits.clock.dt, limits.net_bound < math.inf, limits.before
    step = INSIDE * limits.slew * dt
    for k in range(len(u)):
        row, noted = u[k], first <= k < first + limits.block
        ramp = step * (len(u) - k)  # past the last row comes zero
        largest = min(limits.limit, ramp)
        for i in range(len(shares)):
            held_back[i] |= _scale_down(row, i, inputs, largest, whole) & noted
        if balanced or whole:
            _fit_actuator(limits, row, k, step, noted)
        if step < math.inf:
            former = last[min(k - 1 + limits.shift, len(u))]
            for j, value in enumerate(u[k - 1] if k else former):
                before[j] = value  # rows of one array would rule out vector code
            for i in range(len(shares)):
                held_back[i] |= _slew(row, before, former, i, inputs, step) & noted
            for i in range(len(shares)):
                shares[i] *= size_of(row, i, inputs) <= ROUNDING * ramp
        if limits.budget < math.inf:
            promised = limits.promised[k]
            for i in range(len(shares)):
                added[i] += dt * max(size_of(row, i, inputs) - promised[i], 0.0)
        if balanced and k >= first:
            _follow_net(limits, row)

    falls_back = False
    for i in range(len(shares)):
        free = _free_charge(limits, i)
        if added[i] > free:
            shares[i] = min(shares[i], free / added[i])
        held_back[i] |= shares[i] < 1
        falls_back |= shares[i] < 1
    for k in range(len(u) if falls_back else 0):
        row, former = u[k], last[min(k + limits.shift, len(u))]
        for i in range(len(shares)):
            for c in range(inputs):
                wanted, start = row[i * inputs + c] * 1.0, former[i * inputs + c] * 1.0
                row[i * inputs + c] = start + shares[i] * (wanted - start)


@subroutine
def limit_plan(limits: Limits) -> None:
    net, least = limits.net.reshape(limits.net.size), _least_charge(limits, limits.clock.dt)
    for k in range(len(net)):
        limits.net_ahead[k] = net[k]
    for i in range(len(limits.faults) if limits.budget < math.inf else 0):
        if limits.budget - limits.account.used[i] < least or limits.spare[i] < 0:
            limits.faults[i] |= CHARGE_SPENT
    limits.shares.fill(1)
    limits.added.fill(0)
    if limits.u.shape[2] == 1:
        _limit_rows(limits, 1)
    else:
        _limit_rows(limits, limits.u.shape[2])
