"""The plants that the daemon knows: who joins, who is replaced and who is forgotten."""

import math
from collections import OrderedDict

from controller.control.law.loop_time import SILENT_SECONDS, SILENT_TICKS
from controller.daemon.log import Lingering
from controller.wire.codec import state_form
from controller.wire.messages import (
    MAX_OSCILLATORS,
    MAX_PLANTS,
    Code,
    Command,
    Hello,
    Refusal,
    State,
    Welcome,
)

FORGET_SECONDS = 60.0
SILENT = "silent"


class Session:
    """One plant's connection, and how it has fared."""

    def __init__(self, peer: bytes, hello: Hello, welcome: Welcome, now: float):
        self.peer, self.hello, self.welcome = peer, hello, welcome
        self.form = state_form(hello, welcome)
        self.seq: float = -math.inf  # the highest so far
        self.heard = now
        self.state: State | None = None  # the last that was answered
        self.command: Command | None = None
        self.answered = self.skipped = 0
        self.rate = 0.0  # states a second
        self.statuses: set[str] = set()  # of the commands since the last survey
        self.stuck: set[str] = set()  # the channels that those named
        self._surveyed, self._lingering = (now, 0), Lingering()

    def silent(self, now: float) -> bool:
        usual = 1 / self.rate if self.rate else 0
        return now - self.heard > max(SILENT_SECONDS, SILENT_TICKS * usual)

    def survey(self, now: float) -> set[str] | None:
        """Update the rate, and return the statuses since the last survey, if there is news."""
        (then, former_count), count = self._surveyed, self.answered + self.skipped
        if count > former_count and self.heard > then:
            self.rate = (count - former_count) / (self.heard - then)
            self._surveyed = (self.heard, count)
        statuses, self.statuses = self._lingering.statuses(self.statuses, now), set()
        return statuses or ({SILENT} if self.silent(now) else None)


class Roster:
    """Only a `hybrid` one holds simulated plants beside real ones."""

    def __init__(self, hybrid: bool) -> None:
        self._hybrid = hybrid
        self.by_peer: dict[bytes, Session] = {}
        self.by_name: dict[str, Session] = {}
        self._replaced: OrderedDict[bytes, str] = OrderedDict()

    def unlike(self, hello: Hello) -> list[Session]:
        """Those that this plant may not meet."""
        others = [] if self._hybrid else self.by_name.values()
        return [each for each in others if each.hello.simulated != hello.simulated]

    def check_room(self, peer: bytes, hello: Hello) -> None:
        if hello.simulated and (real := self.unlike(hello)):
            raise Refusal(
                Code.NOT_HYBRID,
                f"It serves the real plant {real[0].hello.plant!r}, which a simulated one would "
                "steer. Use another daemon or, if that is meant, start this one with --hybrid.",
            )
        others = [
            session.hello.oscillators
            for name, session in self.by_name.items()
            if name != hello.plant and session.peer != peer
        ]
        if len(others) >= MAX_PLANTS or sum(others) + hello.oscillators > MAX_OSCILLATORS:
            raise Refusal(
                Code.TOO_LARGE,
                f"A daemon serves at most {MAX_PLANTS} plants and {MAX_OSCILLATORS:,} oscillators, "
                f"and this one has {len(others)} and {sum(others):,}. Start another.",
            )

    def add(self, session: Session) -> None:
        """A restarted plant takes the place of its former self."""
        name = session.hello.plant
        if former := self.by_name.get(name):
            self.remove(former)
            self._replaced[former.peer] = name
            if len(self._replaced) > MAX_PLANTS:
                self._replaced.popitem(last=False)
        self._replaced.pop(session.peer, None)
        self.by_peer[session.peer] = self.by_name[name] = session

    def remove(self, session: Session) -> None:
        del self.by_peer[session.peer], self.by_name[session.hello.plant]

    def long_silent(self, now: float) -> list[Session]:
        return [each for each in self.by_name.values() if now - each.heard > FORGET_SECONDS]

    def stranger(self, peer: bytes) -> Refusal:
        """Why a state from this peer cannot be served."""
        if name := self._replaced.get(peer):
            return Refusal(
                Code.REPLACED,
                f"Another plant has said hello as {name!r}. Give each plant a name of its own.",
            )
        return Refusal(Code.UNKNOWN_PEER, "This daemon does not know you. Send hello first.")
