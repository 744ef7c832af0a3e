"""A peer written from the protocol alone, in plain pyzmq and msgpack."""

import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import msgpack
import psutil
import zmq

from phasesync.cli.processes import EXIT_SECONDS, FREE_PORT, Daemon
from tests.forked import start_forked

PATIENCE = 60  # seconds; only a failing test waits this long
# Two states of a firing Hodgkin–Huxley neuron, about a sixth of a period apart.
EARLY, LATE = [-67.0, 0.04, 0.25, 0.55], [-61.0, 0.075, 0.35, 0.47]


class Running:
    """`phasesync ARGUMENTS` in a forked process, with what the tests use of a Popen."""

    def __init__(self, *arguments):
        self.args = list(map(str, arguments))
        with TemporaryDirectory() as folder:
            pipes = [Path(folder, name) for name in ("stdout", "stderr")]
            for pipe in pipes:
                os.mkfifo(pipe)
            self._process = process = start_forked(self.args, pipes)
            self.stdout, self.stderr = (pipe.open(errors="replace") for pipe in pipes)
        self.pid, self.kill, self.terminate = process.pid, process.kill, process.terminate

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.stdout, self.stderr:
            self.terminate()
            if self.wait(EXIT_SECONDS) is None:
                self.kill()

    def wait(self, seconds=PATIENCE):
        self._process.join(seconds)
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def hang(self):
        self.send_signal(signal.SIGSTOP)
        eventually(lambda: psutil.Process(self.pid).status() == psutil.STATUS_STOPPED)


@contextmanager
def listening(command, *options):
    """On a free port, unless the options hold --bind."""
    with Running(command, "--bind", FREE_PORT, *options) as process:
        words = process.stdout.readline().split()
        assert words, process.stderr.read()
        yield Daemon(words[-1], process)


def serving(*options, model="hodgkin-huxley"):
    return listening("serve", model, *options)


def eventually(check):
    deadline = time.monotonic() + PATIENCE
    while not (result := check()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


class Peer:
    def __init__(self, endpoint):
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.linger, self.socket.rcvtimeo = 0, 1000 * PATIENCE
        self.socket.connect(endpoint)
        self.seq = 0

    def __del__(self):
        self.socket.close()

    def send(self, **message):
        self.socket.send(msgpack.packb(message))

    def receive(self):
        return msgpack.unpackb(self.socket.recv())

    def ask(self, **message):
        self.send(**message)
        return self.receive()

    def hello(self, plant, oscillators=1, **changes):
        about = {"version": 1, "channels": ["V", "m", "h", "n"], "dt": 0.1, **changes}
        return self.ask(type="hello", plant=plant, oscillators=oscillators, **about)

    def send_state(self, x, t=None):
        self.seq += 1
        self.send(type="state", seq=self.seq, t=1e-3 * self.seq if t is None else t, x=x)

    def state(self, x, t=None):
        self.send_state(x, t)
        return self.receive()


def plant(endpoint, name, oscillators=1):
    peer = Peer(endpoint)
    assert peer.hello(name, oscillators)["type"] == "welcome"
    return peer
