"""Whether the daemon keeps its deadlines, and its size, when it is left running."""

import time

import numpy as np

from controller.errors import require
from phasesync.bench.round_trips import Neurons, check_served, connected, echo, quiet_daemon
from phasesync.bench.table import Table

TICK_SECONDS = 1e-3
TICKS = 3000
MESSAGES = 1_000_000
QUICK_SHARE = 20
PLANTS_IN_FLIGHT = 25  # keeps the daemon busy, so that a million messages pass sooner
READINGS = 5


def _paced(endpoint: str, neurons: Neurons, ticks: int) -> list[float]:
    """The share of replies that come after the next tick is due, and the median round trip."""
    missed, times = 0, []
    with connected(endpoint, neurons) as (socket,):
        due = time.perf_counter()
        for seq in range(ticks):
            frame = neurons.state(seq)
            time.sleep(max(due - time.perf_counter(), 0))
            start = time.perf_counter()
            socket.send(frame)
            reply = socket.recv()
            end = time.perf_counter()
            times.append(end - start)
            missed += end > due + TICK_SECONDS
            due = max(due + TICK_SECONDS, end)
        check_served(reply)
    return [100 * missed / ticks, 1e6 * float(np.median(times))]


def _deadlines(ticks: int) -> Table:
    rows = []
    with quiet_daemon() as daemon, echo() as yardstick:
        for oscillators in (2, 1000, 10_000):
            neurons = Neurons(oscillators)
            ours, bare = (_paced(each.endpoint, neurons, ticks) for each in (daemon, yardstick))
            rows.append([oscillators, *ours, *bare])
    return Table(
        f"A plant paced at 1 kHz, for {ticks:,} ticks",
        ["oscillators", "missed %", "p50 µs", "echo missed %", "echo p50 µs"],
        rows,
        "A deadline is missed when the reply comes after the next tick is due.",
    )


def _memory(messages: int) -> Table:
    import psutil

    neurons, rounds, rows = Neurons(2), messages // PLANTS_IN_FLIGHT, []
    with quiet_daemon() as daemon, connected(daemon.endpoint, neurons, PLANTS_IN_FLIGHT) as sockets:
        process = psutil.Process(daemon.process.pid)
        for seq in range(1, rounds + 1):
            frame = neurons.state(seq)
            for socket in sockets:
                socket.send(frame)
            replies = [socket.recv() for socket in sockets]
            if seq % (rounds // READINGS) == 0:
                check_served(replies[-1])
                rows.append([seq * PLANTS_IN_FLIGHT, process.memory_info().rss // 1024])
    return Table("The daemon's memory", ["states answered", "resident KiB"], rows)


def run(quick: bool) -> list[Table]:
    require("psutil", "bench", "Measuring memory")
    share = QUICK_SHARE if quick else 1
    return [_deadlines(TICKS // share), _memory(MESSAGES // share)]
