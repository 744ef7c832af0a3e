"""Hodgkin–Huxley neurons at the speed of live ones, with the daemon in another process."""

import gc
import json
import subprocess
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array, rms, wrap
from controller.client import Client
from controller.errors import PhasesyncError, installed
from phasesync.bench.table import Table
from phasesync.cli.processes import running_daemon, running_module
from plant_sim.cycle import find_cycle
from plant_sim.pacing import WallClock, ticks_covered
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Rig, RigSettings

SYSTEM = "hodgkin-huxley"
SERVED = ("--actuate", "V", "--limit", 5)
SPEED, DT = 1000, 0.1  # ms a second, and ms
BLOCK, HORIZON = 10, 100  # ticks: 1 ms and 10 ms
LATE_BLOCKS = 3
CHARGE, CHARGE_WINDOW = 10, 10  # µA/cm²·ms, in ms: less than an unlimited controller uses
MOST_MISSED, LEAST_ORDER = 0.5, 0.99  # for neurons to count as held: %, and order parameter
CROWDS = (100, 125, 150, 200, 250, 300, 400, 500, 700, 1000, 1500, 2000)
QUICK_SHARE = 5  # --quick runs for this much less time


def _output(*arguments: object) -> str:
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with running_module("phasesync", *arguments, **pipes) as process:
        output, errors = process.communicate()
    if process.returncode:
        raise PhasesyncError(errors.strip())
    return str(output)


def _simulate(endpoint: str, neurons: int, seconds: float) -> list[float]:
    run = ["--oscillators", neurons, "--speed", SPEED, "--duration", SPEED * seconds, "--seed", 0]
    began = time.perf_counter()
    report = json.loads(_output("simulate", SYSTEM, *run, "--connect", endpoint, "--json"))
    extra = time.perf_counter() - began - seconds
    missed = 100 * report["missed_deadlines"] / report["ticks"]
    speed = round(report["speed_reached"])
    return [neurons, seconds, speed, missed, report["order_parameter"], extra]


def _simulator(quick: bool) -> list[Table]:
    header = ["neurons", "seconds", "speed reached", "missed %", "order parameter", "extra seconds"]
    share, crowds = QUICK_SHARE if quick else 1, []
    with running_daemon(SYSTEM, *SERVED, stderr=subprocess.DEVNULL) as (endpoint, _):
        _simulate(endpoint, 1, 0.01)  # so that no timed run has to compile
        rows = [_simulate(endpoint, 2, 10 / share), _simulate(endpoint, 100, 3 / share)]
        held, last = 0, rows[-1]
        for neurons in () if quick else CROWDS[1:]:
            if last[3] > MOST_MISSED or (last[4] or 0) < LEAST_ORDER:
                break
            held = int(last[0])
            crowds.append(last := _simulate(endpoint, neurons, 3))
    note = "Extra seconds are how much longer the command takes than the run."
    if not quick:
        note += f" The most neurons held at true speed: {held or 'under 100'}."
    return [Table(f"simulate --speed {SPEED}", header, rows + crowds, note)]


def own_plant(endpoint: str, settings: RigSettings, seconds: float, late: int = 0) -> list[float]:
    """A rig's loop around a plain Client. Its messages are `late` blocks on their way."""
    cycle = find_cycle(PAPER_SYSTEMS[SYSTEM])
    rig = Rig(cycle.system, cycle, np.array([0, 2.5]), settings, np.random.default_rng(0))
    options: dict[str, Any] = {"block": BLOCK, "horizon": HORIZON, "speed": SPEED}
    with Client(
        rig.channels, DT, oscillators=2, endpoint=endpoint, simulated=True, **options
    ) as client:
        rig.connect(client.inputs)
        applied, path = rig.run(client.plan(0, BLOCK))
        client.step(rig.t, rig.measure(path), wait=1, applied=applied)
        on_the_way: deque[tuple[float, Array, Array]] = deque()
        stimuli, states, missed = [], [], 0
        gc.freeze()
        clock, ticks = WallClock(SPEED, DT, HORIZON), round(seconds * SPEED / DT)
        for tick in range(0, ticks, BLOCK):
            commands = client.plan(rig.t, BLOCK)
            missed += clock.missed_with_plans(tick, BLOCK, ticks_covered(client, rig.t, DT))
            applied, path = rig.run(commands)
            stimuli.append(applied)
            states.append(path[-1])
            on_the_way.append((rig.t, rig.measure(path), applied))
            clock.sleep_until(tick + BLOCK)
            if len(on_the_way) > late:
                t, x, applied = on_the_way.popleft()
                client.step(t, x, wait=0, applied=applied)
    first, second = (cycle.phase(each) for each in np.swapaxes(states[len(states) // 2 :], 0, 1))
    gaps = wrap(second - first)
    spent = DT * np.linalg.norm(np.concatenate(stimuli), axis=2).cumsum(axis=0)
    window = round(CHARGE_WINDOW / DT)
    charge = max(spent[window - 1].max(), (spent[window:] - spent[:-window]).max())
    return [100 * missed / ticks, abs(gaps[-1]), float(rms(gaps)), charge]


def _window_model(folder: Path) -> Path:
    """From ten recordings of fifty cycles, with a probe current."""
    probed = ["--observe", "V", "--noise", "V=1", "--stimulus", "V=1.5", "--spread", 0, "--dt", DT]
    data = folder / "probe.npz"
    _output("generate", SYSTEM, "-o", data, *probed, "--trajectories", 10, "--periods", 50)
    _output("train", data, "-o", folder / "model")
    return folder / "model"


def _other_plants(folder: Path, quick: bool) -> Table:
    (budget := folder / "budget.toml").write_text(f"{CHARGE = }\n{CHARGE_WINDOW = }".lower())
    whole, voltage = RigSettings(DT), RigSettings(DT, observe=["V"], noise={"V": 1})
    cases: list[tuple[str, list[object], RigSettings, int]] = [
        ("the whole state", [SYSTEM], whole, 0),
        (f"every plan {LATE_BLOCKS} ms late", [SYSTEM, "--config", budget], whole, LATE_BLOCKS),
    ]
    if installed("torch") and not quick:
        cases.append(("one noisy voltage each", [_window_model(folder)], voltage, 0))
    rows: list[list[Any]] = []
    for name, served, settings, late in cases:
        with running_daemon(*served, *SERVED, stderr=subprocess.DEVNULL) as (endpoint, _):
            figures = own_plant(endpoint, settings, 5 / (QUICK_SHARE if quick else 1), late)
        rows.append([name, *figures, CHARGE if budget in served else None])
    return Table(
        "Two neurons behind a plain Client, with 1 ms blocks and 10 ms plans",
        ["case", "without a plan %", "last gap", "gap rms", "most charge", "budget"],
        rows,
        "Gaps are between true phases, in radians, and the rms is over the second half. The "
        f"charge is what was applied in any {CHARGE_WINDOW} ms. One voltage needs PyTorch.",
    )


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        return [*_simulator(quick), _other_plants(Path(folder), quick)]
