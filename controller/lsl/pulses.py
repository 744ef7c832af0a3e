"""Publish pulses so that a stimulator that follows the stamps gives each one whole."""

import math
import time

import numpy as np
from pylsl import local_clock

from controller.arrays import Array
from controller.client import Client
from controller.lsl.streams import Outlets

NOTICE_SECONDS = 0.002  # a change is stamped this far ahead, to reach the stimulator in time


class PulsePlans:
    """Stamps jitter from one plan to the next, so a plan is never replaced in mid-pulse."""

    def __init__(self, outlets: Outlets, step: float, dt: float):
        self._outlets = outlets
        self._step, self._dt = step, dt  # between samples, in seconds and in model time
        self._on: Array = np.zeros(0, bool)  # for each row of the last plan
        self._start = self._t = 0.0  # of its first row, by both clocks
        self._given_until = -math.inf  # model time

    def _end_plan(self) -> float | None:
        """The stamp from which the last plan is to be replaced, or None if a pulse is on then."""
        stamp = local_clock() + NOTICE_SECONDS
        row = max(math.floor((stamp - self._start) / self._step), 0)
        if self._on[row : row + 2].any():
            return None
        if len(given := np.flatnonzero(self._on[:row])):
            self._given_until = self._t + self._dt * (given[-1] + 1)
        self._on = self._on[:0]
        return stamp

    def stop(self) -> bool:
        """Publish a zero, unless a pulse is under way. Returns whether it did."""
        if (stamp := self._end_plan()) is not None:
            self._outlets.publish_zero(stamp)
        return stamp is not None

    def close(self) -> None:
        while not self.stop():
            time.sleep(self._step)
        time.sleep(NOTICE_SECONDS)

    def publish(self, client: Client, t: float, taken: float) -> None:
        """`taken` is when the sample of model time `t` was."""
        if not client.pulses or (stamp := self._end_plan()) is None:
            return
        row = math.floor((stamp - taken) / self._step)
        if 0 < (given := (self._given_until - t) / self._dt) < 2 * client.horizon:
            row = max(row, round(given))
        self._start, self._t = taken + row * self._step, t + row * self._dt
        length = 2 * math.ceil(client.pulses["width"] / self._dt)
        plan = client.plan(t, max(client.horizon, row + 1) + length + 1)[row:]
        plan *= np.cumsum(plan == 0, axis=0) > 0  # it is too late for one that is on in this row
        self._on = np.asarray(plan.any(axis=(1, 2)))
        stamps = np.append(stamp, self._start + self._step * np.arange(1, len(plan)))
        self._outlets.publish_rows(plan, stamps)
