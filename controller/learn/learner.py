"""The loop for plants that come with no model. It probes each, and controls it once it has one.

Like any loop, it depends only on its calls. `jobs.py` does the work on disk.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.control.controller import ControlLoop
from controller.control.events import Lesson
from controller.control.loop import NO_GOAL
from controller.control.settings import Change, Settings
from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.model.runtime import Model
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.runlog.export import SAME_STEP
from controller.wire.messages import Code, Command, Hello, Refusal, Stage, State, Status, Welcome

_IDLE = {Stage.TRAINING: Status.NOT_STARTED.value, Stage.FAILED: Status.NOT_LEARNED.value}


def same_plant(one: Mapping[str, Any], other: object) -> bool:
    """Whether two results of `Learner.identity` may share a model. The `other` may be anything."""
    if not (isinstance(other, dict) and isinstance(dt := other.get("dt"), float)):
        return False
    return other | {"dt": one["dt"]} == one and math.isclose(dt, one["dt"], rel_tol=SAME_STEP)


@dataclass(eq=False)
class UntrainedPlant:
    """A plant that has no model yet. Once its probe has finished, that gives only zeros."""

    probe: Probe
    hello: Hello
    welcome: Welcome
    identity: dict[str, Any]
    cause: str | None = None  # of its failure
    training: tuple[str, float] = ("Saving the probe", 0.0)  # the step, and the share done
    _counted: tuple[int, int] = (0, 0)  # its cycles, and the samples when those last rose

    @property
    def stage(self) -> Stage:
        if self.cause:
            return Stage.FAILED
        if self.probe.finished:
            return Stage.TRAINING
        subject = self.probe.plants.get(self.hello.plant)
        return Stage.PROBING if subject and subject.stimulated else Stage.LISTENING

    @property
    def samples(self) -> int:
        return sum(subject.reader.samples for subject in self.probe.plants.values())

    def cycles_missed(self) -> float:
        """For how long its rhythm has been gone, unless the stimulus is halted anyway."""
        subject, period = self.probe.plants[self.hello.plant], self.probe.period(self.hello.plant)
        if subject.halted or subject.cycles != self._counted[0] or not period:
            self._counted = subject.cycles, self.samples
        return (self.samples - self._counted[1]) * self.hello.dt / (period or math.inf)

    def describe(self) -> dict[str, Any]:
        stage, probe, progress = self.stage, self.probe, None
        if stage == Stage.LISTENING:
            doing = f"Listening for a steady rhythm: {self.samples:,} samples so far."
        elif stage == Stage.PROBING:
            known = f", and Z is known to {probe.error:.0%}" if probe.error else ""
            progress = min(probe.cycles / probe.goal, 1.0)
            doing = f"Probing: {probe.cycles} of about {probe.goal} cycles{known}."
        elif stage == Stage.TRAINING:
            step, progress = self.training
            doing = f"Training: {step.lower()}, with {progress:.0%} done."
        else:
            doing = str(self.cause)
        return {"stage": stage.value, "progress": progress, "doing": doing}


class Learner(ControlLoop):
    """`plants` are those that it controls, and `untrained` the others."""

    def __init__(self, settings: Settings, live: bool = True):
        super().__init__(settings, live=live)
        self.untrained: dict[str, UntrainedPlant] = {}  # one in training stays, even if it has left
        if settings.limit is None and not settings.plants:
            raise PhasesyncError(
                "--learn cannot know the unit in which your plant takes a stimulus. Give --limit, "
                "the most that is safe."
            )
        self._rules = Probe(
            settings, Stimulation()
        )  # never runs, but checks limits and names inputs
        self._stored: Lesson | None = None  # for the hello that follows
        self._probes = 0

    def compile(self) -> None:
        self._rules.compile()
        super().compile()

    def identity(self, hello: Hello) -> dict[str, Any]:
        """All that a model depends on, which it keeps in its manifest."""
        assert self.settings.learn
        return {
            "name": hello.plant,
            "simulated": hello.simulated,
            "channels": list(hello.channels),
            "inputs": self._rules.inputs_of(hello),
            "dt": hello.dt,
            "band": self.settings.learn.band,
        }

    def knows(self, hello: Hello) -> bool:
        """Whether this hello carries on where the last one of its name is."""
        if pending := self.untrained.get(hello.plant):
            return not pending.cause and same_plant(self.identity(hello), pending.identity)
        known = self.plants.get(hello.plant)
        return bool(known and same_plant(self.identity(hello), self.identity(known.guard.hello)))

    def is_its_own(self, hello: Hello, model: Model) -> bool:
        return same_plant(self.identity(hello), model.manifest.training.get("plant"))

    def rehearse(self, hello: Hello, model: Model) -> None:
        """Raise PhasesyncError if a model cannot drive a plant. It changes nothing but caches."""
        self.setups.with_model(hello, model, self._rules.inputs_of(hello))
        self.served(model).warm_up()

    def join(self, hello: Hello) -> Welcome:
        name, stored, self._stored = hello.plant, self._stored, None
        if self.knows(hello) and name in self.plants:
            return self._control(hello, self.plants[name].reader.model)
        if stored and stored.model and self.is_its_own(hello, stored.model):
            return self._control(hello, stored.model)
        self.setups.check_place(hello)
        if self.knows(hello):
            pending = self.untrained[name]
            pending.welcome, pending.hello = pending.probe.join(hello), hello
            return pending.welcome
        return self._begin_probe(hello).welcome

    def _begin_probe(self, hello: Hello) -> UntrainedPlant:
        """The plant's guard goes on, with all that it has spent."""
        assert self.settings.learn
        name = zlib.crc32(hello.plant.encode(errors="replace"))
        seed = (self.settings.learn.seed << 32 | name) + self._probes
        settings = replace(self.settings, learn=None, gain=None)  # its recording is a plain probe's
        probe = Probe(settings, Stimulation(seed=seed, for_control=True), self._guards)
        gain = self.gain if self.gain_given else None
        probe.adjust(Change(self.paused or None, gain, self._crowded))
        pending = UntrainedPlant(probe, hello, probe.join(hello), self.identity(hello))
        self._drop(hello.plant)
        self.untrained[hello.plant], self._probes = pending, self._probes + 1
        return pending

    def _control(self, hello: Hello, model: Model) -> Welcome:
        setup = self.setups.with_model(hello, model, self._rules.inputs_of(hello))
        welcome = self._admit(hello, setup, model)
        self.untrained.pop(hello.plant, None)
        return welcome

    def learn(self, lesson: Lesson) -> None:
        self.settle()
        if lesson.stored:
            self._stored = lesson
            return
        pending, cause = self.untrained[lesson.plant], lesson.cause
        if not pending.probe.plants:  # it has left
            del self.untrained[lesson.plant]
            return
        if lesson.model:
            try:
                self._control(pending.hello, lesson.model)
                log.info("Plant %r: controlling", lesson.plant)
                return
            except PhasesyncError as refusal:
                cause = str(refusal)
        pending.cause = cause
        pending.probe.end()
        log.warning("Plant %r: failed. %s", lesson.plant, cause)

    def step(self, states: Sequence[State]) -> list[Command]:
        ours = [state for state in states if state.plant in self.plants]
        controlled = iter(super().step(ours) if ours else ())
        return [
            self._stamped(next(controlled), state.plant)
            if state.plant in self.plants
            else self._probe_step(self.untrained[state.plant], state)
            for state in states
        ]

    def _stamped(self, command: Command, plant: str) -> Command:
        command.stage, command.omega = Stage.CONTROLLING.value, self.plants[plant].welcome.omega
        return command

    def _probe_step(self, pending: UntrainedPlant, state: State) -> Command:
        (command,) = pending.probe.step([state])
        stage = pending.stage
        command.stage = stage.value
        if command.status == Status.FINISHED:
            paused = self.paused or pending.probe.plants[state.plant].guard.paused
            command.status = Status.PAUSED.value if paused else _IDLE[stage]
        return command

    def settle(self) -> None:
        super().settle()
        for pending in self.untrained.values():
            pending.probe.settle()

    def skip(self, state: State) -> None:
        if pending := self.untrained.get(state.plant):
            pending.probe.skip(state)
        else:
            super().skip(state)

    def leave(self, plant: str) -> None:
        if not (pending := self.untrained.get(plant)):
            super().leave(plant)
            return
        if pending.stage != Stage.TRAINING:
            del self.untrained[plant]
        pending.probe.leave(plant)

    @property
    def busy(self) -> bool:
        present = (pending for pending in self.untrained.values() if pending.probe.plants)
        return any(pending.stage == Stage.TRAINING for pending in present)

    def _hello_of(self, plant: str) -> Hello | None:
        if known := self.plants.get(plant):
            return known.guard.hello
        pending = self.untrained.get(plant)
        return pending.hello if pending and pending.probe.plants else None

    def check(self, change: Change) -> None:
        if change.relearn is not None and not self._hello_of(change.relearn):
            there = [name for name in (*self.plants, *self.untrained) if self._hello_of(name)]
            raise Refusal(
                Code.FORBIDDEN,
                f"No plant {change.relearn!r} is connected, so it cannot be probed. "
                f"These are: {there!s:.300}.",
            )
        super().check(replace(change, relearn=None))

    def adjust(self, change: Change) -> None:
        super().adjust(change)
        for pending in self.untrained.values():
            pending.probe.adjust(Change(change.paused, change.gain, change.crowded))
        if change.relearn is not None and (hello := self._hello_of(change.relearn)):
            pending = self._begin_probe(replace(hello, wrong_effect=()))
            pending.probe.plants[hello.plant].guard.latched[:] = 0  # the old model's verdict

    @property
    def drives(self) -> bool:
        return True

    def describe(self) -> dict[str, Any]:
        stages = [each.stage for each in self.untrained.values() if each.probe.plants]
        stages += [Stage.CONTROLLING] * bool(self.plants)
        first = min(stages, key=list(Stage).index).value if stages else None
        gain = self.gain if self.plants or self.gain_given else None
        return super().describe() | {"model": None, "gain": gain, "stage": first}

    def describe_plant(self, plant: str) -> Mapping[str, Any]:
        if pending := self.untrained.get(plant):
            return NO_GOAL | pending.describe()
        model = self.plants[plant].reader.model
        doing = f"Controlling, with the model {model.name}, whose period is {model.period:.4g}."
        stage = {"stage": Stage.CONTROLLING.value, "progress": None, "doing": doing}
        return {**super().describe_plant(plant), **stage}

    def curve(self, plant: str) -> Mapping[str, Any] | None:
        if pending := self.untrained.get(plant):
            return pending.probe.curve(plant)
        manifest = (model := self.plants[plant].reader.model).manifest
        if not (manifest.sure_inputs and manifest.sensitivity_band):
            return None
        band = np.transpose(manifest.sensitivity_band)
        z = model.sensitivity(np.linspace(0, math.tau, band.shape[1], endpoint=False)).T
        return {
            "inputs": manifest.inputs or manifest.channels,
            "z": z.tolist(),
            "band": band.tolist(),
        }

    def turned_since(self, plant: str) -> float | None:
        return super().turned_since(plant) if plant in self.plants else None

    def period(self, plant: str) -> float | None:
        pending = self.untrained.get(plant)
        return pending.probe.period(plant) if pending else super().period(plant)

    def clock_origin(self, plant: str) -> float | None:
        return super().clock_origin(plant) if plant in self.plants else None

    def frequencies(self, plant: str) -> list[float | None]:
        return super().frequencies(plant) if plant in self.plants else []

    def pulses(self, plant: str) -> None:
        return None
