"""Time the same frames through the daemon and through the echo, turn and turn about."""

import atexit
import math
import shutil
import subprocess
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from pathlib import Path

import msgpack
import numpy as np
import zmq

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.model.runtime import load_model
from controller.wire.messages import VERSION
from phasesync.cli.processes import Daemon, running_daemon, running_listener, running_module

MODEL = "hodgkin-huxley"
TICKS_A_PERIOD = 100
TURN = 20  # round trips to one server before the other's turn
WARM_UP = 100
PATIENCE_MILLISECONDS = 20_000
DT, BLOCK, HORIZON = 0.1, 10, 100  # a live neuron's tick in ms, and its blocks and plans in ticks
VOLTAGE = ("--observe", "V", "--noise", "V=1")
# The size and slew limits act in every spike. The budget is kept, but is too large to run out.
GUARDS = "limit = 5\nslew = 20\ncharge = 1000\ncharge_window = 100\nintegral_time = 60\n"


def output_of(*arguments: object) -> str:
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with running_module("phasesync", *arguments, **pipes) as process:
        output, errors = process.communicate()
    if process.returncode:
        raise PhasesyncError(errors.strip())
    return str(output)


@cache
def scratch() -> Path:
    """A folder that lasts as long as this process."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def configured(text: str = GUARDS) -> list[object]:
    """The options that give a daemon this config file. By default, all its limits are on."""
    (config := scratch() / f"{zlib.crc32(text.encode())}.toml").write_text(text)
    return ["--config", config]


@cache
def window_model() -> Path:
    """Of the voltage alone, from ten recordings of fifty cycles with a probe current."""
    probed = [*VOLTAGE, "--stimulus", "V=1.5", "--spread", 0, "--dt", DT]
    data, model = scratch() / "probe.npz", scratch() / "model"
    output_of("generate", MODEL, "-o", data, *probed, "--trajectories", 10, "--periods", 50)
    output_of("train", data, "-o", model)
    return model


@cache
def _cycle() -> tuple[Array, list[str], float]:
    """States one tick apart, their channels, and the tick."""
    model = load_model(MODEL)
    states = model.cycle(np.linspace(0, math.tau, TICKS_A_PERIOD, endpoint=False))
    return states.astype("<f4"), model.manifest.channels, model.period / TICKS_A_PERIOD


class NeuronFrames:
    """The frames of a plant whose neurons go round the cycle, spread over half of it."""

    def __init__(self, oscillators: int, binary: bool = True):
        states, channels, self._dt = _cycle()
        self._about = {"oscillators": oscillators, "channels": channels, "dt": self._dt}
        places = np.arange(oscillators) * 17 % (TICKS_A_PERIOD // 2)
        rows = (states.take(places + k, 0, mode="wrap") for k in range(TICKS_A_PERIOD))
        self._packed = [msgpack.packb(x.tobytes() if binary else x.tolist()) for x in rows]

    def hello(self, name: str) -> bytes:
        return msgpack.packb({"type": "hello", "version": VERSION, "plant": name, **self._about})

    def state(self, seq: int) -> bytes:
        envelope = msgpack.packb({"type": "state", "seq": seq, "t": seq * self._dt, "x": None})
        return envelope[:-1] + self._packed[seq % TICKS_A_PERIOD]  # x in place of the nil


class VoltageFrames(NeuronFrames):
    """Two such neurons as a rig sends them: a millisecond of noisy voltages at a time."""

    def __init__(self) -> None:
        self._model, self._random = load_model(MODEL), np.random.default_rng(0)
        loop = {"dt": DT, "block": BLOCK, "horizon": HORIZON}
        self._about = {"oscillators": 2, "channels": ["V"], **loop}

    def state(self, seq: int) -> bytes:
        times = DT * (BLOCK * seq + np.arange(BLOCK))
        phases = np.add.outer(self._model.omega * times, [0, 1])
        x = self._model.cycle(phases.ravel())[:, 0] + self._random.normal(size=phases.size)
        state = {"type": "state", "seq": seq, "t": float(times[-1]), "samples": BLOCK}
        return msgpack.packb({**state, "x": x.astype("<f4").tobytes()})


def quiet_daemon(*options: object, model: str | Path = MODEL) -> AbstractContextManager[Daemon]:
    return running_daemon(model, *options, stderr=subprocess.PIPE)


def echo() -> AbstractContextManager[Daemon]:
    return running_listener("phasesync.bench.echo")


@contextmanager
def connected(endpoint: str, neurons: NeuronFrames, plants: int = 1) -> Iterator[list[zmq.Socket]]:
    """A socket for each plant, after its hello."""
    context = zmq.Context()
    try:
        sockets = [context.socket(zmq.DEALER) for _ in range(plants)]
        for k, socket in enumerate(sockets):
            socket.rcvtimeo = PATIENCE_MILLISECONDS
            socket.connect(endpoint)
            socket.send(neurons.hello(f"plant{k}"))
            socket.recv()
        yield sockets
        for socket in sockets:
            socket.send(msgpack.packb({"type": "bye"}))
    except zmq.Again as error:
        raise PhasesyncError(f"The server at {endpoint} stopped answering.") from error
    finally:
        context.destroy(linger=100)


def check_served(reply: bytes) -> None:
    """A zero command or an error is cheaper than the work that is being timed."""
    message = msgpack.unpackb(reply)
    if message["type"] != "state" and message.get("status") != "ok":
        reason = message.get("status") or message.get("message")
        raise PhasesyncError(f"The daemon did not serve the benchmark's plant: {reason}")


def take_turn(
    sends: Iterable[tuple[zmq.Socket, bytes]], pace: float = 0.0, seconds: float = math.inf
) -> list[float]:
    """The microseconds to each reply, until the frames or the seconds run out.

    With a `pace`, the plant sleeps until the next state is due, so many seconds after the last.
    """
    times, due = [], time.perf_counter()
    end = due + seconds
    for socket, frame in sends:
        if pace:
            due = max(due + pace, now := time.perf_counter())
            time.sleep(due - now)
        start = time.perf_counter()
        socket.send(frame)
        reply = socket.recv()
        times.append(1e6 * (time.perf_counter() - start))
        if start > end:
            break
    check_served(reply)
    return times


def round_trips(
    endpoints: Sequence[str], neurons: NeuronFrames, count: int, plants: int = 1, pace: float = 0.0
) -> Array:
    """Microseconds, [endpoints, about count]. Several plants send one after another."""
    times: list[list[float]] = [[] for _ in endpoints]
    turn = WARM_UP if pace else TURN
    with ExitStack() as stack:
        servers = [stack.enter_context(connected(each, neurons, plants)) for each in endpoints]
        for first in range(0, WARM_UP + count, turn):
            frames = [(k % plants, neurons.state(k // plants)) for k in range(first, first + turn)]
            for sockets, taken in zip(servers, times, strict=True):
                taken += take_turn([(sockets[plant], frame) for plant, frame in frames], pace)
    return np.array(times)[:, WARM_UP:]
