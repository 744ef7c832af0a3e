"""The last of the actuator, for any law: rows become values that the hardware has.

A steered stimulus is balanced by paying its net charge back smoothly. A probe's must stay at ±its
amplitude, so there only the rows that would leave too much charge are changed.
"""

import math

import numpy as np

from controller.compiled import compiled, subroutine
from controller.control.guard.guard import Guard
from controller.control.guard.limits import Limits
from controller.control.guard.terms import size_within
from controller.structs import Struct, bound

# The guard books every tick that any plan had on. So a tick that the last plan had on stays on,
# until the charge is this much of a tick further out than it would otherwise be.
STICKY = 0.3

ROUNDING = 1e-3  # of a row's charge: a smaller excess is left, so that plans agree


class Shaper(Struct):
    """`shape` works on the guard's `u`, in place. `period` is 0 until one is known."""

    def __init__(self, guard: Guard, period: float):
        actuator, (rows, electrodes, _) = guard.actuator, guard.u.shape
        self.limits, self.sign = guard.state, actuator.sign
        self.level = size_within(guard.limit, guard.limit) if actuator.on_off else 0.0
        # The time in which a net charge falls by e.
        self.payback = float(period) if actuator.balanced and period else math.inf
        # Staggered, or a pair would always take its ticks at once, and move in double steps.
        starts = (np.arange(electrodes if actuator.on_off else 0) + 0.5) / electrodes - 0.5
        self.carried = np.tile(starts, (rows + 1, 1))  # ticks' worth wanted but not yet given
        self.shape = bound(_shape, self)


@subroutine
def _pay_back(shaper: Shaper, i: int) -> None:
    """The charge lags the stimulus by a quarter turn, so pulling on it hardly moves the phase."""
    limits, u = shaper.limits, shaper.limits.u
    each = limits.clock.dt * (1 if limits.planned else limits.block)
    payback = max(shaper.payback + limits.delay[0], each)
    for c in range(u.shape[2]):
        net = limits.net[i, c]
        for row in range(len(u)):
            wanted = min(max(u[row, i, c], -limits.limit), limits.limit) - net / payback
            u[row, i, c] = wanted
            if row >= limits.first[0]:
                net += each * min(max(wanted, -limits.limit), limits.limit)


@subroutine
def _modulate(shaper: Shaper, i: int) -> None:
    """Sigma-delta modulation of the size. Each tick that is on has the sign wanted just then."""
    limits, u, carried, level = shaper.limits, shaper.limits.u, shaper.carried, shaper.level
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
def _shape(shaper: Shaper) -> None:
    u = shaper.limits.u
    flat = u.reshape(u.size)
    for k in range(len(flat) if shaper.sign else 0):
        flat[k] = 0.0 if flat[k] * shaper.sign <= 0 else flat[k]
    for i in range(u.shape[1]):
        if shaper.payback < math.inf:
            _pay_back(shaper, i)
        if shaper.limits.whole:
            _modulate(shaper, i)


class Direct(Struct):
    """For a law that names the values itself, as the probe does.

    It sets `values` [rows, electrodes, inputs], and their `peaks` [inputs].
    If the actuator is balanced, it also sets `leeway` [rows]: the net charge that may be left after
    each row, in ticks at the peak.
    """

    def __init__(self, guard: Guard):
        self.values, self._guard = np.zeros(guard.u.shape), guard
        self.peaks, self.leeway = np.zeros(guard.u.shape[2]), np.zeros(len(guard.u))
        self.limits = guard.state
        self._balance = bound(_balance, self)
        self._bound_net = bound(_bound_net, guard.state, float)
        self._shaper = Shaper(guard, period=0.0)

    def bound_net(self, period: float) -> None:
        """The guard was made before a period was known."""
        self._bound_net(self._guard.actuator.net_bound(self._guard.limit, period))

    def drive(self) -> None:
        with np.errstate(over="ignore"):  # the guard names what is not finite
            self._guard.u[:] = self.values
        if self._guard.actuator.balanced:
            self._balance()
        self._shaper.shape()


@compiled
def _balance(direct: Direct) -> None:
    """Change only the rows that would leave the net charge beyond its leeway."""
    limits, u = direct.limits, direct.limits.u
    ticks = 1 if limits.planned else limits.block
    for i in range(u.shape[1]):
        for c, peak in enumerate(direct.peaks):
            if not peak > 0:
                continue
            net = limits.net[i, c] / (peak * ticks * limits.clock.dt)  # in rows at the peak
            for row in range(limits.first[0], len(u)):
                wanted, most = u[row, i, c] / peak, direct.leeway[row] / ticks
                if abs(net + wanted) > most + ROUNDING:
                    wanted = min(max(min(max(net + wanted, -most), most) - net, -1.0), 1.0)
                    if limits.whole or abs(wanted - np.rint(wanted)) < ROUNDING:
                        wanted = np.rint(wanted)
                    u[row, i, c] = wanted * peak
                net += wanted


@compiled
def _bound_net(limits: Limits, most: float) -> None:
    limits.net_bound = most
