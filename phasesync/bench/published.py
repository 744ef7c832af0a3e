"""Oscillators that others published as SBML files: learned, and then locked as a pair."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from controller.arrays import Array, wrap
from controller.control.settings import Settings
from controller.errors import PhasesyncError, installed
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from phasesync.bench.cases import Case, trained
from phasesync.bench.harness import ResultTable, Row, results, shared, some, start
from phasesync.bench.sensitivity import YARDSTICK, hard_score, train_and_score
from phasesync.evaluation.comparison import PHASES
from plant_sim.catalogue import find_system
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.experiments import FIRST_GAP
from plant_sim.loop import ClosedLoop, controller_of
from plant_sim.rig import Rig, RigSettings

SKIPPED = "Skipped: it needs the `sbml` extra, and PHASESYNC_SHARED to hold biomodels/."
# From the whole state, under the paper's law.
WHOLE_TICKS, WHOLE_GAIN, WHOLE_CYCLES = 200, 0.5, 20  # the first two are a period
CLOSE, WHOLE_LOCKED = 0.05, 0.05  # of Z, and rad
# From one channel, with a limit and nothing else.
TICKS, NOISE, LIMIT = 100, 0.02, 3.0  # a period, in σ, and in σ a period
CONTROLLED, SCORED, LOCKED = 60, 3, 0.15  # cycles, cycles and rad
MAX_CYCLES = 4000  # of a probe


def _rows(row: Callable[[Path], Row], quick: bool) -> list[Row]:
    folder = shared("biomodels") if installed("roadrunner") else None
    paths = some(sorted(folder.glob("*.xml")) if folder else [], quick, 2)
    found = results(start(row, path) for path in paths)
    labels = [path.stem.removeprefix("BIOMD").lstrip("0") for path in paths]
    return [[label, *cells] for label, cells in zip(labels, found, strict=True)]


def _locked(gaps: list[float | None], within: float) -> int:
    return sum(gap is not None and gap < within for gap in gaps)


def _pair(cycle: Cycle, settings: RigSettings, seed: int = 0) -> Rig:
    random = np.random.default_rng([0, seed])
    return Rig(cycle.system, cycle, np.array([0, FIRST_GAP]), settings, random)


def _from_whole_state(path: Path) -> Row:
    case, gap = Case(find_system(str(path))), None
    score, model = train_and_score(case, off_cycle=False)
    if model:
        rig = _pair(case.cycle, RigSettings(case.cycle.period / WHOLE_TICKS))
        with suppress(PhasesyncError):  # the model may drive nothing
            controller = controller_of(model, gain=WHOLE_GAIN / case.cycle.period)
            ClosedLoop(rig, controller).run(WHOLE_CYCLES * case.cycle.period)
            gap = float(abs(wrap(np.diff(case.cycle.phase(rig.states)))[0]))
    return [len(case.system.channels), score.verdict, score.claim, score.error, gap, score.seconds]


def biomodels(quick: bool) -> list[ResultTable]:
    title = "Published oscillators, from their whole state"
    if not (rows := _rows(_from_whole_state, quick)):
        return [ResultTable(title, [], [], SKIPPED)]
    seconds = start(hard_score, YARDSTICK).result().seconds
    close = sum(row[2] == "fixed" and row[4] < CLOSE for row in rows)
    note = (
        f"Of {len(rows)}, {close} give Z within {CLOSE:.0%}, and "
        f"{_locked([row[5] for row in rows], WHOLE_LOCKED)} lock a pair. "
        f"{YARDSTICK} trains in {seconds:.0f} s of CPU."
    )
    header = ["model", "channels", "Z", "claimed", "PSF", "last gap", "time over HH's"]
    return [ResultTable(title, header, [[*row[:-1], row[-1] / seconds] for row in rows], note)]


def _best_channel(cycle: Cycle) -> int:
    """The one whose pushes move the phase most. A push on a conserved sum changes the period."""
    free = np.isclose(np.diag(cycle.system.free_directions(cycle.scale)), 1)
    effects = np.linalg.norm(cycle.sensitivity(PHASES), axis=0) * cycle.scale
    return int(np.lexsort([effects, free])[-1])


def _gap(pair: Array) -> float:
    """In radians, between the fundamentals of two signals, [a few periods of ticks, 2]."""
    turns = np.hanning(len(pair)) * np.exp(-1j * math.tau / TICKS * np.arange(len(pair)))
    first, second = turns @ (pair - pair.mean(axis=0))
    return abs(float(np.angle(second / first)))


def _from_one_channel(path: Path) -> Row:
    cycle = find_cycle(find_system(str(path)))
    column, period = _best_channel(cycle), cycle.period
    channel, size = cycle.system.channels[column], cycle.scale[column]
    settings = RigSettings(period / TICKS, [channel], {channel: NOISE * size})
    limit = LIMIT * size / period
    probe = Probe(Settings(limit=limit), Stimulation(seed=0, for_control=True))
    data = ClosedLoop(_pair(cycle, settings), probe).record_probe(MAX_CYCLES * period)
    strength = np.abs(data.u[0, -10 * TICKS :]).max() / limit
    row = [channel, period, data.x.shape[1] // TICKS, strength]
    try:
        controller = controller_of(model := trained(data), limit=limit)
        history = ClosedLoop(_pair(cycle, settings, seed=1), controller).run(CONTROLLED * period)
    except PhasesyncError:
        return [*row, None, None, None]
    ends = len(history.t) - TICKS * np.arange(SCORED)
    gap = max(_gap(history.states[end - 2 * TICKS : end, :, column]) for end in ends)
    return [*row, controller.gain / model.omega, history.since(2 * period).faulty.mean(), gap]


def learning(quick: bool) -> list[ResultTable]:
    title = "Published oscillators, probed and then locked through one channel"
    if not (rows := _rows(_from_one_channel, quick)):
        return [ResultTable(title, [], [], SKIPPED)]
    header = ["model", "channel", "period", "cycles", "probe / limit", "gain / ω", "faulty ticks"]
    note = (
        f"{_locked([row[-1] for row in rows], LOCKED)} of {len(rows)} pairs end within {LOCKED} "
        f"rad, from {FIRST_GAP}, after {CONTROLLED} cycles of control. The median listens and "
        f"probes for {np.median([row[3] for row in rows]):g} cycles."
    )
    return [ResultTable(title, [*header, "gap, rad"], rows, note)]
