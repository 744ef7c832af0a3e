"""Time the same frames through the daemon and through the echo, turn and turn about."""

import math
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

import msgpack
import numpy as np
import zmq

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.model.runtime import load_model
from controller.wire.messages import VERSION
from phasesync.cli.processes import Daemon, running_daemon, running_listener

MODEL = "hodgkin-huxley"
TICKS_A_PERIOD = 100
TURN = 20  # round trips to one server before the other's turn
WARM_UP = 100
PATIENCE_MILLISECONDS = 20_000


@cache
def _cycle() -> tuple[Array, list[str], float]:
    """States one tick apart, their channels, and the tick."""
    model = load_model(MODEL)
    states = model.cycle(np.linspace(0, math.tau, TICKS_A_PERIOD, endpoint=False))
    return states.astype("<f4"), model.manifest.channels, model.period / TICKS_A_PERIOD


class Neurons:
    """The frames of a plant whose neurons go round the cycle, spread over half of it."""

    def __init__(self, oscillators: int, binary: bool = True):
        states, self._channels, self._dt = _cycle()
        self._oscillators = oscillators
        places = np.arange(oscillators) * 17 % (TICKS_A_PERIOD // 2)
        rows = (states.take(places + k, 0, mode="wrap") for k in range(TICKS_A_PERIOD))
        self._packed = [msgpack.packb(x.tobytes() if binary else x.tolist()) for x in rows]

    def hello(self, name: str) -> bytes:
        about = {"oscillators": self._oscillators, "channels": self._channels, "dt": self._dt}
        return msgpack.packb({"type": "hello", "version": VERSION, "plant": name, **about})

    def state(self, seq: int) -> bytes:
        envelope = msgpack.packb({"type": "state", "seq": seq, "t": seq * self._dt, "x": None})
        return envelope[:-1] + self._packed[seq % TICKS_A_PERIOD]  # x in place of the nil


def quiet_daemon(*options: object) -> AbstractContextManager[Daemon]:
    return running_daemon(MODEL, *options, stderr=subprocess.PIPE)


def echo() -> AbstractContextManager[Daemon]:
    return running_listener("phasesync.bench.echo")


@contextmanager
def connected(endpoint: str, neurons: Neurons, plants: int = 1) -> Iterator[list[zmq.Socket]]:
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


def round_trips(endpoints: Sequence[str], neurons: Neurons, count: int, plants: int = 1) -> Array:
    """Microseconds, [endpoints, about count]. Several plants send one after another."""
    times: list[list[float]] = [[] for _ in endpoints]
    with ExitStack() as stack:
        servers = [stack.enter_context(connected(each, neurons, plants)) for each in endpoints]
        for first in range(0, WARM_UP + count, TURN):
            frames = [(k % plants, neurons.state(k // plants)) for k in range(first, first + TURN)]
            for sockets, taken in zip(servers, times, strict=True):
                for plant, frame in frames:
                    socket = sockets[plant]
                    start = time.perf_counter()
                    socket.send(frame)
                    reply = socket.recv()
                    taken.append(time.perf_counter() - start)
                check_served(reply)
    return 1e6 * np.array(times)[:, WARM_UP:]
