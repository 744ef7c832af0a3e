"""The plants, and the step that answers them.

What it returns depends only on its settings, its models and its calls.
"""

import logging
import math
import secrets
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from controller.control.actuator.directions import Actuation, choose_actuation
from controller.control.guard.guard import Guards
from controller.control.guard.names import Trains
from controller.control.guard.terms import pulse_actuation
from controller.control.law.coupling import Network
from controller.control.law.gain import (
    amplitude_gain,
    check_amplitude_gain,
    default_gain,
    refuse_unlimited,
)
from controller.control.law.loop_time import Clocks
from controller.control.law.placement import check_place, doubts, named_oscillators, target_phases
from controller.control.plant import Plant, ServedModel
from controller.control.responder import Responder
from controller.control.settings import AMPLITUDE_TARGETS, OTHER_PLANTS, Change, Settings
from controller.control.step import NONE_HEALTHY, SOME_HEALTHY
from controller.model.runtime import Model, load_model
from controller.wire.messages import Code, Command, Hello, Refusal, State, Status, Welcome

log = logging.getLogger("phasesync")


class Controller(Responder):
    """`load` turns the name of a model in `settings` into the model."""

    def __init__(self, settings: Settings, load: Callable[[str], Model] = load_model):
        if settings.pulses and settings.pulses.seed is None:  # kept in the settings, for a replay
            settings = replace(settings, pulses=replace(settings.pulses, seed=secrets.randbits(32)))
        self._own = {name: settings.for_plant(name) for name in (OTHER_PLANTS, *settings.plants)}
        names = dict.fromkeys(own.model for own in self._own.values())
        self.models = {name: load(name) for name in names}
        self._served = {name: ServedModel(model) for name, model in self.models.items()}
        self.of_amplitude = settings.target in AMPLITUDE_TARGETS
        self._actuations = {name: self._actuation(own) for name, own in self._own.items()}
        omegas = [model.omega for model in self.models.values()]
        self.gain = self._default_gain(settings) if settings.gain is None else settings.gain
        self.settings, self.paused = replace(settings, gain=self.gain), settings.paused
        self._sign = -1 if settings.target in ("scatter", "suppress") else 1
        self._has_targets = settings.target != "in-phase" or any(
            plant.offsets for plant in settings.plants.values()
        )
        self._named = named_oscillators(settings)
        self._network = Network(settings, omegas)
        self._clocks = Clocks(run_on=settings.clock_frequency is not None)
        self._guards, self._trains = Guards(), Trains()
        self._plants: dict[str, Plant] = {}
        self._placed: set[str] = set()  # the live plants, which hold the pattern's places
        self._unwatched: list[Plant] = []

    def _actuation(self, own: Settings) -> Actuation:
        model = self.models[own.model]
        if own.pulses:
            return pulse_actuation(model, own)
        return choose_actuation(model, tuple(own.actuate), own.gain == 0, self.of_amplitude)

    def _default_gain(self, settings: Settings) -> float:
        if settings.pulses:  # for which it is only a switch
            return 1.0
        if self.of_amplitude:
            return min(amplitude_gain(model.manifest) for model in self.models.values())
        return default_gain(min(model.omega for model in self.models.values()))

    def compile(self) -> None:
        """Load or compile the step now, so that no plant waits for it."""
        own, model = self._own[OTHER_PLANTS], self.models[self.settings.model]
        window = model.manifest.window
        dt = window.dt if window else model.period / 100
        if own.pulses:  # whether they fit the limits depends on a real plant's hello
            fitting = replace(own.pulses, width=dt, biphasic=False)
            own = replace(own, pulses=fitting, slew=None, charge=None, valid_for=None)
        hello = Hello(OTHER_PLANTS, 1, model.manifest.channels, dt)
        served, actuation = self._served[own.model], self._actuations[OTHER_PLANTS]
        Plant(hello, own, served, actuation, self._network, Guards(), Trains())

    def step(self, states: Sequence[State]) -> list[Command]:
        if self._unwatched:
            self.settle()
        if self.settings.lockstep:
            self._place([state.plant for state in states])
        elif states[0].arrival >= self._clocks.next_review:
            self._review(states[0].arrival)
        if len(states) > 1:
            return self._answer_round(states)
        plant = self._plants[states[0].plant]
        return [self._command(plant, states[0], self._read(plant, states[0]))]

    def _answer_round(self, states: Sequence[State]) -> list[Command]:
        pairs, times = [(self._plants[state.plant], state) for state in states], {}
        # A clock that is new or has jumped is set by the others, so those go first.
        for plant, state in sorted(pairs, key=lambda p: not p[0].clock.continues_to(p[1].t)):
            times[plant] = self._read(plant, state)
            plant.post(times[plant])
        return [self._command(plant, state, times[plant]) for plant, state in pairs]

    def _read(self, plant: Plant, state: State) -> float:
        """Read a plant's phases, and return the loop's time at its state."""
        verdict, clocks = plant.judge(state), self._clocks
        if verdict == SOME_HEALTHY or (verdict == NONE_HEALTHY and clocks.run_on and clocks.begun):
            clocks.locate(plant.clock, state.t, state.arrival)
        plant.heard_at, plant.heard_time = state.arrival, clocks.time
        if plant.name not in self._placed:
            self._place({*self._placed, plant.name})
        self._unwatched.append(plant)
        return clocks.time

    def _command(self, plant: Plant, state: State, time: float) -> Command:
        start, halt = self.settings.start_at, None
        if self.paused:
            halt = Status.PAUSED
        elif start is not None and state.t < start:
            halt = Status.NOT_STARTED
        return plant.command(state.seq, time, self._sign * self.gain, halt)

    def settle(self) -> None:
        """Calling this is optional: the next step does so otherwise."""
        while self._unwatched:
            self._unwatched.pop().watch()

    def _review(self, now: float) -> None:
        """Plants that have fallen silent leave the coupling, and their places in the pattern."""
        self._clocks.review(now)
        live = []
        for name, plant in self._plants.items():
            if math.isnan(plant.heard_at):
                plant.heard_at = now
            if not plant.clock.aligned:
                plant.withdraw()
            # One that is at fault is out of the coupling, but still there.
            lately = self._clocks.time - plant.heard_time <= plant.clock.horizon
            if plant.clock.aligned or (lately and now - plant.heard_at <= plant.clock.patience):
                live.append(name)
        self._place(live)

    def _place(self, names: Collection[str], anew: bool = False) -> None:
        if anew or len(names) != len(self._placed) or not self._placed.issuperset(names):
            self._placed = set(names)
            if self._has_targets:
                sizes = {name: self._plants[name].oscillators for name in names}
                for name, targets in target_phases(self.settings, sizes).items():
                    self._plants[name].set_targets(targets)

    def skip(self, state: State) -> None:
        self.settle()
        self._plants[state.plant].skip(state)

    def join(self, hello: Hello) -> Welcome:
        name = hello.plant
        check_place(hello, self.settings, self._named)
        self.settle()
        listed = name if name in self._own else OTHER_PLANTS
        own, actuation = self._own[listed], self._actuations[listed]
        served = self._served[own.model]
        plant = Plant(hello, own, served, actuation, self._network, self._guards, self._trains)
        plant.heard_time = self._clocks.time
        if (former := self._remove(name)) and self._clocks.run_on:
            plant.clock.origin, plant.clock.t = former.clock.origin, former.clock.t
        self._plants[name] = plant
        self._place({*self._placed, name}, anew=True)
        if not former:
            for doubt in doubts(name, self.settings, self._plants):
                log.warning(doubt)
        return plant.welcome

    def leave(self, plant: str) -> None:
        self.settle()
        self._remove(plant)
        self._guards.retire(plant)
        self._trains.retire(plant)
        self._place(self._placed - {plant})

    def _remove(self, name: str) -> Plant | None:
        if plant := self._plants.pop(name, None):
            plant.withdraw()
            self._clocks.release(plant.clock)
        return plant

    def check_start(self) -> None:
        """A replay or a sweep drives nothing real, and leaves this out."""
        if self.drives:
            self.check(Change(gain=self.gain))

    def check(self, change: Change) -> None:
        if not change.gain or self.settings.pulses:
            return
        if not self.drives:
            raise Refusal(
                Code.FORBIDDEN, "This model serves the phase alone, so a gain would do nothing."
            )
        for name, own in self._own.items():
            model, limited = self.models[own.model], own.limit is not None
            if self._actuations[name].drives and self.of_amplitude:
                check_amplitude_gain(change.gain, model.manifest, limited)
            elif self._actuations[name].drives and not limited:
                refuse_unlimited(change.gain, model.omega)

    def adjust(self, change: Change) -> None:
        if change.gain is not None:
            self.gain = change.gain
        if change.paused is not None:
            self.paused = change.paused

    @property
    def drives(self) -> bool:
        return any(actuation.drives for actuation in self._actuations.values())

    def phase_only_models(self) -> set[str]:
        idle = {own.model for name, own in self._own.items() if not self._actuations[name].drives}
        return set() if self.settings.pulses else idle

    def describe(self) -> dict[str, Any]:
        return {"model": self.settings.model, "gain": self.gain, "paused": self.paused}

    def pulses(self, plant: str) -> dict[str, int] | None:
        train = self._plants[plant].train
        return train.totals() if train else None

    def pulsed_rhythm(self, plant: str) -> dict[str, Any] | None:
        if not (pulses := self.settings.pulses):
            return None
        known = self._plants[plant]
        band = known.model.manifest.band
        return {"column": known.first_column, "band": band, "blanking": pulses.blanking}

    def turned_since(self, plant: str) -> float | None:
        known = self._plants[plant]
        return known.omega * self._clocks.age(known.clock) if known.clock.aligned else None

    def frequencies(self, plant: str) -> list[float | None]:
        own = self._plants[plant].frequencies()
        return np.where(np.isnan(own), np.array(None), own).tolist()
