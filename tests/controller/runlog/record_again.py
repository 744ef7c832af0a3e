"""Make the regression run anew, after a deliberate change to the control law.

python -m tests.controller.runlog.record_again
"""

import math
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

from controller.client import Client
from controller.wire.connection import Connection
from phasesync.cli.processes import running_daemon
from plant_sim.cycle import find_cycle
from plant_sim.integrator import Integrator
from plant_sim.paper_systems import PAPER_SYSTEMS
from tests.controller.runlog.scripted import CHANNELS, DT, on_cycle

RECORDED = Path(__file__).with_name("recorded")
TICKS = 120
CHANGES = {40: {"paused": True}, 50: {"paused": False}, 60: {"gain": 0.8}}
NAN_TICK = 80


def close_the_loop(endpoint):
    """A few oscillators and a crowd, which the controller serves by different paths."""
    cycle = find_cycle(PAPER_SYSTEMS["stuart-landau"])
    starts = {"pair": [0, 2.5], "crowd": [0.2 * k for k in range(14)]}
    plants = [
        (
            Client(CHANNELS, DT, oscillators=len(phases), name=name, endpoint=endpoint),
            Integrator(cycle.system, on_cycle(0, phases), cycle.scale),
        )
        for name, phases in starts.items()
    ]
    with closing(Connection(endpoint)) as operator:
        for tick in range(TICKS):
            if tick in CHANGES:
                operator.ask({"type": "set", **CHANGES[tick]}, 10)
            for client, flow in plants:
                x = flow.states.copy()
                if tick == NAN_TICK:
                    x[1, 0] = math.nan
                flow.advance(DT, client.step(tick * DT, x, wait=10))
    for client, _ in plants:
        client.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(RECORDED / "model", Path(folder, "model"))
        options = "--gain", 0.4, "--limit", 0.3, "--delay", 0.02, "--record", "run.log"
        with running_daemon("model", *options, cwd=folder) as daemon:
            close_the_loop(daemon.endpoint)
        shutil.copy(Path(folder, "run.log"), RECORDED)
