"""For a law that names the stimulus's values itself, as the probe does."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled
from controller.control.actuator.shaping import Shaper
from controller.control.guard.guard import Guard
from controller.control.guard.limits import Limits
from controller.structs import bound, struct_of

ROUNDING = 1e-3  # of a row's charge: so small a debt waits, and plans agree where they overlap


@dataclass
class Balance:
    limits: Limits
    peaks: Array
    leeway: Array


@compiled
def _balance(balance: Balance) -> None:
    """Change only the rows that would leave the net charge beyond its leeway."""
    limits, u = balance.limits, balance.limits.u
    ticks = 1 if limits.planned else limits.block
    for i in range(u.shape[1]):
        for c, peak in enumerate(balance.peaks):
            if not peak > 0:
                continue
            net = limits.net[i, c] / (peak * ticks * limits.clock.dt)  # in rows at the peak
            for row in range(limits.first[0], len(u)):
                wanted, most = u[row, i, c] / peak, balance.leeway[row] / ticks
                if abs(net + wanted) > most + ROUNDING:
                    wanted = min(max(min(max(net + wanted, -most), most) - net, -1.0), 1.0)
                    if limits.whole or abs(wanted - np.rint(wanted)) < ROUNDING:
                        wanted = np.rint(wanted)
                    u[row, i, c] = wanted * peak
                net += wanted


@compiled
def _bound_net(limits: Limits, most: float) -> None:
    limits.net_bound = most


class Direct:
    """The law sets `values` [rows, electrodes, inputs], and their `peaks` [inputs].

    If the actuator is balanced, it also sets `leeway` [rows]: the net charge that may be left after
    each row, in ticks at the peak.
    """

    def __init__(self, guard: Guard):
        self.values, self._guard = np.zeros(guard.u.shape), guard
        self.peaks, self.leeway = np.zeros(guard.u.shape[2]), np.zeros(len(guard.u))
        self._balance = bound(_balance, struct_of(Balance(guard.struct, self.peaks, self.leeway)))
        self._bound_net = bound(_bound_net, guard.struct, float)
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
