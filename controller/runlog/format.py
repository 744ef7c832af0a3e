"""The run log's layout. docs/log-format.md describes it for other readers."""

import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import msgpack

from controller.control.config import change_from
from controller.control.events import Event, Join, Leave, Lesson, Skip, Step
from controller.control.read.ticks import TickClock, advance
from controller.model.folder import files_of
from controller.model.manifest import Manifest
from controller.model.runtime import Model, model_from
from controller.wire.codec import read_hello, read_pulse_terms, read_state
from controller.wire.messages import ANY_VALUES, VERSION, Command, Hello, Pulse, State, Welcome
from controller.wire.numbers import read_array

FORMAT = "phasesync-run"
FORMAT_VERSION = 3
CONTROL_VERSION = 3  # rises with each release whose step answers the same states otherwise
HEAD = msgpack.packb({"format": FORMAT, "format_version": FORMAT_VERSION})
MAX_BLOCK_BYTES = 256 * 2**20
# What goes before a block's entries: a list of two, the CRC-32, and the length of a bin.
FRAME = re.compile(rb"\x92([\0-\x7f]|\xcc.|\xcd..|\xce....)(\xc4.|\xc5..|\xc6....)", re.DOTALL)
FRAME_BYTES = 11
# The parts of model.json that no command depends on. The graphs have their own checksum.
_DESCRIPTIVE = ("units", "sensitivity_band", "training", "quality", "warnings", "checksums")
_STATE_KEYS = ("x", "samples", "applied", "ahead", "onsets", "net")

Entry = Sequence[Any]  # its kind, the daemon's clock in seconds, then what that kind holds


class RecordedModel(NamedTuple):
    folder: str  # absolute, at the time
    checksum: str  # of the graphs
    manifest: Mapping[str, Any]  # from `decisive_parts`


def decisive_parts(manifest: Manifest) -> dict[str, Any]:
    return {key: value for key, value in asdict(manifest).items() if key not in _DESCRIPTIVE}


def frame(entries: bytes) -> bytes:
    return b"\x92" + msgpack.packb(zlib.crc32(entries)) + b"\xc6" + len(entries).to_bytes(4, "big")


class EntryWriter:
    """Turns events into entries."""

    def __init__(self) -> None:
        self.joins: dict[str, dict[str, Any]] = {}  # each plant's last
        self._carried: set[str] = set()  # the checksums of the learned models that are in the log

    def entry_of(self, event: Event, clock: float) -> Entry:
        if isinstance(event, Step):
            states, commands = map(self._state, event.states), map(self._command, event.commands)
            return "step", clock, [*states], [*commands]
        if isinstance(event, Skip):
            return "skip", clock, self._state(event.state)
        if isinstance(event, Join):
            return "join", clock, self._join(*event)
        if isinstance(event, Leave):
            return "leave", clock, event.plant
        if isinstance(event, Lesson):
            return "lesson", clock, self._lesson(event)
        return "change", clock, event.entries()

    def _lesson(self, lesson: Lesson) -> dict[str, Any]:
        entry = lesson._asdict()
        if model := entry.pop("model"):
            entry |= {"model": model.name, "checksum": model.checksum}
            if model.checksum not in self._carried:
                self._carried.add(model.checksum)
                entry["files"] = files_of(model.manifest, model.graphs)
        return entry

    def _join(self, hello: Hello, welcome: Welcome) -> dict[str, Any]:
        kept = hello.actuator != ANY_VALUES
        terms = {"granted": welcome.horizon, "horizon": hello.horizon, "kept_actuator": kept}
        self.joins[hello.plant] = vars(hello) | welcome.entries() | terms
        return self.joins[hello.plant]

    def _state(self, state: State) -> Sequence[Any]:
        head, x = (state.plant, state.seq, state.t, state.arrival), state.samples
        reports = state.ahead or state.onsets is not None or state.net is not None
        if state.block is None and state.applied is None and not reports:
            return *head, x.tobytes()
        fields = (
            *head,
            x.tobytes(),
            len(x),
            None if state.applied is None else state.applied.tobytes(),
        )
        net = () if state.net is None else (state.net.tobytes(),)
        return (*fields, state.ahead, state.onsets, *net) if reports else fields

    def _command(self, command: Command) -> Sequence[Any]:
        u, phase = command.u.tobytes(), command.phase.tobytes()
        fields = u, phase, command.valid_for, command.status, command.faults
        if command.pulses:
            return *fields, None if command.plan is None else command.plan.tobytes(), command.pulses
        return fields if command.plan is None else (*fields, command.plan.tobytes())


class EntryReader:
    """Turns entries back into events, in order, since an array's shape is in its plant's join."""

    def __init__(self) -> None:
        self.plants: dict[str, Join] = {}
        self._clocks: dict[str, TickClock] = {}
        self._models: dict[str, Model] = {}  # by checksum

    def event_of(self, kind: str, content: Sequence[Any]) -> Event:
        """Raises LookupError, TypeError, ValueError or PhasesyncError for a malformed entry."""
        match kind, *content:
            case "step", [_, *_] as sent, answers:
                states = [self._state(*fields) for fields in sent]
                pairs = zip(states, answers, strict=True)
                return Step(states, [self._command(state, *answer) for state, answer in pairs])
            case "skip", fields:
                return Skip(self._state(*fields))
            case "join", {"inputs": [str(), *_] as inputs, "omega": float(omega)}:
                terms = content[0]
                hello = read_hello(terms | {"version": VERSION})
                # The stored hello has the limits that were in force, so a replay keeps them.
                granted, pulses = int(terms.get("granted", 0)), terms.get("pulses")
                agreed = hello.limits, read_pulse_terms(pulses), hello.actuator
                welcome = Welcome(inputs, omega, granted, *agreed)
                if not terms.get("kept_actuator"):
                    hello = replace(hello, actuator=ANY_VALUES)
                self.plants[hello.plant] = Join(hello, welcome)
                self._clocks[hello.plant] = TickClock(hello.dt)
                return self.plants[hello.plant]
            case "leave", plant:
                return Leave(self.plants.pop(plant).hello.plant)
            case "change", {"paused": _, "gain": _}:
                return replace(change_from(content[0]), crowded=content[0].get("crowded"))
            case "lesson", {"plant": str(plant), "cause": cause, "stored": bool(stored)}:
                return Lesson(plant, self._model(content[0]), cause and str(cause), stored)
        raise ValueError("unknown entry")

    def _model(self, lesson: Mapping[str, Any]) -> Model | None:
        if "files" in lesson:
            self._models[lesson["checksum"]] = model_from(lesson["files"], str(lesson["model"]))
        return self._models[lesson["checksum"]] if "model" in lesson else None

    def _state(self, plant: str, seq: int, t: float, arrival: float, *arrays: Any) -> State:
        hello, welcome = self.plants[plant]
        message = dict(zip(_STATE_KEYS, arrays, strict=False), seq=seq, t=t)
        shape, clock = (hello.oscillators, len(hello.channels)), self._clocks[plant]
        state = read_state(message, plant, shape, float(arrival), len(welcome.inputs))
        advance(clock, state.t, len(state.samples))
        state.time = clock.time
        return state

    def _command(self, state: State, u: bytes, phase: bytes, *terms: Any) -> Command:
        valid_for, status, faults, *more = terms
        welcome = self.plants[state.plant].welcome
        shape = len(state.x), len(welcome.inputs)
        arrays = read_array(u, shape), read_array(phase, shape[:1])
        at_fault = [range(shape[0]).index(index) for index in faults]
        rows = read_array(more[0], (welcome.horizon, *shape)) if welcome.horizon else None
        command = Command(state.seq, *arrays, float(valid_for), str(status), at_fault, rows)
        if len(more) > 1:
            command.pulses = [_pulse(shape[0], *fields) for fields in more[1]]
        return command


def _pulse(oscillators: int, oscillator: int, row: int, number: int, *rest: Any) -> Pulse:
    t, phase, uncertainty, sham, withdrawn = rest
    place = range(oscillators).index(oscillator), int(row), int(number)
    return Pulse(*place, float(t), float(phase), float(uncertainty), bool(sham), bool(withdrawn))
