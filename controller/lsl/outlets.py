"""The streams that are published: each sample's phase, and the plans."""

import math
import time
from collections.abc import Sequence

import numpy as np
import pylsl

from controller.arrays import Array
from controller.client.plant_side import PlantSide, TickBooks
from controller.runlog.trials import Schedule
from controller.wire.messages import MAX_BLOCK

BUFFERED_SAMPLES = 1000  # for a reader of the stimulus that falls behind
SUMMED_SECONDS = 0.2  # of the past at a time, since a sum goes through all that is kept
FLUSH_SECONDS = 0.2  # an outlet sends from its own thread, and has no way to wait for it

NOTICE_SECONDS = 0.002  # a change is stamped this far ahead, to reach the stimulator in time


def _outlet(
    name: str, kind: str, labels: Sequence[str], unit: str, buffered: int
) -> pylsl.StreamOutlet:
    info = pylsl.StreamInfo(
        name, kind, len(labels), pylsl.IRREGULAR_RATE, "float32", f"phasesync:{name}"
    )
    channels = info.desc().append_child("channels")
    for label in labels:
        channel = channels.append_child("channel")
        channel.append_child_value("label", label).append_child_value("unit", unit)
    return pylsl.StreamOutlet(info, max_buffered=math.ceil(buffered / 100))  # counted in hundreds


class Outlets:
    """NAME-phase, and the plans as NAME-`ending`. `published` is the stimulus that they gave."""

    def __init__(
        self, name: str, ending: str, oscillators: int, inputs: Sequence[str], horizon: int
    ):
        suffixes = [f"_{k + 1}" for k in range(oscillators)] if oscillators > 1 else [""]
        driven = [f"{each}{suffix}" for suffix in suffixes for each in inputs]
        self.names = [f"{name}-phase", f"{name}-{ending}"][: 1 + bool(driven)]
        phases, rows = [f"phase{suffix}" for suffix in suffixes], BUFFERED_SAMPLES + 2 * horizon
        self._phase = _outlet(self.names[0], "Phase", phases, "radians", MAX_BLOCK)
        self._stimulus = _outlet(self.names[1], "Control", driven, "", rows) if driven else None
        self._zero = np.zeros((oscillators, len(inputs)))
        self.published = Schedule((oscillators, len(inputs)))
        self._net, self._summed_until = self._zero, pylsl.local_clock()

    def net_until(self, stamp: float) -> Array:
        """The net charge of all that was published for before then, in seconds."""
        return self._net + self.published.integral(self._summed_until, stamp)

    def forget_before(self, stamp: float) -> None:
        if stamp > self._summed_until + SUMMED_SECONDS:
            self._net, self._summed_until = self.net_until(stamp), stamp
            self.published.forget_before(stamp)

    def publish_phases(self, phases: Array, stamps: Array) -> None:
        self._phase.push_chunk(phases.tolist(), stamps.tolist())

    def publish_zero(self) -> None:
        self.publish_rows(self._zero[None], np.array([pylsl.local_clock()]))

    def publish_rows(self, rows: Array, stamps: Array) -> None:
        if self._stimulus:  # in one chunk, so that a plan never leaves without its final zero
            self._stimulus.push_chunk(rows.reshape(len(rows), -1).tolist(), stamps.tolist())
        self.published.replace(stamps, rows)

    def close(self) -> None:
        self.publish_zero()
        time.sleep(FLUSH_SECONDS)


class Plans:
    """Puts a plant's plans on LSL's clock. To its `Client`, the bridge is a rig that writes ahead.

    The time between samples is `step` in seconds, and `dt` in model time.
    """

    def __init__(self, client: PlantSide, outlets: Outlets, step: float, dt: float):
        self._client, self._outlets, self._step, self._dt = client, outlets, step, dt
        # These are of the last plan.
        self._origin = math.nan  # the stamp of the plant's tick 0
        self._first, self._on = 0, np.zeros(0, int)  # its first tick, and those that are not zero
        self._ends = -math.inf  # the stamp of the zero after it
        self._books = TickBooks(client)

    def publish(self, t: float, taken: float) -> None:
        """Replace all that is not yet due. The sample of model time `t` has the stamp `taken`."""
        self._newest, now = (t, taken), self._books.tick
        due, origin, kept = pylsl.local_clock(), taken - self._step * now, False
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
        if balances:  # stamps jitter and drift, so a tick does not last exactly one step
            net = self._outlets.net_until(origin + self._step * first)
            self._books.correct_net(first, net * self._dt / self._step)
        rows = self._rows(t, first - now)
        kept |= balances and bool(rows.any())
        self._origin, self._first, playing = origin, first, self._on[self._on == first - 1]
        self._on = np.append(playing, first + np.flatnonzero(rows.any(axis=(1, 2))))
        stamps = np.maximum(origin + self._step * (first + np.arange(len(rows))), due)
        if stamps[0] > due and not kept:  # so that it replaces all that was planned before
            rows, stamps = np.concatenate([0 * rows[:1], rows]), np.append(due, stamps)
        self._outlets.publish_rows(rows, stamps)
        self._ends = stamps[-1]

    def _rows(self, t: float, ahead: int) -> Array:
        """As far as the plan reaches, or a pulse that begins in it, and then a zero."""
        client, dt = self._client, self._dt
        longer = 2 * math.ceil(client.pulses["width"] / dt) if client.pulses else 0
        return client.plan(t + ahead * dt, max(client.horizon - ahead, 0) + longer + 1)

    def rest(self) -> None:
        """Once the last plan is over, a zero shows a stimulator that the bridge is still there."""
        if pylsl.local_clock() >= self._ends:
            self._outlets.publish_zero()

    def withdraw(self) -> None:
        """End the stimulus, but for the rest of any pulse that has begun."""
        if len(self._on) and pylsl.local_clock() < self._ends:
            self._books.end_command()
            self.publish(*self._newest)

    def finish(self) -> None:
        """Withdraw the stimulus, and wait until it is over."""
        self.withdraw()
        if len(self._on):
            ends = self._origin + self._step * (self._on.max() + 1)
            time.sleep(max(ends - pylsl.local_clock(), 0) + NOTICE_SECONDS)
