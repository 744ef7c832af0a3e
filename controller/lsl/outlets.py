"""Publish the phase and the stimulus as streams."""

import time
from collections.abc import Sequence

import numpy as np
import pylsl

from controller.arrays import Array

FLUSH_SECONDS = 0.2  # an outlet sends from its own thread, and has no way to wait for it


def _outlet(name: str, kind: str, labels: Sequence[str], unit: str) -> pylsl.StreamOutlet:
    info = pylsl.StreamInfo(
        name, kind, len(labels), pylsl.IRREGULAR_RATE, "float32", f"phasesync:{name}"
    )
    channels = info.desc().append_child("channels")
    for label in labels:
        channels.append_child("channel").append_child_value("label", label).append_child_value(
            "unit", unit
        )
    return pylsl.StreamOutlet(info, max_buffered=10)


class Outlets:
    """NAME-phase has a channel for each oscillator, and NAME-stimulus one for each input."""

    def __init__(self, name: str, oscillators: int, inputs: Sequence[str]):
        suffixes = [f"_{k + 1}" for k in range(oscillators)] if oscillators > 1 else [""]
        driven = [f"{each}{suffix}" for suffix in suffixes for each in inputs]
        self.names = [f"{name}-phase", f"{name}-stimulus"][: 1 + bool(driven)]
        self._phase = _outlet(self.names[0], "Phase", [f"phase{s}" for s in suffixes], "radians")
        self._stimulus = _outlet(self.names[1], "Control", driven, "") if driven else None
        self._zero = np.zeros(len(driven))

    def publish_phase(self, phase: Array, stamp: float) -> None:
        """Stamped like the sample that it was read from."""
        self._phase.push_sample(phase.tolist(), stamp)

    def publish_stimulus(self, u: Array) -> None:
        """Stamped now, which is when it comes into force."""
        if self._stimulus:
            self._stimulus.push_sample(u.ravel().tolist())

    def publish_zero(self) -> None:
        self.publish_stimulus(self._zero)

    def close(self) -> None:
        self.publish_zero()
        time.sleep(FLUSH_SECONDS)
