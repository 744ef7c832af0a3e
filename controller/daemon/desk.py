"""The daemon's side of the protocol: frames in, frames out."""

import time
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import msgpack

from controller.control.responder import Event, Join, Leave, Responder, Skip, Step
from controller.daemon.journal import Journal
from controller.daemon.lockstep import Lockstep
from controller.daemon.log import log
from controller.daemon.roster import Roster
from controller.daemon.session import Session
from controller.wire.codec import Message, pack_command, pack_error, read_hello, read_state, unpack
from controller.wire.messages import MAX_ENVELOPE_BYTES, VERSION, Code, Refusal, State

_ARRIVAL = attrgetter("arrival")


class Desk:
    """Keeps each plant's newest state until `answer`. `tell` hears of each event afterwards."""

    def __init__(
        self,
        responder: Responder,
        lockstep: Lockstep | None,
        send: Callable[[bytes, bytes], None],
        tell: Callable[[Event], None],
    ):
        self.roster = Roster()
        self.journal = Journal(time.perf_counter())
        self._responder, self._lockstep = responder, lockstep
        self._send, self._tell = send, tell
        self._pending: dict[str, State] = {}
        self._packer = msgpack.Packer()

    def take(self, peer: bytes, frame: bytes, now: float) -> Message | None:
        """Deal with a plant's frame. Any other message is handed back."""
        session, message = self.roster.by_peer.get(peer), {}
        try:
            if len(frame) > (session.largest_frame if session else MAX_ENVELOPE_BYTES):
                raise _too_large(session) if session else self.roster.stranger(peer)
            message = unpack(frame)
            kind = message.get("type")
            if kind == "state":
                if session is None:
                    raise self.roster.stranger(peer)
                self._hold(session, message, now)
            elif kind == "hello":
                self._greet(peer, message, now)
            elif kind != "bye":
                return message
            elif session:
                self.answer()
                self._dismiss(session, "said goodbye")
        except Refusal as refusal:
            self.refuse(peer, refusal, message.get("seq"))
        return None

    def _hold(self, session: Session, message: Message, now: float) -> None:
        state = read_state(message, session.hello.plant, session.shape, now)
        session.heard = now
        if state.seq <= session.seq:
            return
        session.seq, session.binary = state.seq, type(message["x"]) is bytes
        if overtaken := self._pending.get(state.plant):
            session.skipped += 1
            self._responder.skip(overtaken)
            self._tell(Skip(overtaken))
        self._pending[state.plant] = state

    def answer(self) -> None:
        """Answer the pending states: each by itself, or in lockstep once a round is full."""
        pending = self._pending
        if self._lockstep is None:
            while pending:
                self._reply([pending.pop(next(iter(pending)))])
        elif names := self._lockstep.round(pending):
            self._reply([pending.pop(name) for name in names])

    def _reply(self, states: Sequence[State]) -> None:
        commands = self._responder.step(states)
        for k, command in enumerate(commands):
            state = states[k]
            session = self.roster.by_name[state.plant]
            self._send(session.peer, pack_command(self._packer, command, session.binary))
            session.state, session.command = state, command
            session.answered += 1
            session.statuses.add(command.status)
        self.journal.latencies.append(time.perf_counter() - max(map(_ARRIVAL, states)))
        self._tell(Step(states, commands))

    def _greet(self, peer: bytes, message: Message, now: float) -> None:
        hello = read_hello(message)
        self.roster.check_room(peer, hello)
        self.answer()
        welcome = self._responder.join(hello)
        reply = {"type": "welcome", "version": VERSION, **vars(welcome)}
        if self._lockstep:
            reply |= {"lockstep": self._lockstep.size, "timeout": self._lockstep.longest_wait}
        self._send(peer, self._packer.pack(reply))
        self._tell(Join(hello, welcome))
        if (former := self.roster.by_peer.get(peer)) and former.hello.plant != hello.plant:
            self._dismiss(former, f"is now {hello.plant!r}")
        self._pending.pop(hello.plant, None)
        self.roster.add(Session(peer, hello, welcome, now))
        log.info("Plant %r joined, with %d oscillator(s)", hello.plant, hello.oscillators)

    def _dismiss(self, session: Session, reason: str) -> None:
        name = session.hello.plant
        self.roster.remove(session)
        self._pending.pop(name, None)
        if self._lockstep:
            self._lockstep.vacate(name)
        self._responder.leave(name)
        self._tell(Leave(name))
        log.info("Plant %r %s", name, reason)

    def refuse(self, peer: bytes, refusal: Refusal, seq: Any = None) -> None:
        self._send(peer, pack_error(refusal, seq))
        self.journal.note_refusal(refusal, time.perf_counter())

    def review(self, now: float) -> None:
        """Do what the passing of time calls for."""
        sessions = self.roster.by_name
        if self._lockstep:
            verdict = self._lockstep.review(self._pending, sessions, now)
            for name, refusal in verdict.refused.items():
                self.refuse(sessions[name].peer, refusal, self._pending.pop(name).seq)
            for name in verdict.unseated:
                self._dismiss(sessions[name], "fell silent, and lost its place in the lockstep")
            self.answer()
        for session in self.roster.long_silent(now):
            # A lockstep of slow simulators may be waiting for this one, or keeping it waiting.
            if not (self._lockstep and self._pending):
                self._dismiss(session, "was silent for a minute, and is forgotten")
        self.journal.survey(sessions, now)


def _too_large(session: Session) -> Refusal:
    return Refusal(
        Code.TOO_LARGE,
        f"A message of this plant may have at most {session.largest_frame:,} bytes. "
        "Send x in the shape given in hello, and as a bin if it is large.",
    )
