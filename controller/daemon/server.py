"""The daemon's loop."""

import gc
import math
import signal
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import msgpack
import numpy as np
import zmq

from controller.control.config import change_from
from controller.control.events import Event, Lesson
from controller.control.settings import Change
from controller.daemon.dispatcher import Dispatcher
from controller.daemon.listener import Listener
from controller.daemon.lockstep import Lockstep
from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.system import STOP_SIGNALS, keep_freed_memory, yield_processor
from controller.wire.codec import Message
from controller.wire.messages import Code, Hello, Refusal

if TYPE_CHECKING:
    from controller.control.loop import Responder

REMEMBERED_CHANGES = 256  # one that is sent again after a hang-up comes within seconds
TICK_SECONDS = 0.05  # how often timeouts and signals are looked at
NO_WAIT_SECONDS = 5e-5  # a message that comes this soon after the last reply was already queued
LOOK_AHEAD_SECONDS = 0.001  # after finding no backlog, the loop does not look again for this long
CATCH_UP_SECONDS = 0.002  # for so long a backlog is read before its newest states are answered
POLL_SECONDS = 2e-4  # before a sleep
MAX_SKIPPED = 255  # of those polls, once they find nothing

# pyzmq's enums and its Python wrapper round `send` cost microseconds each time.
_MORE = int(zmq.SNDMORE)
_send: Callable[..., Any] = zmq.backend.Socket.send


class Tap(Protocol):
    """Runs on the loop's thread after the reply has left, so it must be quick and never block."""

    def see(self, event: Event) -> None:
        """Nothing in `event` changes afterwards, so it may be kept."""

    def tick(self, server: "Server", now: float) -> None:
        """Called every TICK_SECONDS. `now` is on the clock of State.arrival."""

    def describe(self) -> dict[str, Any]:
        """What it adds to `status`."""


class Waiting:
    """Sleeping leaves the caches cold, which triples what a small step costs.

    So while states follow closely on their replies, as a simulator's do, the loop polls briefly
    before it sleeps. Polls that find nothing make it try ever more rarely. With `busy` it never
    sleeps.
    """

    def __init__(self, readable: Callable[[], bool], busy: bool):
        self._readable, self._busy = readable, busy
        self._skipped = self._to_skip = 0

    def before_receiving(self, last_wait: float) -> bool:
        """Whether to go on to the socket's own wait. `last_wait` is in seconds."""
        if self._busy:
            if not (ready := self._readable()):
                yield_processor()
            return ready
        if last_wait < POLL_SECONDS:
            self._skipped += 1
            if self._skipped > self._to_skip:
                self._skipped = 0
                self._to_skip = 0 if self._poll() else min(2 * self._to_skip + 1, MAX_SKIPPED)
        return True

    def _poll(self) -> bool:
        end = time.perf_counter() + POLL_SECONDS
        while not self._readable():
            if time.perf_counter() > end:
                return False
            yield_processor()  # ZeroMQ's thread, which brings the state, may want this core
        return True


class Server:
    """Serves `loop` on a bound listener, until `stop` or a signal.

    `requests` maps further message types to `handler(peer, message)`, which may raise Refusal.
    """

    def __init__(
        self,
        listener: Listener,
        loop: "Responder",
        *,
        lockstep: Lockstep | None = None,
        taps: Sequence[Tap] = (),
        busy_poll: bool = False,
    ):
        self.listener, self.loop, self.taps = listener, loop, list(taps)
        self.requests: dict[str, Callable[[bytes, Message], None]] = {"status": self._report}
        self._dispatcher = Dispatcher(loop, lockstep, self.send, self._tell)
        self.stored_lesson: Callable[[Hello], Lesson | None] = lambda _: None
        self._dispatcher.before_hello = lambda hello: self.teach(self.stored_lesson(hello))
        self.roster, self._journal = self._dispatcher.roster, self._dispatcher.journal
        self._lockstep, self._waiting = lockstep, Waiting(self._readable, busy_poll)
        self._socket = listener.socket
        self._socket.rcvtimeo = round(1000 * TICK_SECONDS)
        self._polled = [(self._socket, int(zmq.POLLIN))]
        self._stopping = False
        self._ids: deque[str | int] = deque(maxlen=REMEMBERED_CHANGES)

    def run(self, on_ready: Callable[[], None] = lambda: None) -> None:
        """`on_ready` is called once a signal would end the loop cleanly."""
        former = [signal.signal(number, lambda *_: self.stop()) for number in STOP_SIGNALS]
        keep_freed_memory()
        gc.collect()
        gc.freeze()  # what exists by now is never scanned again, so no collection takes long
        try:
            on_ready()
            with np.errstate(all="ignore"):  # a warning could block, and a status says more
                self._serve()
            for session in self.roster.by_name.values():
                self._journal.report(session, session.heard)
        finally:
            for number, handler in zip(STOP_SIGNALS, former, strict=True):
                signal.signal(number, handler)

    def stop(self) -> None:
        self._stopping = True

    def _serve(self) -> None:
        next_tick = next_look = now = 0.0
        waited = math.inf
        while not self._stopping:
            waited = self._receive() - now if self._waiting.before_receiving(waited) else math.inf
            # Looking for a newer state takes time, so the loop does it only if it may be behind.
            if waited < NO_WAIT_SECONDS and now > next_look:
                next_look = now if self._catch_up() else now + LOOK_AHEAD_SECONDS
            self._dispatcher.answer()
            self.loop.settle()
            if (now := time.perf_counter()) >= next_tick:
                next_tick = now + TICK_SECONDS
                if self.listener.review():
                    self._change(Change(crowded=self.listener.crowded))
                self._dispatcher.review(now)
                for tap in self.taps:
                    tap.tick(self, now)

    def _readable(self) -> bool:
        return bool(zmq.zmq_poll(self._polled, 0))

    def _catch_up(self) -> bool:
        """Read the backlog, and return whether there was one."""
        if not self._readable():
            return False
        deadline = time.perf_counter() + CATCH_UP_SECONDS
        while self._receive() < deadline and self._readable():
            pass
        return True

    def _receive(self) -> float:
        """Wait up to a tick for a message, and deal with it. Returns when it came."""
        try:
            peer = self._socket.recv()
        except zmq.Again:
            return math.inf
        now = time.perf_counter()
        frame = self._socket.recv(copy=False)
        try:
            if frame.more:
                self._socket.recv_multipart(copy=False)
                raise Refusal(Code.BAD_MESSAGE, "A message must be one frame, from a DEALER.")
            if (message := self._dispatcher.take(peer, frame, now)) is not None:
                self._serve_request(peer, message, frame)
        except Refusal as refusal:
            self._dispatcher.refuse(peer, refusal)
        return now

    def _serve_request(self, peer: bytes, message: Message, frame: zmq.Frame) -> None:
        kind = message.get("type")
        if kind == "set":
            if not self.listener.is_operator(frame):
                raise Refusal(
                    Code.FORBIDDEN,
                    "Only an operator may change settings: one with the operator key or, "
                    "where no keys are in use, one on the daemon's machine.",
                )
            self._set(message)
            self._report(peer, message)
        elif type(kind) is str and kind in self.requests:
            self.requests[kind](peer, message)
        else:
            raise Refusal(Code.BAD_MESSAGE, "'type' must be a string: hello, state or bye.")

    def _set(self, message: Message) -> None:
        """A pause always wins: it holds even where what came with it is refused."""
        try:
            change, name = change_from(message), message.get("id")
            again = name in self._ids
            self._change(replace(change, shift=None, relearn=None) if again else change)
            if isinstance(name, str | int):
                self._ids.append(name)
        except PhasesyncError as error:
            if pauses := bool(message.get("paused")):
                self._change(Change(paused=True))
            cause = "Paused, but nothing else changed. " * pauses + str(error)
            raise Refusal(getattr(error, "code", Code.BAD_MESSAGE), cause) from None

    def _change(self, change: Change) -> None:
        self.loop.check(change)
        self.loop.adjust(change)
        self._tell(change)
        if change.paused is not None:
            self._dispatcher.announce_pause(change.paused)
            log.info("Paused" if change.paused else "Resumed")
        if change.gain is not None:
            log.info("The gain is now %g", change.gain)
        if change.clock_frequency:
            log.info("The clock's frequency is now %g", change.clock_frequency)
        if change.shift is not None:
            log.info("The clock has moved ahead by %g rad", change.shift)
        if change.target:
            log.info("The target is now %s", change.target)
        if change.relearn:
            log.info("Plant %r is to be learned again", change.relearn)

    def teach(self, lesson: Lesson | None) -> None:
        if lesson:
            self.loop.learn(lesson)
            self._tell(lesson)

    def _report(self, peer: bytes, _: Message) -> None:
        self.send(
            peer, msgpack.packb({"type": "status", **self.status()}, unicode_errors="replace")
        )

    def status(self) -> dict[str, Any]:
        return {
            **{key: value for tap in self.taps for key, value in tap.describe().items()},
            "endpoint": self.listener.endpoint,
            "lockstep": self._lockstep.size if self._lockstep else 0,
            **self._journal.status(self.roster.by_name, self.loop, time.perf_counter()),
        }

    def send(self, peer: bytes, frame: bytes) -> None:
        """Never blocks: a ROUTER drops what a peer has no room for."""
        _send(self._socket, peer, _MORE)
        _send(self._socket, frame, 0, len(frame) < zmq.COPY_THRESHOLD)

    def _tell(self, event: Event) -> None:
        for tap in self.taps:
            tap.see(event)
