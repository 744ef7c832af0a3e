"""What the daemon publishes for monitors: a few frames a second, and only while one listens."""

import time
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import msgpack

from controller.control.events import Event, Join, Leave, Skip, Step
from controller.control.law.synchrony import present_phases
from controller.daemon.roster import Session
from controller.daemon.server import Server
from controller.runlog.trials import held_before
from controller.wire.codec import Message
from controller.wire.messages import Code, Command, Pulse, Refusal, State

if TYPE_CHECKING:
    from controller.control.loop import Responder

FRAME_VERSION = 4  # apart from the wire's, since only our own monitor reads a frame
FRAME_SECONDS = 0.19  # every fourth tick of the loop
LEASE_SECONDS = 3.0  # a monitor that stops asking is sent no more
MAX_WATCHERS = 8
TRACED_OSCILLATORS = 4
# A frame has every sample up to 1.2 kHz, or in blocks up to 40 kHz, and above that the newest.
TRACED_STATES, TRACED_SAMPLES = 256, 8192
PULSED_STATES = 2048  # a pulse's phase by hindsight takes every sample about it
PHASES_A_FRAME = 2000  # a larger crowd is thinned evenly


class _Trace:
    """The first `oscillators` of a plant's newest states, and what they held."""

    def __init__(self, session: Session, oscillators: int, pulsed: dict[str, Any] | None):
        self._session, self._oscillators, self._pulsed = session, oscillators, pulsed
        self._pulses: dict[tuple[int, int], Pulse] = {}
        # Each with the state and command that were last answered before it.
        self._states: deque[tuple[State, State, Command]] = deque(
            maxlen=PULSED_STATES if pulsed else TRACED_STATES
        )
        self._answered = session.state, session.command

    def add(self, state: State, command: Command | None) -> None:
        before, in_force = self._answered
        if before and in_force:
            self._states.append((state, before, in_force))
        if command:
            self._answered = state, command
            for pulse in command.pulses:
                if pulse.oscillator < self._oscillators:
                    self._pulses[pulse.oscillator, pulse.number] = pulse

    def piece(self, loop: "Responder") -> dict[str, Any]:
        """`t` and `samples` are for each state. `x` and `u` are [samples, oscillators, columns]."""
        hello, welcome, count = self._session.hello, self._session.welcome, self._oscillators
        states, room = [], TRACED_SAMPLES
        for each in reversed(self._states):
            if (room := room - (1 if each[0].block is None else len(each[0].block))) < 0:
                break
            states.append(each)
        states.reverse()
        blocks = [state.samples[:, :count] for state, *_ in states]
        return {
            "plant": hello.plant,
            "oscillators": count,
            "channels": hello.channels,
            "inputs": welcome.inputs,
            "period": loop.period(hello.plant),
            "origin": loop.clock_origin(hello.plant),
            "dt": hello.dt,
            "block": hello.block,
            **(
                {"rhythm": self._pulsed, "pulses": [*self._pulses.values()]} if self._pulsed else {}
            ),
            "t": [state.time for state, *_ in states],
            "samples": [*map(len, blocks)],
            "x": b"".join([block.tobytes() for block in blocks]),
            "u": b"".join(
                [
                    held_before(state, command, round((state.time - before.time) / hello.dt), count)
                    for state, before, command in states
                ]
            ),
        }


class Telemetry:
    """A tap. `subscribe` serves the `watch` request."""

    def __init__(self) -> None:
        self._leases: dict[bytes, float] = {}  # when each watcher's ends
        self._next_frame = 0.0
        self._traces: dict[str, _Trace] = {}  # of the traced plants, since the last frame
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
            for state, command in zip(event.states, event.commands, strict=True):
                if trace := self._traces.get(state.plant):
                    trace.add(state, command)
                if command.fault:
                    self._faults[state.plant] = command.fault
        elif isinstance(event, Skip) and (trace := self._traces.get(event.state.plant)):
            trace.add(event.state, None)
        elif isinstance(event, Join | Leave):  # the name may come to mean another shape
            self._traces.pop(event.hello.plant if isinstance(event, Join) else event.plant, None)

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
            self._traces = {}

    def describe(self) -> dict[str, Any]:
        return {}

    def _frame(self, server: Server, now: float) -> Message:
        sessions = [session for _, session in sorted(server.roster.by_name.items())]
        heard = [session for session in sessions if not session.silent(now)]
        # One that stalls keeps its place on the page, unless another needs it.
        traced = sorted(sessions, key=lambda session: session.silent(now))[:TRACED_OSCILLATORS]
        names = [session.hello.plant for session in traced]
        commands = {session.hello.plant: session.command for session in heard if session.command}
        phases = present_phases(commands, server.loop)
        stride = 1 + max(sum(map(len, phases.values())) - 1, 0) // PHASES_A_FRAME
        return {
            "type": "telemetry",
            "version": FRAME_VERSION,
            "status": server.status(),
            "start_at": server.loop.settings.start_at,
            "recent_faults": self._faults,
            "phases": {name: own[::stride].astype("<f4").tobytes() for name, own in phases.items()},
            "traces": self._take_traces(traced, server.loop),
            "curves": {name: curve for name in names if (curve := server.loop.curve(name))},
        }

    def _take_traces(self, traced: Sequence[Session], loop: "Responder") -> list[dict[str, Any]]:
        """One oscillator from each of the first plants, and more where there are few plants."""
        each = TRACED_OSCILLATORS // max(len(traced), 1)
        gathered = self._traces
        self._traces = {
            session.hello.plant: _Trace(
                session,
                min(each, session.hello.oscillators),
                loop.pulsed_rhythm(session.hello.plant),
            )
            for session in traced
        }
        return [gathered.get(name, fresh).piece(loop) for name, fresh in self._traces.items()]
