"""One plant in the controller: its buffers, and the compiled step bound to them."""

import math
from functools import cached_property

import numpy as np

from controller.arrays import Array
from controller.control import step
from controller.control.actuator.directions import Actuation
from controller.control.channels import columns_of
from controller.control.check.faults import CHANNEL_STUCK, STILL_FOLLOWED
from controller.control.check.motion import channel_watch, rhythm_watch
from controller.control.check.state import health_for, try_other_units
from controller.control.guard.guard import Guards
from controller.control.guard.names import Trains
from controller.control.guard.terms import FINE_PHASES, Train
from controller.control.law.coupling import Network
from controller.control.law.loop_time import PlantClock
from controller.control.read.blanking import blanking_for
from controller.control.read.rates import rates_for
from controller.control.read.sensor import graph_runs, sensor_for
from controller.control.read.uncertainty import gauge_for
from controller.control.settings import Settings
from controller.control.structs import bound, struct_of
from controller.model.runtime import Model
from controller.model.step_graph import step_graph
from controller.model.uncertainty import error_tables
from controller.wire.messages import Command, Hello, State, Status, Welcome

CYCLE_PHASES = np.linspace(0, math.tau, 256, endpoint=False)


class ServedModel:
    """What all plants of one model share."""

    def __init__(self, model: Model):
        self.model, self.graph, self.errors = model, step_graph(model), error_tables(model)

    @cached_property
    def cycle(self) -> Array:
        """[phases, channels]"""
        return self.model.cycle(CYCLE_PHASES)[:, : len(self.model.manifest.channels)]

    @cached_property
    def fine_cycle(self) -> Array:
        return self.model.cycle(FINE_PHASES)[:, : len(self.model.manifest.channels)]


class Plant:
    """`settings` are this plant's own. Raises Refusal, and then has changed nothing."""

    def __init__(
        self,
        hello: Hello,
        settings: Settings,
        served: ServedModel,
        actuation: Actuation,
        network: Network,
        guards: Guards,
        trains: Trains,
    ):
        model, count = served.model, hello.oscillators
        self.name, self.oscillators, self.model = hello.plant, count, model
        self.clock = PlantClock(hello.block * hello.dt, model.period)
        self.heard_at, self.heard_time = math.nan, 0.0  # by the daemon's clock, and the loop's
        self._dt, self._block, self._samples = hello.dt, hello.block, 1
        columns = columns_of(model.manifest.channels, hello)
        self.first_column = columns[0]
        self._channels = [hello.channels[column] for column in columns]
        self._columns = None if columns == list(range(len(hello.channels))) else np.array(columns)
        self._sensor = sensor = sensor_for(model, served.graph, hello)
        self._newest, self._windowed = sensor.samples[-1], len(sensor.history.ages) > 0
        self._runs = graph_runs(served.graph.session, sensor)
        self.train: Train | None = None
        if settings.pulses:
            self.train = trains.prepare(hello, settings, model, served.fine_cycle)
        self._guard = guard = guards.issue(hello, settings, len(actuation.inputs), model.period)
        inputs = actuation.inputs if self.train else self._as_spelt(actuation)
        terms = self.train.terms if self.train else None
        self.welcome = Welcome(inputs, model.omega, guard.horizon, guard.limits, terms)

        held_for = hello.dt * (1 if guard.horizon else hello.block)
        self._step = step.Step(
            sensor,
            health_for(model, served.cycle, count),
            gauge_for(model, served.errors, settings, count),
            rhythm_watch(model, count),
            channel_watch(model, served.cycle, count),
            rates_for(model.manifest, count),
            network.coupling(hello, model.omega),
            actuation.table,
            lead=model.omega * (settings.delay + held_for / 2),
            turn_a_row=model.omega * hello.dt,
            limits=guard.struct,  # type: ignore[arg-type]
        )
        struct = struct_of(self._step)
        self._take_in = bound(step.take_in, struct, float, int)
        self._judge = bound(step.judge, struct, float, int, bool)
        self._watch = bound(step.watch, struct, int)
        self.post = bound(step.post, struct, float)
        self.withdraw = bound(step.withdraw, struct)
        self._blanks = bool(settings.pulses and settings.pulses.blanking)
        if self.train and settings.pulses:
            trains.keep(hello, self.train, settings.pulses)
            blanking = blanking_for(model, served.fine_cycle, count)
            pulsed = struct_of(step.PulsedStep(struct, self.train.struct, blanking))  # type: ignore[arg-type]
            self._arrive = bound(step.arrive, pulsed, float, int)
            self._blank = bound(step.blank, pulsed, int, int)
            self._pulse = bound(step.pulse, pulsed, int, bool)
        else:
            self._command = bound(step.command, struct, float, float, bool)

    def _as_spelt(self, actuation: Actuation) -> list[str]:
        """The inputs, with the plant's own spelling of those that are channels."""
        manifest = self.model.manifest
        if manifest.inputs:
            return actuation.inputs
        spelt = dict(zip(manifest.channels, self._channels, strict=True))
        return [spelt[name] for name in actuation.inputs]

    def set_targets(self, phases: Array) -> None:
        self._step.coupling.targets[:] = np.cos(phases), np.sin(phases)

    def take_in(self, state: State) -> int:
        """Put a state's samples where the step reads them. Returns how many there were."""
        if state.block is None and not self.train:
            self._newest[...] = state.x if self._columns is None else state.x[:, self._columns]
            self._samples = 1
            if self._windowed:
                self._take_in(state.t, 1)
            return 1
        block = state.samples if self._columns is None else state.samples[..., self._columns]
        total, room = len(block), self._block
        if self.train:
            self._arrive(state.t, total)
        # A block longer than usual goes through in parts, and only a window needs them all.
        ends = range((total - 1) % room + 1, total + 1, room) if self._windowed else [total]
        for end in ends:
            self._samples = min(end, room)
            self._sensor.samples[-self._samples :] = block[end - self._samples : end]
            if self._blanks:
                self._blank(self._samples, total - end)
            if self._windowed:
                self._take_in(state.t - (total - end) * self._dt, self._samples)
        return total

    def skip(self, state: State) -> None:
        self._guard.skipped += self.take_in(state)

    def judge(self, state: State) -> int:
        """Read the phases and their faults. Returns one of the verdicts in `step`."""
        guard = self._guard
        samples = guard.skipped + self.take_in(state)
        for run in self._runs:
            run()
        verdict = self._judge(state.t, samples, guard.greeted)
        if verdict != step.SUSPECT_UNITS:
            return verdict
        try_other_units(self._step.health, self._sensor, self.model, guard.state.faults)
        return step.NONE_HEALTHY if guard.state.faults.all() else step.SOME_HEALTHY

    def command(self, seq: int, time: float, gain: float, halt: Status | None) -> Command:
        if self.train:
            found = self._pulse(self._samples, halt is not None or not gain)
        else:
            found = self._command(time, gain, halt is not None)
        command = self._guard.command(seq, self._sensor.phases.copy(), found, halt)
        if self.train:
            self.train.tell(command)
        if found & CHANNEL_STUCK:
            stuck = np.flatnonzero(self._step.channels.stuck.any(axis=0))
            command.stuck = [self._channels[column] for column in stuck]
        return command

    def watch(self) -> None:
        self._watch(self._samples)

    @property
    def omega(self) -> float:
        """At which its phases are carried forward."""
        return self.model.omega * float(self._step.rates.used.mean())

    def frequencies(self) -> Array:
        """Each oscillator's own, in cycles a unit of time. NaN at a fault, and until known."""
        rates, faults = self._step.rates, self._guard.state.faults
        known = (rates.turns > 0) & (faults | STILL_FOLLOWED == STILL_FOLLOWED)
        return np.where(known, rates.own / self.model.period, math.nan)
