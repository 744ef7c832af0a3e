"""All the checks on a plant that is read through a model."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled
from controller.control.check.channels import ChannelWatch, channel_watch, watch_channels
from controller.control.check.faults import CHANNEL_STUCK, UNCERTAIN
from controller.control.check.rhythm import RhythmWatch
from controller.control.check.state import (
    Health,
    check_units,
    health_for,
    name_faults,
    try_other_units,
)
from controller.control.check.timing import (
    ClockCheck,
    MotionWatch,
    clock_faults,
    motion_watch,
    watch_motion,
)
from controller.control.check.uncertainty import Uncertainty, check_uncertainty, uncertainty_for
from controller.control.guard.guard import Guard
from controller.control.read.rates import Rates, track_rates
from controller.control.read.reader import Reader
from controller.control.read.sensor import Sensor
from controller.control.settings import Settings
from controller.structs import bound, struct_of
from controller.wire.messages import Command

LOOKS_A_PERIOD = 8
MAX_STATES_A_LOOK = 16  # so that a clock that crawls is noticed too
# What the checks make of a plant, from worst to best.
BAD_CLOCK, NONE_HEALTHY, SOME_HEALTHY, SUSPECT_UNITS = range(4)


@dataclass
class Evidence:
    sensor: Sensor
    rates: Rates
    clock: ClockCheck
    health: Health
    uncertainty: Uncertainty
    motion: MotionWatch
    channels: ChannelWatch
    faults: Array

    looked_at: float = math.nan
    states: int = 0  # since then


@compiled
def _check(evidence: Evidence) -> int:
    sensor, health, faults = evidence.sensor, evidence.health, evidence.faults
    of_clock = clock_faults(evidence.clock)
    name_faults(health, sensor, faults, of_clock)
    suspect = check_units(health, sensor, faults)
    check_uncertainty(evidence.uncertainty, sensor, faults, evidence.clock.clock.time)
    if of_clock:
        return BAD_CLOCK
    if suspect:
        return SUSPECT_UNITS
    for i in range(len(faults)):
        if not faults[i] & ~UNCERTAIN:  # which casts no doubt on the clock
            return SOME_HEALTHY
    return NONE_HEALTHY


@compiled
def _watch(evidence: Evidence, samples: int) -> float:
    """Returns the time since the last look at the oscillators' turns, or -1 if it took none."""
    sensor, faults, standing = evidence.sensor, evidence.faults, evidence.health.standing
    clock, period = evidence.clock.clock, evidence.clock.period
    # The samples of a state that was skipped, and the first of a long block, are not seen.
    gap = clock.dt * max(clock.gone - samples + 1, 1)
    watch_channels(
        evidence.channels, sensor.samples[-samples:], clock.passed, gap, faults, standing
    )
    evidence.states += 1
    since = clock.time - evidence.looked_at
    if 0 <= since < period / LOOKS_A_PERIOD and evidence.states < MAX_STATES_A_LOOK:
        return -1.0
    evidence.looked_at, evidence.states = clock.time, 0
    due = math.tau * since / period if since > 0 else 0.0
    track_rates(evidence.rates, sensor.phases, faults, due, math.tau / period)
    if evidence.channels.sustained:  # a band's rhythm may stop or wander without any fault
        watch_motion(evidence.motion, evidence.rates, sensor, faults, standing, due)
    return due * period / math.tau


class Checks:
    """`check` is of one state. `watch` is for the faults that show only over time."""

    def __init__(self, reader: Reader, guard: Guard, settings: Settings):
        model, served, count = reader.model, reader.served, len(guard.faults)
        self._reader, self._faults, self.verdict = reader, guard.faults, NONE_HEALTHY
        self._health = health_for(model, served.cycle, guard.latched)
        self._channels = channel_watch(model, served.cycle, count)
        evidence = Evidence(
            reader.struct,
            reader.rates,
            ClockCheck(guard.ticker.clock, model.period),
            self._health,
            uncertainty_for(model, served.errors, settings, count),
            motion_watch(model, count),
            self._channels,
            guard.faults,
        )
        struct = struct_of(evidence)
        self._check, self._watch = bound(_check, struct), bound(_watch, struct, int)
        self.at_each_state: list[Callable[[], None]] = []
        # These are called a few times a cycle, and the watches with the time since the last call.
        self.at_each_look: list[Callable[[], None]] = []
        self.watches: list[Callable[[float], None]] = []
        if model.manifest.band and model.manifest.window and served.spectrum.bins:
            self.watches.append(RhythmWatch(reader, guard.faults, self._health.standing).look)

    def check(self) -> None:
        self.verdict = self._check()
        if self.verdict == SUSPECT_UNITS:
            try_other_units(self._health, self._reader.sensor, self._reader.model, self._faults)
            self.verdict = NONE_HEALTHY if self._faults.all() else SOME_HEALTHY

    def explain(self, command: Command) -> None:
        if (self._faults & CHANNEL_STUCK).any():
            stuck = np.flatnonzero(self._channels.stuck.any(axis=0))
            command.stuck = [self._reader.channels[column] for column in stuck]

    def watch(self) -> None:
        for call in self.at_each_state:
            call()
        if (passed := self._watch(self._reader.samples)) >= 0:
            for look in self.at_each_look:
                look()
            for watch in self.watches:
                watch(passed)
