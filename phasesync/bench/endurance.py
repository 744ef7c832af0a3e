"""Whether the daemon keeps its deadlines, and its size, when it is left running."""

import numpy as np

from controller.errors import require
from phasesync.bench.harness import ResultTable
from phasesync.bench.round_trips import (
    NeuronFrames,
    check_served,
    connected,
    echo,
    quiet_daemon,
    round_trips,
)

TICK_SECONDS = 1e-3
TICKS = 3000
MESSAGES = 1_000_000
QUICK_SHARE = 20
PLANTS_IN_FLIGHT = 25  # keeps the daemon busy, so that a million messages pass sooner
READINGS = 5


def _deadlines(ticks: int) -> ResultTable:
    rows = []
    with quiet_daemon() as daemon, echo() as yardstick:
        for oscillators in (2, 1000, 10_000):
            endpoints = [daemon.endpoint, yardstick.endpoint]
            times = round_trips(endpoints, NeuronFrames(oscillators), ticks, pace=TICK_SECONDS)
            figures = 100 * (times > 1e6 * TICK_SECONDS).mean(axis=1), np.median(times, axis=1)
            rows.append([oscillators, *np.transpose(figures).ravel()])
    return ResultTable(
        f"A plant paced at 1 kHz, for {ticks:,} ticks",
        ["oscillators", "missed %", "p50 µs", "echo missed %", "echo p50 µs"],
        rows,
    )


def _memory(messages: int) -> ResultTable:
    import psutil

    neurons, rounds, rows = NeuronFrames(2), messages // PLANTS_IN_FLIGHT, []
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
    return ResultTable("The daemon's memory", ["states answered", "resident KiB"], rows)


def run(quick: bool) -> list[ResultTable]:
    require("psutil", "bench", "Measuring memory")
    share = QUICK_SHARE if quick else 1
    return [_deadlines(TICKS // share), _memory(MESSAGES // share)]
