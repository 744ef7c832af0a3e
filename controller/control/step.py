"""The control step. Every command is made here, whatever its law.

    samples ─► read ─► check ─► law ─► actuator ─► guard ─► stimulus

Each stage has its folder. They hand on their results in arrays, which are made once.
"""

from dataclasses import dataclass

from controller.control.guard.guard import Guard
from controller.control.stages import Actuator, Checks, Law, Reader
from controller.wire.messages import Command, State, Status


@dataclass
class Step:
    """One plant's."""

    reader: Reader
    checks: Checks
    law: Law
    actuator: Actuator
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
        self.law.decide(time, 0.0 if halt else gain)
        self.actuator.drive()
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
