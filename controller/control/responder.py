"""What the daemon's loop asks of whatever answers the plants, and the record of those calls."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from controller.control.settings import Change, Settings
from controller.wire.messages import Code, Command, Hello, Refusal, State, Welcome

if TYPE_CHECKING:
    from controller.model.runtime import Model

NO_GOAL = dict.fromkeys(["goal", "pattern_error", "slips", "advice"])


class Responder(ABC):
    settings = Settings()
    paused = False

    @abstractmethod
    def join(self, hello: Hello) -> Welcome:
        """Take in a plant, in place of any of that name, or raise Refusal and change nothing."""

    @abstractmethod
    def step(self, states: Sequence[State]) -> list[Command]:
        """Answer one plant's state or, in lockstep, those of a whole round."""

    @abstractmethod
    def skip(self, state: State) -> None:
        """Take in a state that gets no answer, because a newer one has arrived."""

    @abstractmethod
    def leave(self, plant: str) -> None:
        """Forget a plant."""

    def settle(self) -> None:  # noqa: B027 (optional)
        """Do the part of a step that can wait until its replies have left."""

    def check(self, change: Change) -> None:  # noqa: B027 (optional)
        """Raise Refusal if an operator may not make this change."""

    def adjust(self, change: Change) -> None:
        raise Refusal(Code.FORBIDDEN, "Nothing can be changed here while it runs.")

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
        """Each oscillator's own, in cycles a unit of time, if this responder tracks them."""
        return []

    def describe_plant(self, plant: str) -> Mapping[str, Any]:
        """What `status` shows of a plant's goal and stage."""
        return NO_GOAL

    def curve(self, plant: str) -> Mapping[str, Any] | None:
        """What has been learned of a plant's Z: its `inputs`, and `z` and `band` for each."""
        return None

    def pulses(self, plant: str) -> dict[str, int] | None:
        """How many were given, sham and withdrawn, if this responder gives pulses."""
        return None

    def pulsed_rhythm(self, plant: str) -> dict[str, Any] | None:
        """What a monitor needs to judge the pulses: the model's first column, band and blanking."""
        return None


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


# One for each call that changes a responder. The same calls, made again, give the same commands.
Event = Join | Step | Skip | Leave | Change | Lesson
