"""The loop for plants that are read through models."""

import functools
import logging
import math
import secrets
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from controller.control.check.checks import NONE_HEALTHY, SOME_HEALTHY
from controller.control.conflicts import check_together
from controller.control.guard.guard import limits_for
from controller.control.guard.names import Guards
from controller.control.law.goal import GoalWatch, worst
from controller.control.law.graph import target_phases
from controller.control.law.loop_time import Clocks
from controller.control.law.network import CouplingNetwork
from controller.control.law.reach import check_reach
from controller.control.law.tuning import LoopWatch, Tuner, default_gain
from controller.control.loop import NO_GOAL, Responder
from controller.control.plant import ModelStep
from controller.control.read.reader import Reader, ServedModel
from controller.control.settings import (
    AMPLITUDE_TARGETS,
    OTHER_PLANTS,
    PATTERNS,
    Change,
    PlantSettings,
    Settings,
)
from controller.control.setups import PlantSetup, Setups
from controller.errors import PhasesyncError, nearest
from controller.model.folder import shipped_names
from controller.model.runtime import Model, load_model
from controller.structs import prepare
from controller.wire.messages import MAX_PLANTS, Code, Goal, Hello, Refusal, State, Welcome

log = logging.getLogger("phasesync")


class ControlLoop(Responder[ModelStep]):
    """`load` turns the name of a model in `settings` into the model.

    A replay or a sweep is not `live`: it drives nothing real, so `Setups` adds no precaution.
    Without `tests_effect` the law never gives way to a test, and no `wrong_effect` is found.
    """

    def __init__(
        self,
        settings: Settings,
        load: Callable[[str], Model] = load_model,
        live: bool = True,
        tests_effect: bool = True,
    ):
        self._live, self._tests_effect = live, tests_effect
        if settings.pulses and settings.pulses.seed is None:  # kept in the settings, for a replay
            settings = replace(settings, pulses=replace(settings.pulses, seed=secrets.randbits(32)))
        self.setups = Setups(settings, load, live)
        self.models = self.setups.models
        self.served = functools.lru_cache(MAX_PLANTS)(ServedModel)
        self.of_amplitude = settings.target in AMPLITUDE_TARGETS
        self.gain_given = settings.gain is not None
        manifests = [self.served(model).model.manifest for model in self.models.values()]
        gain = default_gain(settings, manifests) if settings.gain is None else settings.gain
        tuned = settings.gain is None and not (self.of_amplitude or settings.pulses)
        super().__init__(settings if tuned or settings.learn else replace(settings, gain=gain))
        self._has_targets = settings.target != "in-phase" or self._has_offsets
        self._network = CouplingNetwork(settings)
        self._use_gain(gain)
        self._clocks = Clocks(run_on=settings.clock_frequency is not None)
        self._placed: set[str] = set()  # the live plants, which hold the pattern's places
        self.tuner = Tuner(gain, self._network, self._loop_watches, self._use_gain, on=tuned)

    @property
    def _has_offsets(self) -> bool:
        return any(plant.offsets for plant in self.settings.plants.values())

    def _omega_of(self, plant: str) -> float | None:
        if known := self.plants.get(plant):
            return known.reader.model.omega
        table = self.settings.plants.get(plant)
        model = self.models.get((table and table.model) or self.settings.model)
        return model.omega if model else None

    def _use_gain(self, gain: float) -> None:
        repels = self.settings.target in ("scatter", "suppress")
        self.gain, self._signed_gain = gain, -gain if repels else gain
        self._network.repels[0] = self._signed_gain < 0 if gain else repels

    def _loop_watches(self) -> list[LoopWatch]:
        live = [plant for plant in self.plants.values() if plant.clock.aligned]
        return [plant.loop_watch for plant in live if plant.loop_watch]

    def _worst_goal(self) -> GoalWatch | None:
        placed = [plant for name, plant in self.plants.items() if name in self._placed]
        return worst([plant.goal_watch for plant in placed if plant.goal_watch])

    def _others_goal(self) -> Goal:
        watch = self._worst_goal()
        return watch.goal if watch and not watch.leads else Goal.REACHING

    def _check_reach(
        self, hello: Hello, setup: PlantSetup, omega: float, led_at: list[float]
    ) -> None:
        stimulates = self.gain or not self.gain_given
        if self._live and stimulates and not (self.of_amplitude or self.settings.pulses):
            check_reach(hello, setup.projection, limits_for(hello, setup.settings), omega, led_at)

    def _plant(self, hello: Hello, setup: PlantSetup, model: Model, guards: Guards) -> ModelStep:
        """Raises Refusal, and then has changed nothing."""
        own, actuation = setup
        reader = Reader(hello, self.served(model))
        guard = guards.issue(hello, own, len(actuation.inputs), model.period)
        others = {plant.reader.model.omega for plant in self.plants.values()}
        self._network.make_room(model.omega, others)
        return ModelStep(
            reader, guard, setup, self._network, self._tests_effect, self.tuner, self._others_goal
        )

    def compile(self) -> None:
        """Load or compile the step now, so that no plant waits for it."""
        setups = self.setups
        if self.settings.learn:  # the code is the same for any model
            tables = {"fastest": PlantSettings(fastest=True, limit=1.0)}
            setups = Setups(Settings(shipped_names()[0], plants=tables), load_model, live=False)
        kinds = {(each.settings.model, each.settings.fastest): each for each in setups.all[::-1]}
        prepare(lambda: [self._trial_plant(setup, setups.models) for setup in kinds.values()])

    def _trial_plant(self, setup: PlantSetup, models: Mapping[str, Model]) -> ModelStep:
        own, actuation = setup
        model = models[own.model]
        window = model.manifest.window
        dt = window.dt if window else model.period / 100
        if own.pulses:  # whether they fit the limits depends on a real plant's hello
            fitting = replace(own.pulses, width=dt, biphasic=False)
            own = replace(own, pulses=fitting, limit=None, slew=None, charge=None, valid_for=None)
        own = replace(own, on_off=False)  # and so does this
        hello = Hello(OTHER_PLANTS, 1, model.manifest.channels, dt)
        return self._plant(hello, PlantSetup(own, actuation), model, Guards())

    def _sense_round(self, states: Sequence[State]) -> list[float]:
        if self.settings.lockstep:
            self._place([state.plant for state in states])
        times = {}
        # A clock that is new or has jumped is set by the others, so those go first.
        for state in sorted(states, key=lambda s: not self.plants[s.plant].clock.continues_to(s.t)):
            times[state.plant] = self._sense(state)
            if coupling := self.plants[state.plant].coupling:
                coupling.post(times[state.plant])
        return [times[state.plant] for state in states]

    def _sense(self, state: State) -> float:
        if self.settings.lockstep == 1:  # a round of one
            self._place([state.plant])
        elif not self.settings.lockstep and state.arrival >= self._clocks.next_review:
            self._review(state.arrival)
        plant, clocks = self.plants[state.plant], self._clocks
        plant.sense(state)
        verdict = plant.checks.verdict
        if verdict == SOME_HEALTHY or (verdict == NONE_HEALTHY and clocks.run_on and clocks.begun):
            clocks.locate(plant.clock, state.time, state.arrival)
        plant.heard_at, plant.heard_time = state.arrival, clocks.time
        if state.plant not in self._placed:
            self._place({*self._placed, state.plant})
        return clocks.time

    def _review(self, now: float) -> None:
        """Plants that have fallen silent leave the coupling, and their places in the pattern."""
        self._clocks.review(now)
        live = []
        for name, plant in self.plants.items():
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
                placed = [name for name in self.plants if name in self._placed]  # as they joined
                sizes = {name: len(self.plants[name].guard.faults) for name in placed}
                for name, targets in target_phases(self.settings, sizes).items():
                    if coupling := self.plants[name].coupling:
                        coupling.set_targets(targets)

    def join(self, hello: Hello) -> Welcome:
        setup = self.setups.of(hello)
        return self._admit(hello, setup, self.models[setup.settings.model])

    def _admit(self, hello: Hello, setup: PlantSetup, model: Model) -> Welcome:
        name = hello.plant
        self.setups.check_place(hello)
        led_at = self._network.led_at(
            name, lambda each: model.omega if each == name else self._omega_of(each)
        )
        self._check_reach(hello, setup, model.omega, led_at)
        self.settle()
        plant = self._plant(hello, setup, model, self._guards)
        plant.heard_time = self._clocks.time
        if (former := self._release(name)) and self._clocks.run_on:
            plant.clock.origin, plant.clock.t = former.clock.origin, former.clock.t
        self.plants[name] = plant
        if self.settings.learn and not self.gain_given:
            manifests = [each.reader.model.manifest for each in self.plants.values()]
            start = default_gain(self.settings, manifests)
            if self.tuner.on:
                self.tuner.start_from(start)
            else:
                self._use_gain(start)
        if self.tuner.on and not self._loop_watches():
            self.tuner.restart()
        self._place({*self._placed, name}, anew=True)
        if not former and (tables := self.settings.plants) and name not in tables:
            log.info(
                "The config has no table for %r. The nearest is %r", name, nearest(name, tables)
            )
        return plant.welcome

    def leave(self, plant: str) -> None:
        self._drop(plant)
        super().leave(plant)

    def _drop(self, plant: str) -> None:
        """Take it out of the coupling. Its guard stays."""
        self.settle()
        self._release(plant)
        self.plants.pop(plant, None)
        self._place(self._placed - {plant})

    def _release(self, name: str) -> ModelStep | None:
        if plant := self.plants.get(name):
            plant.withdraw()
            self._clocks.release(plant.clock)
        return plant

    def check(self, change: Change) -> None:
        """A change passes the checks that it would have had to pass at the start."""
        try:
            if (change.gain or change.of_the_goal) and not (self.drives or self.settings.pulses):
                what = "a gain" if change.gain else "a goal"
                raise PhasesyncError(
                    f"This model serves the phase alone, so {what} would do nothing."
                )
            self._check_goal(change)
            if change.gain or change.target:
                check_together(self._changed(change))
        except PhasesyncError as error:
            raise Refusal(getattr(error, "code", Code.FORBIDDEN), str(error)) from None

    def _check_goal(self, change: Change) -> None:
        settings = self.settings
        if change.relearn is not None:
            raise PhasesyncError("This daemon learns nothing. Start it with --learn.")
        if (change.shift is not None or change.clock_frequency) and not settings.clock_frequency:
            raise PhasesyncError("There is no clock to change. Start with 'clock_frequency'.")
        if change.target and (settings.pulses or {change.target, settings.target} - {*PATTERNS}):
            raise PhasesyncError(
                f"While it runs, the target can change only among {', '.join(PATTERNS)}. For "
                "pulses or an amplitude, start anew."
            )
        if change.target and self._has_offsets:
            raise PhasesyncError("The config's 'offsets' fix the pattern, so the target must stay.")
        if change.clock_frequency:
            for plant in self.plants.values():
                omega, wanted = plant.reader.model.omega, math.tau * change.clock_frequency
                self._check_reach(plant.guard.hello, plant.setup, omega, [wanted])

    def _changed(self, change: Change) -> Settings:
        """The settings that a start with this change would have."""
        target, gain = (
            change.target or self.settings.target,
            self.gain if change.gain is None else change.gain,
        )
        step = self.settings.wave_step if target == "wave" else None
        return replace(self.settings, target=target, gain=gain, wave_step=step)

    def adjust(self, change: Change) -> None:
        super().adjust(change)
        self.settings = settings = replace(
            self.settings,
            target=change.target or self.settings.target,
            clock_frequency=change.clock_frequency or self.settings.clock_frequency,
        )
        if settings.clock_frequency:
            omega = math.tau * settings.clock_frequency
            self._network.move_clock(self._clocks.time, change.shift or 0.0, omega)
        if change.target:
            self._has_targets = True
            self._place(self._placed, anew=True)
        if change.gain is not None:
            self.tuner.stop()
            self.gain_given = True
        self._use_gain(self.gain if change.gain is None else change.gain)
        if change.of_the_goal or change.gain is not None:
            for plant in self.plants.values():
                plant.restart_goal()

    @property
    def drives(self) -> bool:
        return any(actuation.drives for _, actuation in self.setups.all)

    def phase_only_models(self) -> set[str]:
        idle = {own.model for own, actuation in self.setups.all if not actuation.drives}
        return set() if self.settings.pulses else idle

    def describe(self) -> dict[str, Any]:
        idle = {"phase_only": sorted(self.phase_only_models())}
        settings = {
            key: getattr(self.settings, key) for key in ("model", "target", "clock_frequency")
        }
        goal = watch.describe() if (watch := self._worst_goal()) else NO_GOAL
        return {**settings, "gain": self.gain, "paused": self.paused, **idle, **goal}

    def describe_plant(self, plant: str) -> Mapping[str, Any]:
        return watch.describe() if (watch := self.plants[plant].goal_watch) else NO_GOAL

    def pulses(self, plant: str) -> dict[str, int] | None:
        train = self.plants[plant].guard.train
        return train.counts() if train else None

    def pulsed_rhythm(self, plant: str) -> dict[str, Any] | None:
        if not (pulses := self.settings.pulses):
            return None
        reader = self.plants[plant].reader
        rhythm = {"column": reader.columns[0], "band": reader.model.manifest.band}
        shared = self.plants[plant].guard.actuator.shared
        return rhythm | {"blanking": pulses.blanking, "shared": shared}

    def turned_since(self, plant: str) -> float | None:
        known = self.plants[plant]
        return known.omega * self._clocks.age(known.clock) if known.clock.aligned else None

    def period(self, plant: str) -> float | None:
        return self.plants[plant].reader.model.period

    def clock_origin(self, plant: str) -> float | None:
        clock = self.plants[plant].clock
        return clock.origin if clock.aligned else None

    def frequencies(self, plant: str) -> list[float | None]:
        own = self.plants[plant].frequencies()
        return np.where(np.isnan(own), np.array(None), own).tolist()
