"""The counts and figures of the pulses' rose plot."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from controller.runlog.pulses import GIVEN, KINDS, SHAM, Outcome
from controller.runlog.reader import RunLog

PETALS = 18


class Rose:
    """The phases at which pulses fell: by hindsight for a band, and otherwise as they were read."""

    def __init__(self, hindsight: bool):
        self.hindsight, self.counts = hindsight, dict.fromkeys(KINDS, 0)
        self.petals = {kind: np.zeros(PETALS, int) for kind in (GIVEN, SHAM)}  # centred on 0
        self._sum = 0j

    def add(self, outcome: Outcome) -> None:
        self.counts[outcome.kind] += 1
        phase = outcome.hindsight_phase if self.hindsight else outcome.phase
        if outcome.kind in self.petals and math.isfinite(phase):
            self.petals[outcome.kind][round(phase / math.tau * PETALS) % PETALS] += 1
            self._sum += complex(math.cos(phase), math.sin(phase))

    def summary(self) -> dict[str, Any]:
        """The mean and the circular standard deviation are in radians, and include shams."""
        known = int(sum(map(np.sum, self.petals.values())))
        length = min(max(abs(self._sum) / max(known, 1), 1e-12), 1.0)
        return {
            **self.counts,
            "with_phase": known,
            "by_hindsight": self.hindsight,
            "mean_phase": float(np.angle(self._sum) % math.tau) if known else None,
            "scatter": math.sqrt(2 * math.log(1 / length)) if known else None,
        }

    def in_words(self) -> str:
        summary = self.summary()
        counts = ", ".join(f"{count:,} {kind}" for kind, count in self.counts.items() if count)
        if not summary["with_phase"]:
            return counts or "none yet"
        mean, scatter = (round(math.degrees(summary[key])) for key in ("mean_phase", "scatter"))
        source = "by hindsight" if self.hindsight else "as read"
        return f"{counts}; {mean % 360}° ± {scatter}° after the peak, {source}"


def rose_of(log: RunLog, outcomes: Iterable[Outcome]) -> Rose:
    rose = Rose(hindsight=all(model.manifest.get("band") for model in log.models.values()))
    for outcome in outcomes:
        rose.add(outcome)
    return rose
