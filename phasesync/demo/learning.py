"""Two live neurons that nobody has a model of, and one command that locks them."""

import json
import sys
import time
from contextlib import closing
from tempfile import TemporaryDirectory

from controller.errors import PhasesyncError
from controller.wire.connection import Connection
from controller.wire.messages import Goal, Stage
from phasesync.cli.processes import FREE_PORT
from phasesync.demo.experiment import (
    NOISY_VOLTAGE,
    PATIENCE_SECONDS,
    SYSTEM,
    TRUE_SPEED,
    Processes,
)

LIMIT = 5  # µA/cm²
ASK_SECONDS = 0.1
MAX_SECONDS = 900  # a busy machine starves the trainer, which has a low priority


def _seconds_until(daemon: Connection) -> dict[str, float]:
    """From the plant's hello to each stage, and to the goal."""
    began, seen, joined = time.perf_counter(), dict[str, float](), None
    while Goal.HELD not in seen:
        time.sleep(ASK_SECONDS)
        plants, now = (
            daemon.ask({"type": "status"}, PATIENCE_SECONDS)["plants"],
            time.perf_counter(),
        )
        if not plants:
            if joined or now - began > PATIENCE_SECONDS:
                raise PhasesyncError("The demo's neurons are not connected.")
            continue
        plant, joined = plants[0], joined or now - ASK_SECONDS
        if plant["stage"] not in seen:
            print(f"{now - joined:5.1f} s  {plant['doing']}", file=sys.stderr, flush=True)
        if plant["stage"] == Stage.FAILED or now - joined > MAX_SECONDS:
            raise PhasesyncError(f"The demo's neurons were not locked. {plant['doing']}")
        for reached in filter(None, (plant["stage"], plant["goal"])):
            seen.setdefault(reached, now - joined)
    return seen


def learn_and_lock() -> dict[str, float]:
    """The model is thrown away, so that each run learns anew."""
    with TemporaryDirectory() as folder, Processes() as processes:
        learn = ["--learn", folder, "--limit", LIMIT, "--bind", FREE_PORT]
        endpoint = processes.listen("serve", *learn)
        neurons = [SYSTEM, "--oscillators", 2, *NOISY_VOLTAGE, "--speed", TRUE_SPEED, "--seed", 0]
        plant = processes.start("simulate", *neurons, "--json", "--connect", endpoint)
        with closing(Connection(endpoint, None)) as daemon:
            seconds = _seconds_until(daemon)
        plant.terminate()
        report = json.loads(plant.communicate()[0])
    return {
        "seconds_to_control": seconds[Stage.CONTROLLING],
        "seconds_to_lock": seconds[Goal.HELD],
        "missed_share": report["missed_deadlines"] / report["ticks"],
        "order_parameter": report["order_parameter"],
    }
