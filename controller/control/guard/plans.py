"""The limits, for a plan.

The last plan still meets every limit, so whatever a new one cannot meet falls back on it.
"""

import math

from controller.arrays import Array
from controller.compiled import inner, subroutine
from controller.control.check.faults import CHARGE_SPENT
from controller.control.guard.limits import (
    INSIDE,
    SPENT,
    Limits,
    largest_within,
    least_charge,
    net_room,
    scale_down,
    size_of,
)

ROUNDING = 1 + 1e-4  # what rounding can add up to along a plan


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
            room = net_room(row, i, inputs, limits.net_ahead, limits.net_bound)
            largest = largest_within(room, dt, dt / step)
        if limits.whole and limits.budget < math.inf:
            written = k < first < len(limits.u)  # otherwise, earlier ticks come first
            spare = 0.0 if written else max(_free_charge(limits, i) - limits.added[i], 0.0)
            largest = min(largest, ROUNDING * limits.promised[k, i] + INSIDE * spare / dt)
        limits.held_back[i] |= scale_down(row, i, inputs, largest, limits.whole) & noted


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
            held_back[i] |= scale_down(row, i, inputs, largest, whole) & noted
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
    net, least = limits.net.reshape(limits.net.size), least_charge(limits, limits.clock.dt)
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
