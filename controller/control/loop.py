"""The plants of one daemon, each with its step. The controller and the probe are both loops."""

from collections.abc import Sequence
from typing import Generic, TypeVar

from controller.control.guard.names import Guards
from controller.control.responder import Responder
from controller.control.settings import Change, Settings
from controller.control.step import Step
from controller.wire.messages import Command, State, Status

Plant = TypeVar("Plant", bound=Step)


class Loop(Responder, Generic[Plant]):
    """What it returns depends only on its settings, its models and its calls."""

    def __init__(self, settings: Settings, guards: Guards | None = None):
        self.settings, self.paused, self._crowded = settings, settings.paused, False
        self.plants: dict[str, Plant] = {}
        self._guards, self._signed_gain = guards or Guards(), 1.0
        self._unsettled: list[Plant] = []

    def step(self, states: Sequence[State]) -> list[Command]:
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
        """Calling this is optional: the next step does so otherwise."""
        while self._unsettled:
            self._unsettled.pop().settle()

    def skip(self, state: State) -> None:
        self.settle()
        self.plants[state.plant].skip(state)

    def leave(self, plant: str) -> None:
        self.settle()
        self.plants.pop(plant, None)
        self._guards.retire(plant)

    def adjust(self, change: Change) -> None:
        self.settle()
        if change.crowded is not None:
            self._crowded = change.crowded
        if change.paused is not None:
            self.paused = change.paused
        if change.paused is False:
            self._guards.resume()
