"""The run log's layout. docs/replay.md describes it for other readers."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

from controller.control.responder import Event, Join, Leave, Skip, Step
from controller.control.settings import Change
from controller.wire.codec import read_hello, read_state
from controller.wire.messages import VERSION, Command, State, Welcome
from controller.wire.numbers import read_array

FORMAT = "phasesync-run"
FORMAT_VERSION = 1
HEAD = msgpack.packb({"format": FORMAT, "format_version": FORMAT_VERSION})

Entry = Sequence[Any]  # its kind, the daemon's clock in seconds, then what that kind holds


class RecordedModel(NamedTuple):
    folder: str  # absolute, at the time
    checksum: str


def block_start(entries: bytes) -> bytes:
    """What goes before packed `entries` to make the msgpack list [CRC-32, bin]."""
    return b"\x92" + msgpack.packb(zlib.crc32(entries)) + b"\xc6" + len(entries).to_bytes(4, "big")


def _state_fields(state: State) -> Sequence[Any]:
    return state.plant, state.seq, state.t, state.arrival, state.x.tobytes()


def _command_fields(command: Command) -> Sequence[Any]:
    u, phase = command.u.tobytes(), command.phase.tobytes()
    return u, phase, command.valid_for, command.status, command.faults


def entry_of(event: Event, clock: float) -> Entry:
    if isinstance(event, Step):
        states, commands = map(_state_fields, event.states), map(_command_fields, event.commands)
        return "step", clock, [*states], [*commands]
    if isinstance(event, Skip):
        return "skip", clock, _state_fields(event.state)
    if isinstance(event, Join):
        return "join", clock, {**vars(event.hello), **vars(event.welcome)}
    if isinstance(event, Leave):
        return "leave", clock, event.plant
    return "change", clock, vars(event)


class EntryReader:
    """Turns entries back into events, in order, since an array's shape is in its plant's join."""

    def __init__(self) -> None:
        self._plants: dict[str, Join] = {}

    def event_of(self, kind: str, content: Sequence[Any]) -> Event:
        """Raises LookupError, TypeError, ValueError or Refusal for a malformed entry."""
        match kind, *content:
            case "step", [_, *_] as sent, answers:
                states = [self._state(*fields) for fields in sent]
                pairs = zip(states, answers, strict=True)
                return Step(states, [self._command(state, *answer) for state, answer in pairs])
            case "skip", fields:
                return Skip(self._state(*fields))
            case "join", {"inputs": [str(), *_] as inputs, "omega": float(omega)}:
                join = Join(read_hello(content[0] | {"version": VERSION}), Welcome(inputs, omega))
                self._plants[join.hello.plant] = join
                return join
            case "leave", plant:
                return Leave(self._plants.pop(plant).hello.plant)
            case "change", {"paused": bool() | None as paused, "gain": float() | None as gain}:
                return Change(paused, gain)
        raise ValueError("unknown entry")

    def _state(self, plant: str, seq: int, t: float, arrival: float, x: bytes) -> State:
        hello = self._plants[plant].hello
        shape = hello.oscillators, len(hello.channels)
        return read_state({"seq": seq, "t": t, "x": x}, plant, shape, float(arrival))

    def _command(
        self, state: State, u: bytes, phase: bytes, valid_for: float, status: str, faults: list[int]
    ) -> Command:
        shape = len(state.x), len(self._plants[state.plant].welcome.inputs)
        arrays = read_array(u, shape), read_array(phase, shape[:1])
        at_fault = [range(shape[0]).index(index) for index in faults]
        return Command(state.seq, *arrays, float(valid_for), str(status), at_fault)
