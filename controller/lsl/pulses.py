"""Publish pulses so that a stimulator that follows the stamps gives each one whole."""

import math

import numpy as np
from pylsl import local_clock

from controller.arrays import Array
from controller.client import Client
from controller.lsl.streams import Outlets


class PulsePlans:
    """Stamps jitter from one plan to the next, so a plan is never replaced in mid-pulse."""

    def __init__(self, step: float, dt: float):
        self._step, self._dt = step, dt  # between samples, in seconds and in model time
        self._on: Array = np.zeros(0, bool)  # for each row of the last plan
        self._start = self._t = 0.0  # of its first row, by both clocks
        self._given_until = -math.inf  # model time

    def _row_now(self) -> int:
        return max(math.floor((local_clock() - self._start) / self._step), 0)

    def under_way(self) -> bool:
        return bool(self._on[(row := self._row_now()) : row + 2].any())

    def forget(self) -> None:
        """The last plan is being replaced."""
        if len(given := np.flatnonzero(self._on[: self._row_now()])):
            self._given_until = self._t + self._dt * (given[-1] + 1)
        self._on = self._on[:0]

    def publish(self, client: Client, t: float, taken: float, outlets: Outlets) -> None:
        """`taken` is when the sample of model time `t` was."""
        if self.under_way() or not client.pulses:
            return
        self.forget()
        row = max(math.floor((local_clock() - taken) / self._step), 0)
        if 0 < (given := (self._given_until - t) / self._dt) < 2 * client.horizon:
            row = max(row, round(given))
        self._start, self._t = taken + row * self._step, t + row * self._dt
        length = 2 * math.ceil(client.pulses["width"] / self._dt)
        plan = client.plan(t, max(client.horizon, row + 1) + length)[row:]
        plan *= np.cumsum(plan == 0, axis=0) > 0  # it is too late for one that is on in this row
        self._on = np.asarray(plan.any(axis=(1, 2)))
        outlets.publish_plan(plan, self._start, self._step, self._start + len(plan) * self._step)
