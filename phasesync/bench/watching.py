"""What recording and the monitor add to the round trip."""

import subprocess
from contextlib import closing
from itertools import count, cycle, product

import numpy as np

from controller.errors import PhasesyncError
from controller.system import set_suspended
from controller.wire.connection import Connection
from phasesync.bench.harness import ResultTable
from phasesync.bench.round_trips import NeuronFrames, connected, quiet_daemon, scratch, take_turn
from phasesync.cli.processes import running_listener

OSCILLATORS = (2, 1000)
BROWSERS = ("open", "stalled")
TURN_SECONDS = 0.03  # short, so that changes in the machine's load fall on both daemons alike
SETTLING_SECONDS = 0.5
STATUS_SECONDS = 3.0


def _compare(
    endpoints: list[str], monitor: subprocess.Popen, oscillators: int, turns: int
) -> list[float]:
    """p50 and p99 of the plain daemon, then of the watched one."""
    neurons, plain, watched = NeuronFrames(oscillators), [], []
    with connected(endpoints[0], neurons) as first, connected(endpoints[1], neurons) as second:
        sends = [zip(cycle(own), map(neurons.state, count())) for own in (first, second)]
        take_turn(sends[1], seconds=SETTLING_SECONDS)
        for _ in range(turns):
            # Stopped, the monitor cannot slow the daemon that it is compared with.
            set_suspended(monitor.pid, True)
            try:
                plain += take_turn(sends[0], seconds=TURN_SECONDS)
            finally:
                set_suspended(monitor.pid, False)
            watched += take_turn(sends[1], seconds=TURN_SECONDS)
    return [*np.percentile(plain, [50, 99]), *np.percentile(watched, [50, 99])]


def _check_recorded(endpoint: str) -> None:
    with closing(Connection(endpoint)) as connection:
        if fault := connection.ask({"type": "status"}, STATUS_SECONDS)["recording"]["fault"]:
            raise PhasesyncError(
                f"The benchmark's recording has a fault ({fault}). Set TMPDIR to a disk."
            )


def run(quick: bool) -> list[ResultTable]:
    rows = []
    with (
        quiet_daemon() as plain,
        quiet_daemon("--record", scratch() / "run.log") as watched,
        running_listener(
            "phasesync", "monitor", "--connect", watched.endpoint, "--port", 0
        ) as monitor,
    ):
        endpoints = [plain.endpoint, watched.endpoint]
        for oscillators, browser in product(OSCILLATORS, BROWSERS):
            with running_listener("phasesync.bench.browser", monitor.endpoint, browser):
                times = _compare(endpoints, monitor.process, oscillators, 10 if quick else 80)
            rows.append([oscillators, browser, *times, times[2] / times[0]])
        _check_recorded(watched.endpoint)
    header = ["plain p50", "plain p99", "watched p50", "watched p99", "p50 ratio"]
    title = "Round trips with recording on and the monitor running, in µs"
    return [ResultTable(title, ["oscillators", "browser", *header], rows)]
