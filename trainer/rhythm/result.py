"""What was found out about a recording's rhythm."""

import math
from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError


@dataclass(frozen=True)
class Stretch:
    """Samples `start` to `stop` of a trajectory, all counted from 0, and why they were left out."""

    trajectory: int
    start: int
    stop: int
    reason: str


def crossings(phases: Array) -> Array:
    """The fractional sample indices at which a rising, unwrapped phase passes a whole turn."""
    turns = phases / math.tau
    before = np.flatnonzero(np.floor(turns[1:]) > np.floor(turns[:-1]))
    return before + (np.floor(turns[before + 1]) - turns[before]) / np.diff(turns)[before]


@dataclass(frozen=True)
class Rhythm:
    # For each trajectory [samples]: unwrapped radians from a common origin, NaN where left out.
    # They are found with hindsight, so they can teach a causal model but cannot run live.
    phases: list[Array]
    period: float | None = None  # in model time
    cycles: int = 0
    variation: float | None = None  # the cycle lengths' standard deviation over their mean
    left_out: list[Stretch] = field(default_factory=list)
    strays: list[int] = field(default_factory=list)  # trajectories that go to another attractor
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None  # why no model can be trained, and what to change

    @property
    def marks(self) -> list[Array]:
        """For each trajectory, the fractional sample indices at which a cycle begins."""
        return [crossings(phases) for phases in self.phases]

    def require_trainable(self) -> None:
        if self.refusal:
            raise PhasesyncError(self.refusal)
