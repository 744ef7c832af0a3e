"""A rig that plays recorded-like neurons to a daemon or a Controller, and notes what it applied."""

import numpy as np

from tests.controller.loops import HH, shipped

DT = 0.1
CHANNELS = list("Vmhn")
SHAPES = [(1, 0), (10, 0), (10, 100)]  # block and horizon
PERIOD_TICKS = 101


def neurons(ticks, starts=(0.0, 2.0)):
    """[ticks, oscillators, channels]. They ignore the stimulus, so it never dies away."""
    model = shipped(HH)
    phases = np.add.outer(model.omega * DT * np.asarray(ticks), starts)
    return model.cycle(phases.ravel()).reshape(*phases.shape, 4)


def play(side, x, block, clock=lambda tick: tick * DT):
    """The stimulus [ticks, oscillators, inputs] from `side`, and each block's status."""
    stimuli, statuses = [], []
    for end in range(block, len(x) + 1, block):
        t = clock(end - 1)
        side.step(t, x[end - block : end] if block > 1 else x[end - 1])
        stimuli.append(side.plan(t, block))
        statuses.append(side.status)
    return np.concatenate(stimuli), statuses


class BarePlant:
    """`step`, `plan` and `status` on a raw socket, with no guards of its own."""

    def __init__(self, peer, name, block, horizon, oscillators=2, dt=DT):
        self.peer, self.name = peer, name
        self.terms = {"block": block, "horizon": horizon, "dt": dt}
        self.hello(oscillators)

    def hello(self, oscillators=2):
        self.oscillators = oscillators
        self.welcome = self.peer.hello(self.name, oscillators, **self.terms)

    def step(self, t, x):
        self.peer.seq += 1
        block = {"samples": len(x)} if np.ndim(x) == 3 else {}
        state = {"seq": self.peer.seq, "t": t, "x": np.float32(x).tobytes(), **block}
        self.command = self.peer.ask(type="state", **state)
        self.status = self.command["status"]

    def plan(self, t, n):
        rows = np.frombuffer(self.command.get("plan", self.command["u"] * n), "<f4")
        return rows.reshape(-1, self.oscillators, len(self.welcome["inputs"]))[:n].astype(float)


def charge(stimuli):
    """Of the oscillator that had most."""
    return np.linalg.norm(stimuli, axis=2).sum(axis=0).max() * DT
