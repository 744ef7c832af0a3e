"""The limits, for a command with no plan."""

import math

from controller.compiled import subroutine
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
from controller.control.read.ticks import SAME_TICK


@subroutine
def _keep_net(limits: Limits, ramp: float, whole: bool) -> None:
    """Bound a held command by the net charge that it may yet add."""
    u, inputs, bound, hold = limits.rows[0], limits.u.shape[2], limits.net_bound, limits.valid_for
    net = limits.net.reshape(len(u))
    for i in range(len(limits.faults) if bound < math.inf else 0):
        largest = largest_within(net_room(u, i, inputs, net, bound), hold, ramp)
        limits.held_back[i] |= scale_down(u, i, inputs, largest, whole)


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
    whole, least = limits.whole, least_charge(limits, hold)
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
                largest = min(limit, largest_within(free, hold, ramp))
        changed = size > largest and scale_down(u, i, inputs, largest, whole)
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
                # With no charge for a ramp down, zero wins.
                if scale_down(u, i, inputs, left / hold, False):
                    faults[i] |= CHARGE_SPENT
        held_back[i] |= changed
    if slew < math.inf:  # which may have carried it past the bound, and then zero wins
        _keep_net(limits, 0.0, True)
