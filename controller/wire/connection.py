"""A peer's line to the daemon, for plants and operators alike."""

import math
import time
import weakref
from contextlib import suppress
from pathlib import Path

import msgpack
import zmq
from zmq.utils.monitor import recv_monitor_message

from controller.errors import PhasesyncError
from controller.system import compiled_within
from controller.wire.codec import Message, unpack
from controller.wire.endpoints import checked_endpoint, is_local
from controller.wire.keys import DAEMON, PUBLIC, read_public_key, use_key_pair
from controller.wire.messages import Refusal

QUEUED_MESSAGES = 256  # bounds what piles up for a stalled daemon
MAX_REPLY_BYTES = 64 * 2**20
RETRY_SECONDS = 0.05
RECONNECT_SECONDS = 0.2
COMPILE_SECONDS = 10.0  # longer than one function takes to compile on a busy machine
FAREWELL_MILLISECONDS = 100  # lets a last message out, and never hangs an exit
_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_EVENTS = _HANDSHAKE_FAILURES | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
HUNG_UP: Message = {"type": "hung_up"}  # what `receive` gives when the daemon's end has closed


class NoDaemon(PhasesyncError):
    """Nothing answered, and nothing refused."""


def _close(context: zmq.Context, socket: zmq.Socket, events: zmq.Socket) -> None:
    socket.disable_monitor()
    events.close()
    context.destroy()


class Connection:
    """A DEALER socket. `key` is a secret key file, with the daemon's public key beside it."""

    def __init__(self, endpoint: str, key: str | Path | None = None):
        self.endpoint = endpoint
        self._key, self._packer = key, msgpack.Packer()
        # ZeroMQ's `immediate` would do this job, but it drops a dead daemon's last messages.
        self._connected = self._handshake_failed = False
        self._reconnect_at = math.inf
        self._context = zmq.Context()
        self._context.setsockopt(zmq.LINGER, FAREWELL_MILLISECONDS)
        self._socket = self._context.socket(zmq.DEALER)
        self._events = self._socket.get_monitor_socket(_EVENTS)
        # Left to the collector, a context may go before its sockets, and wait for them for ever.
        self.close = weakref.finalize(self, _close, self._context, self._socket, self._events)
        self.close.atexit = False  # another thread may still be using it
        self._polled = [(self._socket, int(zmq.POLLIN)), (self._events, int(zmq.POLLIN))]
        try:
            self._connect()
        except PhasesyncError:
            self.close()
            raise

    def _connect(self) -> None:
        socket = self._socket
        socket.sndhwm = QUEUED_MESSAGES
        socket.maxmsgsize = MAX_REPLY_BYTES
        socket.ipv6 = "[" in self.endpoint
        if self._key:
            use_key_pair(socket, Path(self._key))
            socket.curve_serverkey = read_public_key(Path(self._key).with_name(DAEMON + PUBLIC))
        try:
            socket.connect(checked_endpoint(self.endpoint))
        except zmq.ZMQError as error:
            raise PhasesyncError(
                f"Cannot connect to {self.endpoint}: {error.strerror}. "
                "Give the endpoint that the daemon printed."
            ) from error

    def send(self, message: Message) -> bool:
        """Whether the message left. Never blocks, and queues nothing for an absent daemon."""
        if time.perf_counter() > self._reconnect_at:
            self._reconnect()
        if not self._connected:
            return False
        try:
            self._socket.send(self._packer.pack(message), zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return False
        return True

    def receive(self, seconds: float) -> Message | None:
        """The next message, HUNG_UP, or None if nothing that can be read comes in that time."""
        deadline = time.perf_counter() + seconds
        while True:
            # ZeroMQ waits in whole milliseconds, so the last fraction is spent polling.
            ready = zmq.zmq_poll(self._polled, math.floor(1000 * min(max(seconds, 0), 1)))
            if ready and ready[0][0] is self._socket:
                with suppress(Refusal):
                    return unpack(self._socket.recv_multipart(copy=False)[0])
            elif ready and self._hung_up():
                return HUNG_UP
            if (seconds := deadline - time.perf_counter()) <= 0 and not ready:
                return None
            if not ready:
                time.sleep(0)

    def ask(self, request: Message, timeout: float) -> Message:
        """Send a request once the daemon is there, and return its answer. Raises its error.

        A caller with patience also waits for a daemon on this machine that is still compiling.
        """
        deadline, sent = time.perf_counter() + timeout, False
        patient = timeout >= COMPILE_SECONDS and is_local(checked_endpoint(self.endpoint))
        while time.perf_counter() < deadline or (patient and compiled_within(COMPILE_SECONDS)):
            sent = sent or self.send(request)
            answer = self.receive(RETRY_SECONDS if sent else RETRY_SECONDS / 10)
            if answer is HUNG_UP:
                sent = False
            elif answer is not None:
                if answer.get("type") == "error":
                    raise self.refusal(answer)
                return answer
        raise self._no_answer(timeout)

    def refusal(self, error: Message) -> PhasesyncError:
        return PhasesyncError(
            f"The daemon at {self.endpoint} says: {error.get('message')} ({error.get('code')})"
        )

    def _hung_up(self) -> bool:
        """Read one of the socket's events. Returns whether it has lost what was sent."""
        event = recv_monitor_message(self._events)["event"]
        self._connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if self._connected:
            self._handshake_failed, self._reconnect_at = False, math.inf
            return False
        if event & _HANDSHAKE_FAILURES:
            self._handshake_failed = True
            self._reconnect_at = min(self._reconnect_at, time.perf_counter() + RECONNECT_SECONDS)
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise PhasesyncError(
                f"The daemon at {self.endpoint} says: key refused. Put the {PUBLIC} file of "
                f"{self._key} in its --keys folder, and restart it."
            )
        return True

    def _reconnect(self) -> None:
        """ZeroMQ itself tries again after a lost connection, but not after a failed handshake."""
        self._reconnect_at, endpoint = math.inf, checked_endpoint(self.endpoint)
        with suppress(zmq.ZMQError):
            self._socket.disconnect(endpoint)
        self._socket.connect(endpoint)

    def _no_answer(self, timeout: float) -> PhasesyncError:
        if not self._handshake_failed:
            return NoDaemon(
                f"No daemon answered at {self.endpoint} within {timeout:g} s. "
                "Start one with `phasesync serve`, or check the endpoint."
            )
        advice = (
            f"key refused. Check that it runs with --keys, and that {DAEMON}{PUBLIC} beside "
            f"{self._key} is its key."
            if self._key
            else "it wants a key, or it is not a phasesync daemon. Give your secret key file."
        )
        return PhasesyncError(f"The handshake with {self.endpoint} failed: {advice}")
