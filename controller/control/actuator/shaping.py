"""The last of the projection, for any law: rows become values that the hardware has."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine
from controller.control.guard.guard import Guard
from controller.control.guard.limits import Limits
from controller.control.guard.terms import size_within
from controller.structs import bound, struct_of

# The guard books every tick that any plan had on. So a tick that the last plan had on stays on,
# until the charge is this much of a tick further out than it would otherwise be.
STICKY = 0.3


@dataclass
class Shape:
    limits: Limits
    sign: int
    level: float  # of an on-off actuator
    payback: float  # the time in which a net charge falls by e, or infinity
    carried: Array  # [rows + 1, electrodes]: the ticks' worth that is wanted but not yet given


@subroutine
def _pay_back(shape: Shape, i: int) -> None:
    """The charge lags the stimulus by a quarter turn, so pulling on it hardly moves the phase."""
    limits, u = shape.limits, shape.limits.u
    each = limits.clock.dt * (1 if limits.planned else limits.block)
    payback = max(shape.payback + limits.delay[0], each)
    for c in range(u.shape[2]):
        net = limits.net[i, c]
        for row in range(len(u)):
            wanted = min(max(u[row, i, c], -limits.limit), limits.limit) - net / payback
            u[row, i, c] = wanted
            if row >= limits.first[0]:
                net += each * min(max(wanted, -limits.limit), limits.limit)


@subroutine
def _modulate(shape: Shape, i: int) -> None:
    """Sigma-delta, on the size alone: a tick is given where it is wanted, so it has that effect."""
    limits, u, carried, level = shape.limits, shape.limits.u, shape.carried, shape.level
    gone = min(limits.clock.gone, len(u))
    owed = carried[gone, i]
    limits.saturated[i] = abs(u[min(limits.first[0], len(u) - 1), i, 0]) > level
    for row in range(len(u)):
        carried[row, i], wanted = owed, u[row, i, 0]
        before = limits.last[row + gone, i, 0] if row + gone < len(u) else math.nan
        threshold = 0.5 + STICKY * (int(before == 0) - int(before * wanted > 0))
        if 0 < abs(wanted) < math.inf:
            owed += min(abs(wanted) / level, 1.0)
            u[row, i, 0] = math.copysign(level, wanted) if owed >= threshold else 0.0
            owed -= owed >= threshold
    carried[len(u), i] = owed


@compiled
def _shape(shape: Shape) -> None:
    u = shape.limits.u
    flat = u.reshape(u.size)
    for k in range(len(flat) if shape.sign else 0):
        flat[k] = 0.0 if flat[k] * shape.sign <= 0 else flat[k]
    for i in range(u.shape[1]):
        if shape.payback < math.inf:
            _pay_back(shape, i)
        if shape.limits.whole:
            _modulate(shape, i)


class Shaper:
    """`shape` works on the guard's `u`, in place. `period` is 0 until one is known."""

    def __init__(self, guard: Guard, period: float):
        actuator, (rows, electrodes, _) = guard.actuator, guard.u.shape
        self.needed = bool(actuator.sign or actuator.on_off or actuator.balanced)
        payback = float(period) if actuator.balanced and period else math.inf
        level = size_within(guard.limit, guard.limit) if actuator.on_off else 0.0
        # Staggered, or a pair would always take its ticks at once, and move in double steps.
        starts = (np.arange(electrodes if actuator.on_off else 0) + 0.5) / electrodes - 0.5
        carried = np.tile(starts, (rows + 1, 1))
        state = Shape(guard.struct, actuator.sign, level, payback, carried)
        self.shape = bound(_shape, struct_of(state))
