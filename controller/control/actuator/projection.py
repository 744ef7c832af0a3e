"""The stimulus of least energy for an actuator: Z, projected on the values that it has."""

import functools
import math

import numpy as np

from controller.arrays import Array
from controller.control.actuator.directions import Actuation
from controller.wire.messages import ActuatorTerms

WEAK = 0.03  # of Z's power: a part with less may be only the curve's error
ADVANCE, DELAY = 1, -1
COARSE = slice(None, None, 32)  # of a table, for means over the cycle


def _power(curve: Array) -> float:
    return float(np.square(curve, dtype=float).sum(axis=1).mean())


def _one_way(curve: Array, sign: int) -> Array:
    return np.where(curve * sign >= 0, curve, 0.0)


class Projection:
    """Curves are [phases, inputs]. A way is to advance or to delay.

    `tables` give the stimulus for a unit change of speed: u = s · table(θ). A one-way actuator has
    a second table for delays. A way that it cannot push has zeros.
    """

    def __init__(self, actuation: Actuation, actuator: ActuatorTerms):
        self.actuation, self.actuator = actuation, actuator
        curve, ways = actuation.sensitivity, (ADVANCE, DELAY) if actuator.sign else (ADVANCE,)
        self.power = _power(curve)
        # At the limit only the sign is left to choose, and a median balances that.
        self.at_limit = curve - np.median(curve, axis=0) if actuator.balanced else curve
        if actuator.sign or actuator.balanced:
            usable = curve - curve.mean(axis=0) if actuator.balanced else curve
            parts = [_one_way(usable, way * actuator.sign) for way in ways]
            tables = [
                part / _power(part) if _power(part) > WEAK * self.power else 0 * part
                for part in parts
            ]
            self.tables = np.array(tables, np.float32)
        else:
            self.tables = actuation.table[None]
        self.peaks = np.linalg.norm(self.tables, axis=2).max(axis=1)
        # The energy of a delay over that of an equal advance. Only one-way actuators differ.
        costs = [_power(table) or math.inf for table in self.tables]
        ratio = costs[-1] / costs[0] if min(costs) < math.inf else 1.0
        self.delay_cost = min(max(ratio, WEAK), 1 / WEAK)
        self.varies = _power(curve - curve.mean(axis=0)) > WEAK * self.power

    def table(self, way: int) -> Array:
        return np.asarray(self.tables[0 if way == ADVANCE else -1])

    def strongest(self) -> float:
        """The largest change of phase that a unit of charge can give."""
        return float(np.linalg.norm(self.actuation.sensitivity, axis=1).max())

    def peak(self, way: int) -> float:
        """The largest size of the stimulus for a unit change that way, or 0 if there is none."""
        return float(self.peaks[0 if way == ADVANCE else -1])

    def top_speed(self, way: int, limit: float, omega: float) -> float:
        """The largest change of speed that way, which the limit with the sign of Z gives."""
        if not self.peak(way) or limit == math.inf:
            return self.peak(way) and math.inf
        push = _one_way(way * self.at_limit[COARSE], self.actuator.sign)
        push = limit * push / (np.linalg.norm(push, axis=1, keepdims=True) + 1e-30)
        speeds = omega + np.vecdot(push, self.actuation.sensitivity[COARSE].astype(float))
        # A delay that can hold the phase still gives any slower pace too.
        return max(way * (1 / np.mean(1 / speeds) - omega), 0.0) if speeds.min() > 0 else omega


projection_of = functools.lru_cache(maxsize=16)(Projection)
