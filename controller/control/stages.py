"""What the step asks of its first four stages. There is only one kind of guard."""

from collections.abc import Callable
from typing import Protocol

from controller.arrays import Array
from controller.wire.messages import Command, State


class Reader(Protocol):
    phases: Array  # float32 [oscillators], and 0 where there is none

    def take_in(self, state: State) -> None:
        """Keep its samples, without reading them."""

    def read(self, state: State) -> None: ...

    def settle(self) -> None: ...


class Checks(Protocol):
    def check(self) -> None:
        """Set the guard's `faults`."""

    def explain(self, command: Command) -> None:
        """Add what is known of its faults' causes."""

    def watch(self) -> None:
        """Look for the faults that show only over time."""


class Law(Protocol):
    @property
    def decide(self) -> Callable[[float, float], None]:
        """Given the time and the gain, tell the actuator what is wanted."""


class SteeringLaw(Protocol):
    """A law whose effect the model predicts, so that it can be checked."""

    gain: Array  # [1], at the last command
    # These are [oscillators].
    readings: Array  # of what it changes
    test_signs: Array  # 0, or the sign of a push that takes the place of its demand

    def failing(self) -> Array:
        """Whether each oscillator is far from the law's goal."""

    def change(self, difference: Array, time: float) -> Array:
        """From the difference of two `readings`, so long apart."""


class Actuator(Protocol):
    @property
    def drive(self) -> Callable[[], None]:
        """Tell the guard what that takes."""
