"""Stuart–Landau states from the closed form, for tests that need a run and no simulator."""

import math
import time
from pathlib import Path

import msgpack
import numpy as np

OMEGA = math.tau - 1
DT = 0.05
CHANNELS = ["x1", "x2"]
RECORDED = Path(__file__).with_name("recorded")  # by earlier releases; never to be made again
TICKS = 120  # of each plant in its run.log


def on_cycle(t, starts):
    angles = OMEGA * t + np.asarray(starts)
    return np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)


def eventually(condition, seconds=60):
    """The first true value of `condition()`. The patience is for a loaded machine."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def values_in(content):
    """Each msgpack value, and where it ends."""
    unpacker = msgpack.Unpacker()
    unpacker.feed(content)
    return [(value, unpacker.tell()) for value in unpacker]
