"""What was found out about a recording's rhythm."""

import math
from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.recording import Recording

MAX_LISTED = 6  # stretches or trials in one message


@dataclass(frozen=True)
class Stretch:
    """Samples `start` to `stop` of a trajectory, all counted from 0, and why they were left out."""

    trajectory: int
    start: int
    stop: int
    reason: str


def duration(recording: Recording, samples: float) -> str:
    return f"{samples * recording.dt:.4g} {recording.time_unit}".rstrip()


def recording_span(recording: Recording, first: int, start: float, last: int, stop: float) -> str:
    """From a time in one trial to a time in another, in words."""
    if first != last:
        return f"trials {first} to {last}"
    several = recording.origin(len(recording.trajectories) - 1).trial != recording.origin(0).trial
    return f"t = {start:.5g} to {stop:.5g}" + f" of trial {first}" * several


def listed(items: list[str], count: int) -> str:
    return ", ".join(items) + f", and {count - len(items)} more" * (count > len(items))


def crossings(phases: Array) -> Array:
    """The fractional sample indices at which a rising, unwrapped phase passes a whole turn."""
    turns = phases / math.tau
    before = np.flatnonzero(np.floor(turns[1:]) > np.floor(turns[:-1]))
    return before + (np.floor(turns[before + 1]) - turns[before]) / np.diff(turns)[before]


@dataclass(frozen=True)
class Found:
    """One of a recording's rhythms, from where it first shows to where it last does."""

    period: float  # in the recording's unit of time
    cycles: int
    first_trial: int  # as --trials counts
    start: float  # as --start counts
    last_trial: int
    stop: float

    def describe(self, recording: Recording) -> str:
        place = recording_span(recording, self.first_trial, self.start, self.last_trial, self.stop)
        return (
            f"{duration(recording, self.period / recording.dt)} ({self.cycles:,} cycles, {place})"
        )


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
    found: list[Found] = field(default_factory=list)  # this rhythm, and then any others
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None  # why no model can be trained, and what to change
    # Each trial's own period, by its number, where they were too unlike for one search.
    periods: dict[int, float] = field(default_factory=dict)
    band: tuple[float, float] | None = None  # in cycles a unit of time, if one was asked for
    peak_height: float | None = None  # the band's peak power, over the background's
    # For each trajectory [samples, channels]: the mains hum that a band's phases leave out, if any.
    hum: list[Array] = field(default_factory=list)

    @property
    def marks(self) -> list[Array]:
        """For each trajectory, the fractional sample indices at which a cycle begins."""
        return [crossings(phases) for phases in self.phases]

    def require_trainable(self) -> None:
        if self.refusal:
            raise PhasesyncError(self.refusal)
