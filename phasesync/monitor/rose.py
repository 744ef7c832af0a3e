"""The rose plot of the traced oscillators' pulses, since the monitor began to listen."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from controller.runlog.pulses import PulseRecord
from controller.runlog.rose import Rose
from controller.wire.messages import Pulse
from phasesync.monitor.traces import Trace


class LiveRose:
    def __init__(self) -> None:
        self._rose: Rose | None = None
        self._records: dict[tuple[str, int, float], PulseRecord] = {}

    def hear(self, pieces: Sequence[Mapping[str, Any]]) -> None:
        former, self._records = self._records, {}
        for piece in (piece for piece in pieces if "rhythm" in piece):
            rhythm, trace = piece["rhythm"], Trace(piece, None, periods=math.inf)
            key, period = (trace.plant, trace.oscillators, piece["dt"]), piece["period"]
            self._rose = self._rose or Rose(hindsight=bool(rhythm["band"]))
            record = self._records[key] = former.get(key) or PulseRecord(
                trace.plant,
                piece["dt"],
                period,
                rhythm["band"],
                rhythm["blanking"],
                rhythm["shared"],
            )
            record.note(Pulse(*fields) for fields in piece["pulses"])
            if len(trace.t):
                for outcome in record.add(trace.t, trace.values["x"][..., rhythm["column"]], None):
                    self._rose.add(outcome)

    def view(self) -> dict[str, Any] | None:
        if not (rose := self._rose):
            return None
        petals = {kind: counts.tolist() for kind, counts in rose.petals.items()}
        return {**petals, "words": rose.in_words()}
