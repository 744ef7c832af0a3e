"""The plants that the daemon knows: who joins, who is replaced and who is forgotten."""

from collections import OrderedDict

from controller.daemon.session import Session
from controller.wire.messages import MAX_OSCILLATORS, MAX_PLANTS, Code, Hello, Refusal

FORGET_SECONDS = 60.0


class Roster:
    def __init__(self) -> None:
        self.by_peer: dict[bytes, Session] = {}
        self.by_name: dict[str, Session] = {}
        self._replaced: OrderedDict[bytes, str] = OrderedDict()

    def check_room(self, peer: bytes, hello: Hello) -> None:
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
