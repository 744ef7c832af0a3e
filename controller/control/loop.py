"""The plants of one daemon, each with its step. The controller and the probe are both loops."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

from controller.control.events import Lesson
from controller.control.guard.names import Guards
from controller.control.settings import Change, Settings
from controller.control.step import ControlStep
from controller.wire.messages import Command, Hello, State, Status, Welcome

NO_GOAL = dict.fromkeys(["goal", "pattern_error", "slips", "advice"])

Plant = TypeVar("Plant", bound=ControlStep)


class Responder(Generic[Plant]):
    """What it returns depends only on its settings, its models and its calls."""

    def __init__(self, settings: Settings, guards: Guards | None = None):
        self.settings, self.paused, self._crowded = settings, settings.paused, False
        self.plants: dict[str, Plant] = {}
        self._guards, self._signed_gain = guards or Guards(), 1.0
        self._unsettled: list[Plant] = []

    def join(self, hello: Hello) -> Welcome:
        """Take in a plant, in place of any of that name, or raise Refusal and change nothing."""
        raise NotImplementedError

    def step(self, states: Sequence[State]) -> list[Command]:
        """Answer one plant's state or, in lockstep, those of a whole round."""
        if self._unsettled:
            self.settle()
        if len(states) > 1:
            return list(map(self._answer, states, self._sense_round(states)))
        return [self._answer(states[0], self._sense(states[0]))]

    def _sense(self, state: State) -> float:
        """Returns the loop's time at that state."""
        self.plants[state.plant].sense(state)
        return state.time

    def _sense_round(self, states: Sequence[State]) -> list[float]:
        return list(map(self._sense, states))

    def _answer(self, state: State, time: float) -> Command:
        self._unsettled.append(plant := self.plants[state.plant])
        return plant.answer(state.seq, time, self._signed_gain, self._halt(plant, state))

    def _halt(self, plant: Plant, state: State) -> Status | None:
        if self.paused or plant.guard.paused:
            return Status.PAUSED
        if self._crowded:
            return Status.CROWDED
        start = self.settings.start_at
        return Status.NOT_STARTED if start is not None and state.time < start else None

    def settle(self) -> None:
        """Do what can wait until the replies have left. Otherwise the next step does it."""
        while self._unsettled:
            self._unsettled.pop().settle()

    def skip(self, state: State) -> None:
        """Take in a state that gets no answer, because a newer one has arrived."""
        self.settle()
        self.plants[state.plant].skip(state)

    def leave(self, plant: str) -> None:
        self.settle()
        self.plants.pop(plant, None)
        self._guards.retire(plant)

    def check(self, change: Change) -> None:
        """Raise Refusal if an operator may not make this change."""

    def adjust(self, change: Change) -> None:
        self.settle()
        if change.crowded is not None:
            self._crowded = change.crowded
        if change.paused is not None:
            self.paused = change.paused
        if change.paused is False:
            self._guards.resume()

    def learn(self, lesson: "Lesson") -> None:
        raise NotImplementedError

    @property
    def busy(self) -> bool:
        """Whether it waits for something, so that a lockstep had better wait too."""
        return False

    def describe(self) -> dict[str, Any]:
        """What `status` shows of it."""
        return {}

    def turned_since(self, plant: str) -> float | None:
        """The angle that carries a plant's last phases to now, or None if it is not coupled."""
        return None

    def period(self, plant: str) -> float | None:
        """That of a plant's model or, before it has one, of the rhythm that was heard."""
        return None

    def clock_origin(self, plant: str) -> float | None:
        """A plant's `t` less the loop's time, or None if its clock is not related to the others."""
        return None

    def frequencies(self, plant: str) -> list[float | None]:
        """Each oscillator's own, in cycles a unit of time, if this loop tracks them."""
        return []

    def describe_plant(self, plant: str) -> Mapping[str, Any]:
        """What `status` shows of a plant's goal and stage."""
        return NO_GOAL

    def curve(self, plant: str) -> Mapping[str, Any] | None:
        """What has been learned of a plant's Z: its `inputs`, and `z` and `band` for each."""
        return None

    def pulses(self, plant: str) -> dict[str, int] | None:
        """How many were given, sham and withdrawn, if this loop gives pulses."""
        return None

    def pulsed_rhythm(self, plant: str) -> dict[str, Any] | None:
        """What a monitor needs to judge the pulses: the model's first column, band and blanking."""
        return None
