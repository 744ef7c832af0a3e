"""From an unknown oscillator to a locked pair, with a limit and nothing else."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from controller.arrays import Array
from controller.control.controller import ControlLoop
from controller.control.loop import Responder
from controller.control.settings import Settings
from controller.errors import PhasesyncError, installed
from controller.model.runtime import Model
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.wire.messages import Command, Hello, State, Status
from phasesync.bench.published import TICKS, Pair, lead, oscillator_in
from phasesync.bench.table import Table
from trainer.recording import Recording
from trainer.train import Training, train

NOISE = 0.02  # of the channel's standard deviation
LIMIT = 3.0  # standard deviations a period
FIRST_GAP, LOCKED = 2.5, 0.15  # rad
CONTROLLED, SCORED = 60, 3  # cycles
MAX_CYCLES = 4000  # of a probe, which never ends if it hears no rhythm
TITLE = "Published oscillators, probed and then locked through one channel"


class Cells(Protocol):
    """A pair that makes a cycle in TICKS steps, and is driven on the channel that it shows."""

    channel: str
    dt: float
    spread: float  # the channel's standard deviation on the cycle

    def place(self, gap: float) -> None: ...

    def step(self, u: Array) -> Array: ...


class Tick(NamedTuple):
    truth: Array  # [2]
    seen: Array
    command: Command


class Locking(NamedTuple):
    gaps: Array  # [cycles]: the true ones, in radians
    unserved: float  # the share of ticks with a fault, once the window is full
    gain: float  # at the end, as a share of ω


def limit_for(cells: Cells) -> float:
    return LIMIT * cells.spread / (TICKS * cells.dt)


def ticks(cells: Cells, responder: Responder, seed: Sequence[int]) -> Iterator[Tick]:
    random, u = np.random.default_rng(seed), np.zeros(2)
    cells.place(FIRST_GAP)
    responder.join(Hello("pair", 2, [cells.channel], cells.dt))
    for tick in range(MAX_CYCLES * TICKS):
        truth = cells.step(u)
        seen = (truth + NOISE * cells.spread * random.standard_normal(2)).astype("f4")
        (command,) = responder.step([State("pair", tick, tick * cells.dt, seen[:, None])])
        responder.settle()
        u = command.u[:, 0].astype(float)
        yield Tick(truth, seen, command)


def probed(cells: Cells, seed: int = 0) -> Recording:
    probe = Probe(Settings(limit=limit_for(cells)), Stimulation(seed=seed, for_control=True))
    rows = []
    for tick in ticks(cells, probe, [seed, 0]):
        rows.append([tick.seen, tick.command.u[:, 0].copy()])
        if probe.finished:
            break
    x, u = np.array(rows, float).transpose(1, 2, 0)[..., None]
    return Recording(list(x), cells.dt, [cells.channel], stimuli=list(u), inputs=[cells.channel])


def locking(cells: Cells, model: Model, seed: int = 0) -> Locking:
    controller = ControlLoop(Settings(model=model.name, limit=limit_for(cells)), lambda _: model)
    run = ticks(cells, controller, [seed, 1])
    truths, _, commands = zip(*(next(run) for _ in range(CONTROLLED * TICKS)), strict=True)
    first, second = np.transpose(truths)
    lasts = [slice(end - 2 * TICKS, end) for end in range(2 * TICKS, len(first) + 1, TICKS)]
    gaps = np.array([lead(second[own], first[own]) for own in lasts])
    unserved = np.mean([command.status != Status.OK for command in commands[2 * TICKS :]])
    return Locking(gaps, float(unserved), controller.gain / model.omega)


def _row(path: Path) -> list[Any]:
    oscillator = oscillator_in(path)
    pair = Pair(oscillator, oscillator.channels[0])
    recording = probed(pair)
    strength = np.abs(recording.stimuli[0][-10 * TICKS :]).max() / limit_for(pair)
    cycles = len(recording.trajectories[0]) // TICKS
    row = [int(path.stem.removeprefix("BIOMD")), pair.channel, oscillator.period, cycles, strength]
    try:
        gaps, unserved, gain = locking(pair, train(recording, Training()))
    except PhasesyncError:
        return [*row, None, None, None]
    return [*row, gain, unserved, float(np.abs(gaps[-SCORED:]).max())]


def run(quick: bool) -> list[Table]:
    shared = os.environ.get("PHASESYNC_SHARED")
    paths = sorted(Path(shared, "biomodels").glob("BIOMD*.xml")) if shared else []
    if not paths:
        note = "Skipped: set PHASESYNC_SHARED to the folder that holds biomodels/."
        return [Table(TITLE, [], [], note)]
    if not installed("roadrunner"):
        return [Table(TITLE, [], [], "Skipped: it needs libRoadRunner, from the `sbml` extra.")]
    rows = [_row(path) for path in paths[: 2 if quick else None]]
    locked = sum((math.inf if row[-1] is None else row[-1]) < LOCKED for row in rows)
    header = ["model", "channel", "period", "cycles", "probe / limit", "gain / ω", "faulty ticks"]
    note = (
        f"{locked} of {len(rows)} pairs end within {LOCKED} rad, from {FIRST_GAP}, after "
        f"{CONTROLLED} cycles of control. The median listens and probes for "
        f"{np.median([row[3] for row in rows]):g} cycles."
    )
    return [Table(TITLE, [*header, "gap, rad"], rows, note)]
