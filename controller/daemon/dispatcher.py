"""The daemon's side of the protocol, with no socket.

A state goes one way: frame → `read_frame` → pending → the step → `pack_command` → frame.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import msgpack

from controller.control.events import Event, Join, Leave, Skip, Step
from controller.daemon.journal import StatusJournal
from controller.daemon.lockstep import Lockstep
from controller.daemon.log import log
from controller.daemon.roster import Roster, Session
from controller.wire.codec import Frame, Message, pack_command, pack_error, pack_welcome, read_frame
from controller.wire.messages import Hello, Refusal, State, Welcome

if TYPE_CHECKING:
    from controller.control.loop import Responder


def _log_join(hello: Hello, welcome: Welcome) -> None:
    limits = ", ".join(f"{key} = {size:.4g}" for key, size in welcome.limits.items())
    line = "Plant %r joined, with %d oscillator(s). It drives %.200s, with %s"
    log.info(line, hello.plant, hello.oscillators, ", ".join(welcome.inputs), limits or "no limit")
    if hello.paused or hello.limits:
        kept = "limits, and any pause until `phasesync status --resume`"
        log.info("Plant %r has been served before, and keeps any tighter %s", hello.plant, kept)


class Dispatcher:
    """Keeps each plant's newest state until `answer`. `tell` hears of each event afterwards."""

    def __init__(
        self,
        loop: "Responder",
        lockstep: Lockstep | None,
        send: Callable[[bytes, bytes], None],
        tell: Callable[[Event], None],
    ):
        self.roster = Roster(loop.settings.hybrid)
        self.journal = StatusJournal(time.perf_counter())
        self._loop, self._lockstep = loop, lockstep
        self._send, self._tell = send, tell
        self.before_hello: Callable[[Hello], None] = lambda _: None
        self._round_at = -math.inf  # when the last one was answered
        self._pending: dict[str, State] = {}
        self._packer = msgpack.Packer()

    def take(self, peer: bytes, frame: Frame, now: float) -> Message | None:
        """Deal with a plant's frame. Any other message is handed back."""
        session = self.roster.by_peer.get(peer)
        try:
            message = read_frame(frame, session.form if session else None, now)
            if isinstance(message, State):
                self._hold(self.roster.by_peer[peer], message)
            elif isinstance(message, Hello):
                self._greet(peer, message, now)
            elif message.get("type") == "state":
                self.refuse(peer, self.roster.stranger(peer), message.get("seq"))
            elif message.get("type") != "bye":
                return message
            elif session:
                self.answer()
                self._dismiss(session, "said goodbye")
        except Refusal as refusal:
            self.refuse(peer, refusal, refusal.seq)
        return None

    def _hold(self, session: Session, state: State) -> None:
        session.heard = state.arrival
        if state.seq <= session.seq:
            return
        session.seq = state.seq
        if overtaken := self._pending.get(state.plant):
            session.skipped += 1
            self._loop.skip(overtaken)
            self._tell(Skip(overtaken))
        self._pending[state.plant] = state

    def answer(self) -> None:
        """Answer the pending states: each by itself, or in lockstep once a round is full."""
        pending = self._pending
        if self._lockstep is None:
            while pending:
                self._reply([pending.pop(next(iter(pending)))])
        elif self._loop.busy and time.perf_counter() < self._round_at + self._lockstep.pause:
            return
        elif names := self._lockstep.round(pending):
            self._round_at = time.perf_counter()
            self._reply([pending.pop(name) for name in names])

    def _reply(self, states: Sequence[State]) -> None:
        commands, newest = self._loop.step(states), 0.0
        for k, command in enumerate(commands):
            state = states[k]
            session = self.roster.by_name[state.plant]
            self._send(session.peer, pack_command(self._packer, command, state.binary))
            session.state, session.command, newest = state, command, max(newest, state.arrival)
            session.answered += 1
            session.statuses.add(command.status)
            if command.fault:
                session.statuses.add(command.fault)
                session.stuck.update(command.stuck)
        self.journal.latencies.append(time.perf_counter() - newest)
        self._tell(Step(states, commands))

    def _greet(self, peer: bytes, hello: Hello, now: float) -> None:
        self.roster.check_room(peer, hello)
        self.answer()
        for session in self.roster.unlike(hello):
            self._dismiss(session, f"is simulated, and makes way for {hello.plant!r}")
        self.before_hello(hello)
        welcome = self._loop.join(hello)
        rounds = self._lockstep
        terms = {"lockstep": rounds.size, "timeout": rounds.longest_wait} if rounds else {}
        terms |= {"paused": True} if self._loop.paused else {}
        self._send(peer, pack_welcome(welcome, terms))
        self._tell(Join(hello, welcome))
        if (former := self.roster.by_peer.get(peer)) and former.hello.plant != hello.plant:
            self._dismiss(former, f"is now {hello.plant!r}")
        self._pending.pop(hello.plant, None)
        self.roster.add(Session(peer, hello, welcome, now))
        _log_join(hello, welcome)

    def announce_pause(self, paused: bool) -> None:
        """A plant that is between trials gets no command, and must still know after a restart."""
        for session in self.roster.by_name.values():
            if session.hello.paused is not None:
                self._send(session.peer, msgpack.packb({"type": "pause", "paused": paused}))

    def _dismiss(self, session: Session, reason: str) -> None:
        name = session.hello.plant
        self.journal.report(session, session.heard)
        self.roster.remove(session)
        self._pending.pop(name, None)
        if self._lockstep:
            self._lockstep.vacate(name)
        self._loop.leave(name)
        self._tell(Leave(name))
        log.info("Plant %r %s", name, reason)

    def refuse(self, peer: bytes, refusal: Refusal, seq: object = None) -> None:
        self._send(peer, pack_error(refusal, seq))
        self.journal.note_refusal(refusal, time.perf_counter())

    def review(self, now: float) -> None:
        """Do what the passing of time calls for."""
        sessions = self.roster.by_name
        if self._lockstep:
            refused, unseated = self._lockstep.review(self._pending, sessions, now)
            for name, refusal in refused.items():
                self.refuse(sessions[name].peer, refusal, self._pending.pop(name).seq)
            for name in unseated:
                self._dismiss(sessions[name], "fell silent, and lost its place in the lockstep")
            self.answer()
        for session in self.roster.long_silent(now):
            # A lockstep of slow simulators may be waiting for this one, or keeping it waiting.
            if not (self._lockstep and self._pending):
                self._dismiss(session, "was silent for a minute, and is forgotten")
        self.journal.survey(sessions, now)
