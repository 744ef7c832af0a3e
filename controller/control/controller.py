"""The control step. What it returns depends only on its settings, its models and its calls."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from controller.control.actuation import choose_actuation
from controller.control.clocks import Clocks
from controller.control.few import FewOscillators
from controller.control.networks import AllToAll, Post, choose_network, named_oscillators
from controller.control.placement import check_place, target_phases
from controller.control.plant import Plant
from controller.control.responder import Responder
from controller.control.settings import Change, Settings
from controller.model.runtime import Model, load_model
from controller.wire.messages import Code, Command, Hello, Refusal, State, Status, Welcome

OTHER_PLANTS = ""  # stands for those with no settings of their own; no plant has this name


class Controller(Responder):
    """`load` turns the name of a model in `settings` into the model."""

    def __init__(self, settings: Settings, load: Callable[[str], Model] = load_model):
        self.settings = settings
        self.gain, self.paused = settings.gain, False
        own = {name: settings.for_plant(name) for name in (OTHER_PLANTS, *settings.plants)}
        self.models = {name: load(name) for name in dict.fromkeys(s.model for s in own.values())}
        self._actuations = {
            name: choose_actuation(self.models[s.model], tuple(s.actuate), s.gain == 0)
            for name, s in own.items()
        }
        self._sign = -1 if settings.target == "scatter" else 1
        self._has_targets = settings.target != "in-phase" or any(
            plant.offsets for plant in settings.plants.values()
        )
        self._named = named_oscillators(settings)
        self._network = choose_network(settings)
        self._clocks = Clocks()
        self._plants: dict[str, Plant] = {}
        self._shortcuts: dict[str, FewOscillators] = {}
        self._unsettled: Sequence[Plant | FewOscillators] = ()

    def step(self, states: Sequence[State]) -> list[Command]:
        if self._unsettled:
            self.settle()
        if states[0].arrival >= self._clocks.next_review and not self.settings.lockstep:
            self._review(states[0].arrival)
        for state in states:
            self._plants[state.plant].read(state)
        shortcut = self._shortcuts.get(state.plant) if len(states) == 1 else None
        if shortcut and not self._halt(state) and (command := shortcut.answer(state, self.gain)):
            self._unsettled = [shortcut]
            return [command]
        return self._answer_together(states)

    def _answer_together(self, states: Sequence[State]) -> list[Command]:
        pairs = [(self._plants[state.plant], state) for state in states]
        self._unsettled = [plant for plant, _ in pairs]
        # A clock that is new or has jumped is set by the others, so those go first.
        for plant, state in sorted(pairs, key=lambda p: not p[0].clock.continues_to(p[1].t)):
            self._post(plant, state)
        return [self._answer(plant, state) for plant, state in pairs]

    def _post(self, plant: Plant, state: State) -> None:
        """Tell the network the phases of the plant's healthy oscillators."""
        healthy = plant.judge()
        if healthy is not None and not healthy.any():
            plant.post = None
            self._network.withdraw(plant.name)
            return
        time = self._clocks.locate(plant.clock, state.t, state.arrival)
        phases = plant.phases if plant.targets is None else plant.phases - plant.targets
        plant.post = Post(plant.name, phases, healthy, plant.omega, time)
        self._network.post(plant.post)

    def _answer(self, plant: Plant, state: State) -> Command:
        halt, post = self._halt(state), plant.post
        if halt or post is None:
            plant.rest()
            speed_change = np.zeros(plant.oscillators, np.float32)
        else:
            pull = self._network.pull(post)
            speed_change = plant.speed_change(self._sign * self.gain, pull, post.healthy)
        stimulus = plant.actuation.stimulus(plant.phases + plant.lead, speed_change)
        return plant.safety.admit(state, stimulus, plant.phases, plant.faults, halt)

    def _halt(self, state: State) -> Status | None:
        if self.paused:
            return Status.PAUSED
        start = self.settings.start_at
        return Status.NOT_STARTED if start is not None and state.t < start else None

    def _review(self, now: float) -> None:
        self._clocks.review(now)
        for plant in self._plants.values():
            if not plant.clock.aligned:
                self._network.withdraw(plant.name)

    def settle(self) -> None:
        """Calling this is optional: the next step does so otherwise."""
        for unsettled in self._unsettled:
            unsettled.settle()
        self._unsettled = ()

    def skip(self, state: State) -> None:
        self.settle()
        self._plants[state.plant].sensor.remember(state)

    def join(self, hello: Hello) -> Welcome:
        check_place(hello, self.settings, self._named)
        settings = self.settings.for_plant(hello.plant)
        actuation = self._actuations.get(hello.plant, self._actuations[OTHER_PLANTS])
        plant = Plant(hello, settings, self.models[settings.model], actuation)
        if former := self._plants.get(hello.plant):
            plant.safety.take_over(former.safety)
        self._remove(hello.plant)
        plain = not (self._has_targets or settings.integral_time)
        if plain and isinstance(self._network, AllToAll) and FewOscillators.suits(plant):
            self._shortcuts[plant.name] = FewOscillators(plant, self._network, self._clocks)
        self._plants[hello.plant] = plant
        self._give_out_targets()
        return plant.welcome

    def leave(self, plant: str) -> None:
        self._remove(plant)
        self._give_out_targets()

    def adjust(self, change: Change) -> None:
        if change.gain and not any(actuation.drives for actuation in self._actuations.values()):
            raise Refusal(
                Code.FORBIDDEN, "This model serves the phase alone, so a gain would do nothing."
            )
        if change.gain is not None:
            self.gain = change.gain
        if change.paused is not None:
            self.paused = change.paused

    def phase_only_models(self) -> set[str]:
        idle = [name for name, actuation in self._actuations.items() if not actuation.drives]
        return {self.settings.for_plant(name).model for name in idle}

    def describe(self) -> dict[str, Any]:
        return {"model": self.settings.model, "gain": self.gain, "paused": self.paused}

    def turned_since(self, plant: str) -> float | None:
        self.settle()
        known = self._plants[plant]
        return known.omega * self._clocks.age(known.clock) if known.clock.aligned else None

    def _remove(self, name: str) -> None:
        self.settle()
        if plant := self._plants.pop(name, None):
            self._shortcuts.pop(name, None)
            self._network.withdraw(name)
            self._clocks.release(plant.clock)

    def _give_out_targets(self) -> None:
        if self._has_targets:
            sizes = {name: plant.oscillators for name, plant in self._plants.items()}
            for name, targets in target_phases(self.settings, sizes).items():
                self._plants[name].targets = targets
