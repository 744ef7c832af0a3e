"""Frames to messages and back. Nothing that comes off the wire is trusted."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import numpy as np

from controller.arrays import Array
from controller.wire.messages import (
    ANY_VALUES,
    ELECTRODES,
    LIMITS,
    MAX_ARRAY_BYTES,
    MAX_BLOCK,
    MAX_CHANNELS,
    MAX_ENVELOPE_BYTES,
    MAX_HORIZON,
    MAX_MESSAGE_BYTES,
    MAX_NAME_LENGTH,
    MAX_ONSETS,
    MAX_OSCILLATORS,
    MAX_TIME,
    POLARITIES,
    VERSION,
    ActuatorTerms,
    Code,
    Command,
    Hello,
    Onset,
    Refusal,
    State,
    Welcome,
)
from controller.wire.numbers import PackedList, pack_list, read_array

Message = dict[str, Any]
Frame = Any  # bytes, or ZeroMQ's own buffer

SHORT_FRAME_BYTES = 1024  # too short to make msgpack allocate much, however it is nested
SHORT_LIST_ITEMS = 128  # up to here, Python's own lists are the faster way
MAX_KEYS = 256
_ARRAY_KEYS = ("x", "applied", "net", "u", "phase", "plan")
_LIST_MARKERS = {*range(0x90, 0xA0), 0xDC, 0xDD}
_NUMBER_TYPES = (float, int)
_MAX_NUMBER_BYTES = 9


def _next_value(unpacker: msgpack.Unpacker, frame: memoryview) -> memoryview:
    start = unpacker.tell()
    unpacker.skip()
    return frame[start : unpacker.tell()]


def _unpack_lists(frame: Frame) -> Message:
    """Walk over each value before unpacking it, so that a false length allocates nothing."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(frame))
    unpacker.feed(frame)
    if (keys := unpacker.read_map_header()) > MAX_KEYS:
        raise ValueError("too many keys")
    message, view = {}, memoryview(frame)
    for _ in range(keys):
        key, value = msgpack.unpackb(_next_value(unpacker, view)), _next_value(unpacker, view)
        if key in _ARRAY_KEYS and value[0] in _LIST_MARKERS:
            message[key] = PackedList(value)
        else:
            message[key] = msgpack.unpackb(value, strict_map_key=False)
    if unpacker.tell() != len(frame):
        raise ValueError("bytes after the map")
    return message


def _unpack_long(frame: Frame) -> Any:
    """One with no lists, as a state with bins is, can be read at once and with fewer copies."""
    try:
        return msgpack.unpackb(frame, max_array_len=0, max_map_len=MAX_KEYS)
    except ValueError:
        return _unpack_lists(frame)


def unpack(frame: Frame) -> Message:
    try:
        if len(frame) > SHORT_FRAME_BYTES:
            message = _unpack_long(frame)
        else:
            message = msgpack.unpackb(frame, strict_map_key=False)
        if type(message) is dict:
            return message
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        pass
    raise Refusal(Code.BAD_MESSAGE, "A message must be one msgpack map with string keys.")


def _wrong(key: str, wanted: str) -> Refusal:
    return Refusal(Code.BAD_MESSAGE, f"'{key}' must be {wanted}.")


def _whole(value: Any) -> int | None:
    """Some languages send every number as a float."""
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value if type(value) is int else None


def _is_name(value: Any) -> bool:
    return type(value) is str and 0 < len(value) <= MAX_NAME_LENGTH


def read_hello(message: Message) -> Hello:
    if _whole(message.get("version")) != VERSION:
        raise Refusal(
            Code.BAD_VERSION, f"This daemon speaks wire version {VERSION}. Send that as 'version'."
        )
    plant, channels, dt = message.get("plant"), message.get("channels"), message.get("dt")
    oscillators = _whole(message.get("oscillators"))
    if not isinstance(plant, str) or not _is_name(plant):
        raise _wrong("plant", f"a name of 1 to {MAX_NAME_LENGTH} characters")
    if oscillators is None or oscillators < 1:
        raise _wrong("oscillators", "a whole number, at least 1")
    if type(channels) is not list or not 0 < len(channels) <= MAX_CHANNELS:
        raise _wrong("channels", f"a list of 1 to {MAX_CHANNELS} names")
    if not all(map(_is_name, channels)) or len(set(channels)) < len(channels):
        raise _wrong("channels", f"different names of 1 to {MAX_NAME_LENGTH} characters")
    if dt is None or type(dt) not in _NUMBER_TYPES or not 1 / MAX_TIME < dt < MAX_TIME:
        raise _wrong("dt", "a positive number")
    block = _count(message, "block", 1, MAX_BLOCK)
    horizon = _count(message, "horizon", 0, MAX_HORIZON)
    state_bytes = 4 * block * oscillators * len(channels)
    if oscillators > MAX_OSCILLATORS or state_bytes > MAX_ARRAY_BYTES:
        raise Refusal(
            Code.TOO_LARGE,
            f"A daemon serves at most {MAX_OSCILLATORS:,} oscillators, and a state must fit in "
            f"{MAX_MESSAGE_BYTES >> 20} MiB. Send fewer oscillators or channels, or a shorter "
            "block.",
        )
    held = message.get("wrong_effect") or []
    if type(held) is not list or not all(type(i) is int and 0 <= i < oscillators for i in held):
        raise _wrong("wrong_effect", "a list of oscillators, counted from 0")
    kept = tuple(held), _switch(message, "paused"), _limits(message), _actuator(message)
    simulated = bool(_switch(message, "simulated"))
    return Hello(plant, oscillators, channels, float(dt), block, horizon, simulated, *kept)


def _switch(message: Message, key: str) -> bool | None:
    if not isinstance(value := message.get(key), bool | None):
        raise _wrong(key, "a boolean")
    return value


def _limits(message: Message) -> dict[str, float]:
    if type(given := message.get("limits") or {}) is dict:
        limits = {key: given[key] for key in (*LIMITS, "charge_window") if key in given}
        if ("charge" in limits) == ("charge_window" in limits) and all(
            type(size) in _NUMBER_TYPES and (0 < size < MAX_TIME or (key, size) == ("limit", 0))
            for key, size in limits.items()
        ):
            return {key: float(size) for key, size in limits.items()}
    raise _wrong("limits", "a map of limits, as a welcome has it")


def _actuator(message: Message) -> ActuatorTerms:
    if type(given := message.get("actuator") or {}) is dict:
        terms = ANY_VALUES._replace(
            **{key: given[key] for key in ANY_VALUES._fields if key in given}
        )
        typed = list(map(type, terms)) == list(map(type, ANY_VALUES))
        if typed and terms.polarity in POLARITIES and terms.electrode in ELECTRODES:
            return terms
    raise _wrong("actuator", "a map of its keys, as a welcome has it")


def _count(message: Message, key: str, least: int, most: int) -> int:
    """An optional count, whose default is the least."""
    count = least if message.get(key) is None else _whole(message[key])
    if count is None or count < least:
        raise _wrong(key, f"a whole number, at least {least}")
    if count > most:
        raise Refusal(Code.TOO_LARGE, f"'{key}' may be at most {most:,}, and is {count:,}.")
    return count


def _array(message: Message, key: str, shape: tuple[int, ...], axes: str) -> Array:
    try:
        return read_array(message.get(key), shape)
    except (ValueError, TypeError, OverflowError):
        forms = f"lists of numbers, or a bin of {4 * math.prod(shape)} bytes"
        wanted = f"of the shape given in hello, [{axes}] = {list(shape)}: {forms}"
        raise _wrong(key, wanted) from None


def read_state(
    message: Message, plant: str, shape: tuple[int, int], arrival: float, inputs: int = 0
) -> State:
    """`shape` is [oscillators, channels], and `inputs` the columns of the plant's stimulus."""
    seq: Any = message.get("seq")
    t: Any = message.get("t")
    if type(seq) is not int and (seq := _whole(seq)) is None:
        raise _wrong("seq", "a whole number")
    if type(t) not in _NUMBER_TYPES or not -MAX_TIME < t < MAX_TIME:
        raise _wrong("t", f"a finite number, within ±{MAX_TIME:g}")
    if message.get("samples") is None:
        samples, block, x = 1, None, _array(message, "x", shape, "oscillators, channels")
    else:
        samples = _count(message, "samples", 1, MAX_BLOCK)
        block = _array(message, "x", (samples, *shape), "samples, oscillators, channels")
        x = block[-1]
    applied = None
    if message.get("applied") is not None:
        held = (samples, shape[0], inputs)
        applied = _array(message, "applied", held, "samples, oscillators, inputs")
    state = State(plant, seq, float(t), x, arrival, block, applied, type(message["x"]) is bytes)
    if "ahead" in message:
        state.ahead = _count(message, "ahead", 0, MAX_HORIZON)
    if message.get("onsets") is not None:
        state.onsets = _onsets(message["onsets"], shape[0])
    if message.get("net") is not None:
        state.net = _net(message, shape[0], inputs)
    return state


def _net(message: Message, oscillators: int, inputs: int) -> Array:
    net = _array(message, "net", (oscillators, inputs), "oscillators, inputs")
    if not np.isfinite(net).all():
        raise _wrong("net", "finite numbers")
    return net


def _onsets(rows: Any, oscillators: int) -> list[Onset]:
    if type(rows) is list and len(rows) <= MAX_ONSETS * oscillators:
        with suppress(TypeError):
            onsets = [Onset(*map(_whole, row)) for row in rows]  # type: ignore[arg-type]
            if all(0 <= i < oscillators and -MAX_TIME < at <= row < 0 for i, at, row in onsets):
                return onsets
    raise _wrong("onsets", "a list of [oscillator, row offered, row begun], with rows under 0")


class StateForm(NamedTuple):
    """What a plant's hello and its welcome have fixed about its states."""

    plant: str
    shape: tuple[int, int]  # [oscillators, channels]
    inputs: int
    largest_frame: int


def state_form(hello: Hello, welcome: Welcome) -> StateForm:
    inputs = len(welcome.inputs)
    numbers = hello.oscillators * (len(hello.channels) + 2 * inputs + 3)  # and each row's header
    numbers *= MAX_BLOCK if hello.block > 1 else 1
    largest = min(MAX_MESSAGE_BYTES, MAX_ENVELOPE_BYTES + _MAX_NUMBER_BYTES * numbers)
    return StateForm(hello.plant, (hello.oscillators, len(hello.channels)), inputs, largest)


def read_frame(frame: Frame, form: StateForm | None, arrival: float) -> State | Hello | Message:
    """All that the daemon makes of a frame. `form` is its sender's, if that has said hello."""
    if len(frame) > (form.largest_frame if form else MAX_ENVELOPE_BYTES):
        if form is None:
            return {"type": "state"}  # nothing else is so long, and a stranger's is not read
        raise Refusal(
            Code.TOO_LARGE,
            f"A message of this plant may have at most {form.largest_frame:,} bytes. Send x in "
            "the shape and the block given in hello, and as a bin if it is large.",
        )
    message = unpack(frame)
    kind = message.get("type")
    try:
        if kind == "state" and form:
            return read_state(message, form.plant, form.shape, arrival, form.inputs)
        return read_hello(message) if kind == "hello" else message
    except Refusal as refusal:
        refusal.seq = message.get("seq")
        raise


def read_pulse_terms(terms: Any) -> dict[str, float] | None:
    """Raises KeyError, TypeError or ValueError."""
    if terms is None:
        return None
    sizes = {key: float(terms[key]) for key in ("amplitude", "width", "refractory")}
    if not all(0 < abs(size) < 2 * MAX_TIME for size in sizes.values()) or sizes["width"] < 0:
        raise ValueError("a pulse of no size")
    return sizes | {"biphasic": bool(terms["biphasic"])}


def read_welcome(message: Message, oscillators: int) -> Welcome | None:
    try:
        horizon = _count(message, "horizon", 0, MAX_HORIZON)
        terms = list(message["inputs"]), float(message["omega"]), horizon, _limits(message)
        net = None if message.get("net") is None else _net(message, oscillators, len(terms[0]))
        return Welcome(*terms, read_pulse_terms(message.get("pulses")), _actuator(message), net)
    except (KeyError, ValueError, TypeError, AttributeError, Refusal):
        return None


def read_command(message: Message, shape: tuple[int, int], horizon: int = 0) -> Command:
    """`shape` is [oscillators, inputs]."""
    try:
        return Command(
            int(message["seq"]),
            read_array(message["u"], shape),
            read_array(message["phase"], shape[:1]),
            float(message["valid_for"]),
            str(message["status"]),
            list(message.get("faults", ())),
            read_array(message["plan"], (horizon, *shape)) if horizon else None,
            onsets=[(range(shape[0]).index(i), int(row)) for i, row in message.get("onsets", ())],
            wrong_effect=list(message.get("wrong_effect", ())),
            goal=message.get("goal"),
            stage=message.get("stage"),
            omega=float(message.get("omega") or 0) or None,
        )
    except (KeyError, ValueError, TypeError, OverflowError):
        raise Refusal(Code.BAD_MESSAGE, "The daemon sent a malformed command.") from None


def pack_welcome(welcome: Welcome, lockstep: Message) -> bytes:
    return msgpack.packb({"type": "welcome", "version": VERSION, **welcome.entries(), **lockstep})


def pack_command(packer: msgpack.Packer, command: Command, binary: bool) -> bytes:
    message: Message = {
        "type": "command",
        "seq": command.seq,
        "status": command.status,
        "faults": command.faults,
        "valid_for": command.valid_for,
    }
    if command.goal:
        message["goal"] = command.goal
    if command.stage:
        message["stage"] = command.stage
        if command.omega:
            message["omega"] = command.omega
    if command.onsets:
        message["onsets"] = command.onsets
    if command.wrong_effect:
        message["wrong_effect"] = command.wrong_effect
    u, phase, plan = command.u, command.phase, command.plan
    if binary:
        message["u"] = u.tobytes() if u.size <= SHORT_LIST_ITEMS else u.data  # saves a copy
        message["phase"] = phase.tobytes()
        if plan is not None:
            message["plan"] = plan.data
    elif plan is None and u.size <= SHORT_LIST_ITEMS:
        message["u"], message["phase"] = u.tolist(), phase.tolist()
    else:
        arrays = {"u": u, "phase": phase} | ({} if plan is None else {"plan": plan})
        header = packer.pack_map_header(len(message) + len(arrays))
        lists = (packer.pack(key) + pack_list(values) for key, values in arrays.items())
        return b"".join((header, packer.pack(message)[1:], *lists))
    return packer.pack(message)


def pack_error(refusal: Refusal, seq: object) -> bytes:
    """An error, with the `seq` of the state that it answers, if there is one."""
    message: Message = {"type": "error", "code": refusal.code.value, "message": str(refusal)}
    if type(seq) is int:
        message["seq"] = seq
    return msgpack.packb(message, unicode_errors="replace")
