"""A peer written from the protocol alone, in plain pyzmq and msgpack."""

import subprocess
import time

import msgpack
import zmq

from phasesync.cli.processes import running_daemon

PATIENCE = 60  # seconds; only a failing test waits this long
# Two states of a firing Hodgkin–Huxley neuron, about a sixth of a period apart.
EARLY, LATE = [-67.0, 0.04, 0.25, 0.55], [-61.0, 0.075, 0.35, 0.47]


def serving(*options, model="hodgkin-huxley"):
    return running_daemon(model, *options, stderr=subprocess.PIPE)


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
