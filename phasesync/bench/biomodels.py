"""Fresh models of oscillators that others published, each from its SBML file."""

import math
import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import rms, wrap
from controller.control.controller import ControlLoop
from controller.control.settings import Settings
from controller.errors import PhasesyncError, installed
from controller.model.runtime import Model
from controller.system import usable_cores
from controller.wire.messages import Hello, State
from phasesync.bench.cases import USUAL
from phasesync.bench.table import Table
from phasesync.evaluation.comparison import PHASES, Comparison, Truth
from plant_sim.catalogue import find_system
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.generate import generate
from plant_sim.rig import Rig, RigSettings
from trainer.recording import Recording
from trainer.train import Training, train

TITLE = "Published oscillators, from their whole state"
YARDSTICK = "hodgkin-huxley"
TICKS, CYCLES, GAIN = 200, 20, 0.5  # the first and the last are a period
FIRST_GAP, LOCKED = 2.5, 0.05  # rad
CLOSE = 0.05  # of Z


def _last_gap(model: Model, cycle: Cycle) -> float | None:
    """Of a pair under the paper's law, by its true phases. None if the model drives nothing."""
    dt, random = cycle.period / TICKS, np.random.default_rng(0)
    rig = Rig(cycle.system, cycle, np.array([0, FIRST_GAP]), RigSettings(dt), random)
    try:
        settings = Settings(model=model.name, gain=GAIN / cycle.period, lockstep=1)
        controller = ControlLoop(settings, lambda _: model)
        rig.connect(controller.join(Hello("pair", 2, rig.channels, dt)).inputs)
    except PhasesyncError:
        return None
    for tick in range(CYCLES * TICKS):
        rig.step(controller.step([State("pair", tick, rig.t, rig.measure().astype("f4"))])[0].u)
    return float(abs(wrap(np.diff(cycle.phase(rig.states)))[0]))


def _row(name: str) -> list[Any]:
    cycle = find_cycle(system := find_system(name))
    data, began = generate(system, USUAL), time.process_time()
    label = Path(name).stem.removeprefix("BIOMD").lstrip("0")
    recording = Recording(list(data.x.astype(np.float32)), data.dt, data.channels)
    try:
        model = train(recording, Training())
    except PhasesyncError:
        return [label, len(data.channels), "refused", None, None, None, time.process_time() - began]
    seconds, manifest, error = time.process_time() - began, model.manifest, None
    if claimed := manifest.quality.get("sensitivity_uncertainty"):
        comparison = Comparison(model, Truth(cycle, np.zeros((0, 0)), np.zeros(0)))
        true, scale = comparison.sensitivity(PHASES), comparison.scale
        assert true is not None
        found = comparison.in_free_directions(model.sensitivity(PHASES))
        error = rms((found - true) * scale) / rms(true * scale)
    verdict = "fixed" if manifest.sensitivity_fixed else manifest.training["obstacle"]
    return [label, len(data.channels), verdict, claimed, error, _last_gap(model, cycle), seconds]


def run(quick: bool) -> list[Table]:
    shared = os.environ.get("PHASESYNC_SHARED")
    paths = sorted(Path(shared, "biomodels").glob("*.xml")) if shared else []
    if not (paths and installed("roadrunner")):
        note = "Skipped: it needs the `sbml` extra, and PHASESYNC_SHARED to hold biomodels/."
        return [Table(TITLE, [], [], note)]
    names = [YARDSTICK, *map(str, paths[: 2 if quick else None])]
    with ProcessPoolExecutor(usable_cores(), get_context("spawn")) as pool:
        yardstick, *rows = pool.map(_row, names)
    close = sum(row[2] == "fixed" and row[4] < CLOSE for row in rows)
    locked = sum((math.inf if row[5] is None else row[5]) < LOCKED for row in rows)
    return [
        Table(
            TITLE,
            ["model", "channels", "Z", "claimed", "PSF", "last gap", "time over HH's"],
            [[*row[:-1], row[-1] / yardstick[-1]] for row in rows],
            f"Of {len(rows)}, {close} give Z within {CLOSE:.0%}, and {locked} lock a pair. "
            f"{YARDSTICK} trains in {yardstick[-1]:.0f} s of CPU.",
        )
    ]
