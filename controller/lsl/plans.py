"""Put a plant's plans on LSL's clock. To its `Client`, the bridge is a rig that writes ahead."""

import math
import time

import numpy as np
from pylsl import local_clock

from controller.arrays import Array
from controller.client.remote import Client
from controller.lsl.outlets import Outlets

NOTICE_SECONDS = 0.002  # a change is stamped this far ahead, to reach the stimulator in time


class Plans:
    """The time between samples is `step` in seconds, and `dt` in model time."""

    def __init__(self, client: Client, outlets: Outlets, step: float, dt: float):
        self._client, self._outlets, self._step, self._dt = client, outlets, step, dt
        # These are of the last plan.
        self._origin = math.nan  # the stamp of the plant's tick 0
        self._first, self._on = 0, np.zeros(0, int)  # its first tick, and those that are not zero
        self._ends = -math.inf  # the stamp of the zero after it
        self._net = client._ledger.net.copy()  # what an earlier bridge left

    def publish(self, t: float, taken: float) -> None:
        """Replace all that is not yet due. The sample of model time `t` has the stamp `taken`."""
        self._newest, now = (t, taken), self._client._clock.tick
        due, origin, kept = local_clock(), taken - self._step * now, False
        first = math.floor((due - origin) / self._step)
        balances = self._client.actuator["balanced"] and not self._client.pulses
        if self._client.pulses:  # which take whole ticks, and none of those twice
            due += NOTICE_SECONDS
            first = max(math.ceil((due - origin) / self._step), self._first)
            if len(self._on):
                # Stamps jitter, and to move the ticks under a pulse would change its width.
                former = math.ceil((due - self._origin) / self._step)
                kept = any((self._on >= min(first, former) - 1) & (self._on < max(first, former)))
                origin, first = (self._origin, former) if kept else (origin, max(first, former))
        elif balances:  # whose ticks must be whole too, and follow those that are being played
            first += 1
        first = max(first, now)
        if balances:
            self._book_net(first, origin + self._step * first)
        rows = self._rows(t, first - now)
        kept |= balances and bool(rows.any())
        self._origin, self._first, playing = origin, first, self._on[self._on == first - 1]
        self._on = np.append(playing, first + np.flatnonzero(rows.any(axis=(1, 2))))
        stamps = np.maximum(origin + self._step * (first + np.arange(len(rows))), due)
        if stamps[0] > due and not kept:  # so that it replaces all that was planned before
            rows, stamps = np.concatenate([0 * rows[:1], rows]), np.append(due, stamps)
        self._outlets.publish_rows(rows, stamps)
        self._ends = stamps[-1]

    def _book_net(self, tick: int, stamp: float) -> None:
        """Stamps jitter and drift, so a tick does not last just `step`. That would add up."""
        net = self._net + self._outlets.net_until(stamp) * self._dt / self._step
        ledger = self._client._ledger
        ledger.net += net - ledger.net_before(tick)

    def _rows(self, t: float, ahead: int) -> Array:
        """As far as the plan reaches, or a pulse that begins in it, and then a zero."""
        client, dt = self._client, self._dt
        longer = 2 * math.ceil(client.pulses["width"] / dt) if client.pulses else 0
        return client.plan(t + ahead * dt, max(client.horizon - ahead, 0) + longer + 1)

    def rest(self) -> None:
        """Once the last plan is over, a zero shows a stimulator that the bridge is still there."""
        if local_clock() >= self._ends:
            self._outlets.publish_zero()

    def withdraw(self) -> None:
        """End the stimulus, but for the rest of any pulse that has begun."""
        if len(self._on) and local_clock() < self._ends:
            self._client._command = None
            self.publish(*self._newest)

    def finish(self) -> None:
        """Withdraw the stimulus, and wait until it is over."""
        self.withdraw()
        if len(self._on):
            ends = self._origin + self._step * (self._on.max() + 1)
            time.sleep(max(ends - local_clock(), 0) + NOTICE_SECONDS)
