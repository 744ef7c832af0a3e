"""The calls that change a loop, as a run log and the other taps see them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from controller.control.settings import Change
from controller.wire.messages import Command, Hello, State, Welcome

if TYPE_CHECKING:
    from controller.model.runtime import Model


class Join(NamedTuple):
    hello: Hello
    welcome: Welcome


class Step(NamedTuple):
    states: Sequence[State]
    commands: Sequence[Command]


class Skip(NamedTuple):
    state: State


class Leave(NamedTuple):
    plant: str


class Lesson(NamedTuple):
    """How learning has ended for a plant: with a model, or with the `cause` of its failure."""

    plant: str
    model: "Model | None" = None
    cause: str | None = None
    stored: bool = False  # in an earlier run. It is then for the hello that follows


# One for each call that changes a loop. The same calls, made again, give the same commands.
Event = Join | Step | Skip | Leave | Change | Lesson
