"""What was found out about a recording's rhythm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.recording import Recording

MAX_LISTED = 6  # stretches or trials in one message
LEFT_OUT = "Left out"  # begins the warning about gaps


@dataclass(frozen=True)
class Span:
    """Samples `start` to `stop` of a trajectory, all counted from 0."""

    trajectory: int
    start: int
    stop: int
    reason: str = ""  # why they were left out, if they were


def duration(recording: Recording, samples: float) -> str:
    return f"{samples * recording.dt:.4g} {recording.time_unit}".rstrip()


def _span(recording: Recording, first: int, start: float, last: int, stop: float) -> str:
    """From a time in one trial to a time in another, in words."""
    if first != last:
        return f"trials {first} to {last}"
    several = recording.origin(len(recording.trajectories) - 1).trial != recording.origin(0).trial
    return f"t = {start:.5g} to {stop:.5g}" + f" of trial {first}" * several


def listed(items: Sequence[object], count: int) -> str:
    """The first few of `count` things."""
    more = f", and {count - MAX_LISTED} more" * (count > MAX_LISTED)
    return ", ".join(map(str, items[:MAX_LISTED])) + more


def left_out_warning(recording: Recording, gaps: list[Span]) -> str:
    longest = sorted(gaps, key=lambda gap: gap.start - gap.stop)[:MAX_LISTED]
    places = []
    for gap in sorted(longest, key=lambda gap: (gap.trajectory, gap.start)):
        start, stop = (recording.place(gap.trajectory, k) for k in (gap.start, gap.stop))
        places.append(f"{_span(recording, *start, *stop)} ({gap.reason})")
    share = sum(gap.stop - gap.start for gap in gaps) / sum(map(len, recording.trajectories))
    return (
        f"{LEFT_OUT} {share:.1%} of the samples, where the rhythm is missing: "
        f"{listed(places, len(gaps))}."
    )


def no_phases(recording: Recording) -> list[Array]:
    return [np.full(len(x), np.nan) for x in recording.trajectories]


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
        place = _span(recording, self.first_trial, self.start, self.last_trial, self.stop)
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
    left_out: list[Span] = field(default_factory=list)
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

    def require_trainable(self) -> None:
        if self.refusal:
            raise PhasesyncError(self.refusal)
