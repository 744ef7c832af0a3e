"""What the daemon publishes for monitors: a few frames a second, and only while one listens."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from controller.control.responder import Event, Join, Leave, Step
from controller.control.synchrony import present_phases
from controller.daemon.server import Server
from controller.daemon.session import Session
from controller.wire.codec import Message
from controller.wire.messages import Code, Command, Refusal, State, Status

FRAME_VERSION = 1  # apart from the wire's, since only our own monitor reads a frame
FRAME_SECONDS = 0.19  # every fourth tick of the loop
LEASE_SECONDS = 3.0  # a monitor that stops asking is sent no more
MAX_WATCHERS = 8
TRACED_OSCILLATORS = 4
TRACED_SAMPLES = 256  # a frame: every sample up to 1 kHz, and the newest stretch above that
PHASES_A_FRAME = 2000  # a larger crowd is thinned evenly

Samples = deque[tuple[State, Command]]


def _trace(session: Session, samples: Samples, oscillators: int) -> dict[str, Any]:
    """The first `oscillators` of a plant, as bins of [samples, oscillators, columns]."""
    return {
        "plant": session.hello.plant,
        "oscillators": oscillators,
        "channels": session.hello.channels,
        "inputs": session.welcome.inputs,
        "omega": session.welcome.omega,
        "t": np.array([state.t for state, _ in samples], "<f8").tobytes(),
        "x": b"".join([state.x[:oscillators].tobytes() for state, _ in samples]),
        "u": b"".join([command.u[:oscillators].tobytes() for _, command in samples]),
    }


class Telemetry:
    """A tap. `subscribe` serves the `watch` request."""

    def __init__(self) -> None:
        self._leases: dict[bytes, float] = {}  # when each watcher's ends
        self._next_frame = 0.0
        self._samples: dict[str, Samples] = {}  # of the traced plants, since the last frame
        self._faults: dict[str, str] = {}  # since the last frame too, so that a brief one shows

    def subscribe(self, peer: bytes, _: Message) -> None:
        if peer not in self._leases and len(self._leases) >= MAX_WATCHERS:
            raise Refusal(
                Code.TOO_LARGE, f"A daemon serves at most {MAX_WATCHERS} monitors. Close one."
            )
        self._leases[peer] = time.perf_counter() + LEASE_SECONDS

    def see(self, event: Event) -> None:
        if not self._leases:
            return
        if isinstance(event, Step):
            for pair in zip(event.states, event.commands, strict=True):
                state, command = pair
                if (samples := self._samples.get(state.plant)) is not None:
                    samples.append(pair)
                if command.status != Status.OK:
                    self._faults[state.plant] = command.status
        elif isinstance(event, Join | Leave):  # the name may come to mean another shape
            self._samples.pop(event.hello.plant if isinstance(event, Join) else event.plant, None)

    def tick(self, server: Server, now: float) -> None:
        if not self._leases or now < self._next_frame:
            return
        self._next_frame = now + FRAME_SECONDS
        frame = msgpack.packb(self._frame(server, now), unicode_errors="replace")
        for peer in self._leases:
            server.send(peer, frame)
        self._leases = {peer: end for peer, end in self._leases.items() if end > now}
        self._faults = {}
        if not self._leases:
            self._samples = {}

    def describe(self) -> dict[str, Any]:
        return {}

    def _frame(self, server: Server, now: float) -> Message:
        sessions = sorted(server.desk.roster.by_name.items())
        heard = [session for _, session in sessions if not session.silent(now)]
        commands = {session.hello.plant: session.command for session in heard if session.command}
        phases = present_phases(commands, server.responder)
        stride = 1 + max(sum(map(len, phases.values())) - 1, 0) // PHASES_A_FRAME
        return {
            "type": "telemetry",
            "version": FRAME_VERSION,
            "status": server.status(),
            "recent_faults": self._faults,
            "phases": {name: own[::stride].astype("<f4").tobytes() for name, own in phases.items()},
            "traces": self._take_traces(heard),
        }

    def _take_traces(self, sessions: Sequence[Session]) -> list[dict[str, Any]]:
        """One oscillator from each of the first plants, and more where there are few plants."""
        traced = sessions[:TRACED_OSCILLATORS]
        each = TRACED_OSCILLATORS // max(len(traced), 1)
        gathered = self._samples
        self._samples = {session.hello.plant: deque(maxlen=TRACED_SAMPLES) for session in traced}
        return [
            _trace(session, gathered.get(session.hello.plant, deque()), min(each, session.shape[0]))
            for session in traced
        ]
