"""Rounds: wait until each of N plants has a state pending."""

from collections.abc import Mapping

from controller.daemon.roster import Session
from controller.wire.messages import Code, Refusal, State

# A program that is run again under new names should not wait long for its old names to go.
SEAT_KEPT_SECONDS = 2.0
FIRST_ROUND_PATIENCE = 3  # times the timeout: simulators are slow to start


class Lockstep:
    """The first N plants to send a state are seated. Another waits for a seat to fall free."""

    def __init__(self, size: int, timeout: float):
        self.size, self._timeout = size, timeout
        self._seats: list[str] = []
        self._running = False

    @property
    def longest_wait(self) -> float:
        return self._timeout * FIRST_ROUND_PATIENCE

    @property
    def pause(self) -> float:
        """The seconds between rounds while a model is trained, so that no simulator runs out."""
        return min(self._timeout / 4, 1.0)

    def round(self, pending: Mapping[str, State]) -> list[str]:
        """The plants to answer now, in an order that does not depend on their timing."""
        if len(self._seats) < self.size:
            self._seats += [name for name in pending if name not in self._seats]
            self._seats = sorted(self._seats[: self.size])
        if len(self._seats) < self.size or not all(name in pending for name in self._seats):
            return []
        self._running = True
        return self._seats

    def vacate(self, plant: str) -> None:
        self._seats = [name for name in self._seats if name != plant]
        self._running = self._running and bool(self._seats)

    def review(
        self, pending: Mapping[str, State], sessions: Mapping[str, Session], now: float
    ) -> tuple[dict[str, Refusal], list[str]]:
        """The plants whose pending states get an error, and those that lose their seats."""
        late = [name for name in self._seats if name not in pending]
        waited = {name: now - state.arrival for name, state in pending.items()}
        if standing := [name for name in pending if name not in self._seats]:
            gone = [name for name in late if now - sessions[name].heard > SEAT_KEPT_SECONDS]
            if gone:
                return {}, gone[: len(standing)]
            if turned_away := [name for name in standing if waited[name] > 2 * SEAT_KEPT_SECONDS]:
                return dict.fromkeys(turned_away, self._full()), []
        seated = [name for name in self._seats if name in pending]
        # A plant that has said hello is running, so it gets no extra time to start.
        started = self._running or len(sessions) >= self.size
        patience = self._timeout if started else self.longest_wait
        if seated and max(waited[name] for name in seated) > patience:
            return dict.fromkeys(seated, self._timed_out(late, patience)), late
        return {}, []

    def _full(self) -> Refusal:
        return Refusal(
            Code.LOCKSTEP_FULL,
            f"The lockstep has its {self.size} plants already. Serve with a larger --lockstep.",
        )

    def _timed_out(self, late: list[str], seconds: float) -> Refusal:
        cause = (
            f"no state came from {', '.join(map(repr, late)):.300}"
            if late
            else f"only {len(self._seats)} of {self.size} plants were there"
        )
        return Refusal(
            Code.LOCKSTEP_TIMEOUT,
            f"Lockstep timeout: for {seconds:g} s, {cause}. Start the plants again, or raise "
            "--lockstep-timeout if one is just slow.",
        )
