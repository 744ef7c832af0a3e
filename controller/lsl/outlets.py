"""The streams that are published."""

import math
import time
from collections.abc import Sequence

import numpy as np
import pylsl

from controller.arrays import Array
from controller.runlog.trials import Schedule
from controller.wire.messages import MAX_BLOCK

BUFFERED_SAMPLES = 1000  # for a reader of the stimulus that falls behind
SUMMED_SECONDS = 0.2  # of the past at a time, since a sum goes through all that is kept
FLUSH_SECONDS = 0.2  # an outlet sends from its own thread, and has no way to wait for it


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
