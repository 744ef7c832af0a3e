"""All the checks on a plant that is read through a model."""

import math
from collections.abc import Callable

import numpy as np

from controller.compiled import compiled
from controller.control.check.channels import ChannelWatch, watch_channels
from controller.control.check.faults import CHANNEL_STUCK, UNCERTAIN
from controller.control.check.rhythm import RhythmWatch
from controller.control.check.state import (
    Health,
    check_units,
    name_faults,
    try_other_units,
)
from controller.control.check.timing import (
    ClockCheck,
    MotionWatch,
    clock_faults,
    watch_motion,
)
from controller.control.check.uncertainty import UncertaintyCheck, check_uncertainty
from controller.control.guard.guard import Guard
from controller.control.read.rates import track_rates
from controller.control.read.reader import Reader
from controller.control.settings import Settings
from controller.structs import Struct, bound
from controller.wire.messages import Command

LOOKS_A_PERIOD = 8
MAX_STATES_A_LOOK = 16  # so that a clock that crawls is noticed too
# What the checks make of a plant, from worst to best.
BAD_CLOCK, NONE_HEALTHY, SOME_HEALTHY, SUSPECT_UNITS = range(4)


class ModelChecks(Struct):
    """`check` is of one state. `watch` is for the faults that show only over time."""

    def __init__(self, reader: Reader, guard: Guard, settings: Settings):
        model, served, count = reader.model, reader.served, len(guard.faults)
        self.reader, self.faults, self.verdict = reader, guard.faults, NONE_HEALTHY
        self.clock, self.motion = ClockCheck(guard.ticker, model.period), MotionWatch(model, count)
        self.health = Health(model, served.cycle, guard.latched)
        self.uncertainty = UncertaintyCheck(model, served.errors, settings, count)
        self.channels = ChannelWatch(model, served.cycle, count)
        self.looked_at, self.states = math.nan, 0  # the second counts those since then
        self._check, self._watch = bound(_check, self), bound(_watch, self, int)
        self.at_each_state: list[Callable[[], None]] = []
        # These are called a few times a cycle, and the watches with the time since the last call.
        self.at_each_look: list[Callable[[], None]] = []
        self.watches: list[Callable[[float], None]] = []
        if model.manifest.band and model.manifest.window and served.spectrum.bins:
            self.watches.append(RhythmWatch(reader, guard.faults, self.health.standing).look)

    def check(self) -> None:
        self.verdict = self._check()
        if self.verdict == SUSPECT_UNITS:
            try_other_units(self.health, self.reader, self.reader.model, self.faults)
            self.verdict = NONE_HEALTHY if self.faults.all() else SOME_HEALTHY

    def explain(self, command: Command) -> None:
        if (self.faults & CHANNEL_STUCK).any():
            stuck = np.flatnonzero(self.channels.stuck.any(axis=0))
            command.stuck = [self.reader.channels[column] for column in stuck]

    def watch(self) -> None:
        for call in self.at_each_state:
            call()
        if (passed := self._watch(self.reader.sample_count)) >= 0:
            for look in self.at_each_look:
                look()
            for watch in self.watches:
                watch(passed)


@compiled
def _check(checks: ModelChecks) -> int:
    reader, health, faults = checks.reader, checks.health, checks.faults
    of_clock = clock_faults(checks.clock)
    name_faults(health, reader, faults, of_clock)
    suspect = check_units(health, reader, faults)
    check_uncertainty(checks.uncertainty, reader, faults, checks.clock.clock.time)
    if of_clock:
        return BAD_CLOCK
    if suspect:
        return SUSPECT_UNITS
    for i in range(len(faults)):
        if not faults[i] & ~UNCERTAIN:  # which casts no doubt on the clock
            return SOME_HEALTHY
    return NONE_HEALTHY


@compiled
def _watch(checks: ModelChecks, samples: int) -> float:
    """Returns the time since the last look at the oscillators' turns, or -1 if it took none."""
    reader, faults, standing = checks.reader, checks.faults, checks.health.standing
    clock, period = checks.clock.clock, checks.clock.period
    # The samples of a state that was skipped, and the first of a long block, are not seen.
    gap = clock.dt * max(clock.gone - samples + 1, 1)
    watch_channels(checks.channels, reader.samples[-samples:], clock.passed, gap, faults, standing)
    checks.states += 1
    since = clock.time - checks.looked_at
    if 0 <= since < period / LOOKS_A_PERIOD and checks.states < MAX_STATES_A_LOOK:
        return -1.0
    checks.looked_at, checks.states = clock.time, 0
    due = math.tau * since / period if since > 0 else 0.0
    track_rates(reader.rates, reader.phases, faults, due, math.tau / period)
    if checks.channels.sustained:  # a band's rhythm may stop or wander without any fault
        watch_motion(checks.motion, reader.rates, reader, faults, standing, due)
    return due * period / math.tau
