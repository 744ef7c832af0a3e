"""The control step. Every command is made here, whatever its law.

    samples ─► read ─► check ─► law ─► actuator ─► guard ─► stimulus

Each stage has its folder. They hand on their results in arrays, which are made once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from controller.arrays import Array
from controller.control.guard.guard import Guard
from controller.wire.messages import Command, State, Status


class ReadStage(Protocol):
    phases: Array  # float32 [oscillators], and 0 where there is none

    def take_in(self, state: State) -> None:
        """Keep its samples, without reading them."""

    def read(self, state: State) -> None: ...

    def settle(self) -> None: ...


class CheckStage(Protocol):
    def check(self) -> None:
        """Set the guard's `faults`."""

    def explain(self, command: Command) -> None:
        """Add what is known of its faults' causes."""

    def watch(self) -> None:
        """Look for the faults that show only over time."""


@dataclass
class ControlStep:
    """One plant's."""

    reader: ReadStage
    checks: CheckStage
    decide: Callable[[float, float], None]  # the law, given the time and the gain
    drive: Callable[[], None]  # the actuator
    guard: Guard

    @property
    def goal(self) -> str | None:
        return None

    def sense(self, state: State) -> None:
        """In lockstep, all plants are sensed before any is answered."""
        self.guard.hear(state, answered=True)
        self.reader.read(state)
        self.checks.check()

    def answer(self, seq: int, time: float, gain: float, halt: Status | None) -> Command:
        """`time` is the one that all plants share, and `halt` a reason to give no stimulus."""
        self.decide(time, 0.0 if halt else gain)
        self.drive()
        command = self.guard.admit(seq, self.reader.phases, halt)
        command.goal = self.goal
        if command.faults:
            self.checks.explain(command)
        return command

    def settle(self) -> None:
        """What can wait until the reply has left."""
        self.reader.settle()
        self.checks.watch()

    def skip(self, state: State) -> None:
        """Take in a state that gets no answer, because a newer one has arrived."""
        self.guard.hear(state, answered=False)
        self.reader.take_in(state)
