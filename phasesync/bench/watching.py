"""What recording and the monitor add to the round trip."""

import itertools
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import zmq

from controller.errors import PhasesyncError
from controller.system import set_suspended
from controller.wire.connection import Connection
from phasesync.bench.round_trips import Neurons, check_served, connected, quiet_daemon
from phasesync.bench.table import Table
from phasesync.cli.processes import running_listener

OSCILLATORS = (2, 1000)
BROWSERS = ("open", "stalled")
TURN_SECONDS = 0.03  # short, so that the machine's moods fall on both daemons alike
SETTLING_SECONDS = 0.5
STATUS_SECONDS = 3.0


def _turn(socket: zmq.Socket, frames: Iterator[bytes], seconds: float) -> list[float]:
    times, end = [], time.perf_counter() + seconds
    for frame in frames:
        start = time.perf_counter()
        socket.send(frame)
        reply = socket.recv()
        times.append(1e6 * (time.perf_counter() - start))
        if start > end:
            break
    check_served(reply)
    return times


def _compare(
    endpoints: list[str], monitor: subprocess.Popen, oscillators: int, turns: int
) -> list[float]:
    """p50 and p99 of the plain daemon, then of the watched one."""
    neurons = Neurons(oscillators)
    frames = [map(neurons.state, itertools.count()) for _ in endpoints]
    plain, watched = [], []
    with (
        connected(endpoints[0], neurons) as (first,),
        connected(endpoints[1], neurons) as (second,),
    ):
        _turn(second, frames[1], SETTLING_SECONDS)
        for _ in range(turns):
            # Stopped, the monitor cannot slow the daemon that it is compared with.
            set_suspended(monitor.pid, True)
            try:
                plain += _turn(first, frames[0], TURN_SECONDS)
            finally:
                set_suspended(monitor.pid, False)
            watched += _turn(second, frames[1], TURN_SECONDS)
    return [*np.percentile(plain, [50, 99]), *np.percentile(watched, [50, 99])]


def _check_recorded(endpoint: str) -> None:
    with closing(Connection(endpoint)) as connection:
        if fault := connection.ask({"type": "status"}, STATUS_SECONDS)["recording"]["fault"]:
            raise PhasesyncError(
                f"The benchmark's recording has a fault ({fault}). Set TMPDIR to a disk."
            )


def run(quick: bool) -> list[Table]:
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        quiet_daemon() as plain,
        quiet_daemon("--record", Path(folder, "run.log")) as watched,
        running_listener(
            "phasesync", "monitor", "--connect", watched.endpoint, "--port", 0
        ) as monitor,
    ):
        endpoints = [plain.endpoint, watched.endpoint]
        for oscillators, browser in itertools.product(OSCILLATORS, BROWSERS):
            with running_listener("phasesync.bench.browser", monitor.endpoint, browser):
                times = _compare(endpoints, monitor.process, oscillators, 10 if quick else 80)
            rows.append([oscillators, browser, *times, times[2] / times[0]])
        _check_recorded(watched.endpoint)
    header = ["plain p50", "plain p99", "watched p50", "watched p99", "p50 ratio"]
    return [
        Table(
            "Round trips with recording on and the monitor running, in µs",
            ["oscillators", "browser", *header],
            rows,
            "The browser is a process that asks what the page asks, and draws nothing.",
        )
    ]
