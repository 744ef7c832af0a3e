"""Hodgkin–Huxley neurons at the speed of live ones, with the daemon in another process."""

import gc
import json
import subprocess
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array, rms, wrap
from controller.client.remote import Client
from controller.errors import installed
from phasesync.bench.harness import ResultTable, Row, some
from phasesync.bench.round_trips import (
    BLOCK,
    DT,
    HORIZON,
    MODEL,
    VOLTAGE,
    configured,
    output_of,
    window_model,
)
from phasesync.cli.processes import running_daemon
from plant_sim.cycle import find_cycle
from plant_sim.pacing import WallClock, ticks_covered
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Rig, RigSettings

SERVED = ("--actuate", "V")
SPEED = 1000  # ms a second
LATE_BLOCKS = 3
CHARGE, CHARGE_WINDOW = 10, 10  # µA/cm²·ms, in ms: less than an unlimited controller uses
MAX_MISSED, MIN_ORDER = 0.5, 0.99  # for neurons to count as held: %, and order parameter
CROWDS = (2, 500, 1000, 1250, 1500, 1750, 2000, 2500, 3000, 4000)
SECONDS = 5
QUICK_SHARE = 5  # --quick runs for this much less time, and stops at the second crowd
LOCKSTEP_NEURONS, LOCKSTEP_BLOCK, LOCKSTEP_TURNS = 1000, 25, 5


def _simulate(endpoint: str, neurons: int, seconds: float, *options: object) -> dict[str, Any]:
    run = ["--oscillators", neurons, "--duration", SPEED * seconds, "--seed", 0, *options]
    return dict(json.loads(output_of("simulate", MODEL, *run, "--connect", endpoint, "--json")))


def _crowds(title: str, model: object, observed: Sequence[str], quick: bool) -> ResultTable:
    rows, held, seconds = [], 0, SECONDS / (QUICK_SHARE if quick else 1)
    with running_daemon(model, *configured(), *SERVED, stderr=subprocess.DEVNULL) as (endpoint, _):
        for neurons in some(CROWDS, quick, 2):
            report = _simulate(endpoint, neurons, seconds, "--speed", SPEED, *observed)
            missed = 100 * report["missed_deadlines"] / report["ticks"]
            order = report["order_parameter"]
            rows.append([neurons, round(report["speed_reached"]), missed, order])
            if missed >= MAX_MISSED or (order or 0) < MIN_ORDER:
                break
            held = neurons
    return ResultTable(
        f"simulate --speed {SPEED} for {seconds:g} s, from {title}",
        ["neurons", "speed reached", "missed %", "order parameter"],
        rows,
        f"Held at true speed: {held:,} neurons.",
    )


def _lockstep(quick: bool) -> ResultTable:
    title = f"Seconds to simulate 1 s of {LOCKSTEP_NEURONS:,} neurons, in lockstep with the daemon"
    header = ["ticks a message", "phasesync", "NEURON alone", "ratio"]
    if not installed("neuron"):
        return ResultTable(title, header, [], "The yardstick needs `pip install neuron`.")
    from phasesync.bench.neuron_crowd import NeuronCrowd

    crowd, share = NeuronCrowd(LOCKSTEP_NEURONS), QUICK_SHARE if quick else 1
    cases = {LOCKSTEP_BLOCK: ["--block", LOCKSTEP_BLOCK, "--horizon", LOCKSTEP_BLOCK], 1: []}
    served, turns = [MODEL, *configured(), *SERVED, "--lockstep", 1], []
    with running_daemon(*served, stderr=subprocess.DEVNULL) as (endpoint, _):
        for _ in range(1 if quick else LOCKSTEP_TURNS):
            ours = [
                _simulate(endpoint, LOCKSTEP_NEURONS, 1 / share, "--fast", *options)["seconds"]
                for options in cases.values()
            ]
            turns.append([*ours, crowd.seconds_for(SPEED / share)])
    *ours, theirs = share * np.median(turns, axis=0)
    rows = [[ticks, each, theirs, each / theirs] for ticks, each in zip(cases, ours, strict=True)]
    return ResultTable(title, header, rows)


def own_plant(endpoint: str, settings: RigSettings, seconds: float, late: int = 0) -> list[float]:
    """A rig's loop around a plain Client. Its messages are `late` blocks on their way."""
    cycle = find_cycle(PAPER_SYSTEMS[MODEL])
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


def _other_plants(window: Path | None, quick: bool) -> ResultTable:
    budget = configured(f"charge = {CHARGE}\ncharge_window = {CHARGE_WINDOW}")
    whole, voltage = RigSettings(DT), RigSettings(DT, observe=["V"], noise={"V": 1})
    cases: list[tuple[str, list[object], RigSettings, int]] = [
        ("the whole state", [MODEL], whole, 0),
        (f"every plan {LATE_BLOCKS} ms late", [MODEL, *budget], whole, LATE_BLOCKS),
    ]
    if window:
        cases.append(("one noisy voltage each", [window], voltage, 0))
    rows: list[Row] = []
    limited = [*SERVED, "--limit", 5]
    for name, served, settings, late in cases:
        with running_daemon(*served, *limited, stderr=subprocess.DEVNULL) as (endpoint, _):
            figures = own_plant(endpoint, settings, 5 / (QUICK_SHARE if quick else 1), late)
        rows.append([name, *figures, CHARGE if late else None])
    return ResultTable(
        "Two neurons behind a plain Client, with 1 ms blocks and 10 ms plans",
        ["case", "without a plan %", "last gap", "gap rms", "most charge", "budget"],
        rows,
    )


def run(quick: bool) -> list[ResultTable]:
    window = window_model() if installed("torch") and not quick else None
    tables = [_crowds("the whole state", MODEL, (), quick)]
    if window:
        tables.append(_crowds("one noisy voltage each", window, VOLTAGE, quick))
    return [*tables, _lockstep(quick), _other_plants(window, quick)]
