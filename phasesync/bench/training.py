"""The whole `train` command beside the paper's recipe, which is timed in part and extrapolated."""

import subprocess
import tempfile
import time
from pathlib import Path

from controller.errors import PhasesyncError, require
from controller.system import peak_memory
from phasesync.bench.harness import ResultTable, some
from phasesync.cli.processes import running_module

SYSTEM, CHANNELS = "hodgkin-huxley", 4
TIMED_STEPS = 150  # of the paper's recipe, both before and after ours
LOOK_SECONDS = 0.1


def _cost(*arguments: object) -> tuple[float, float]:
    """A command's seconds and peak GiB."""
    began, peak = time.perf_counter(), 0
    with running_module("phasesync", *arguments, stdout=subprocess.DEVNULL) as child:
        while child.poll() is None:
            peak = max(peak, peak_memory(child.pid))
            time.sleep(LOOK_SECONDS)
    if child.returncode:
        raise PhasesyncError(f"`phasesync {arguments[0]}` failed, for the reason above.")
    return time.perf_counter() - began, peak / 2**30


def run(quick: bool) -> list[ResultTable]:
    require("torch", "train", "The training benchmark")
    from trainer.paper.descent import PUBLISHED_STEPS, seconds_a_step

    before = seconds_a_step(CHANNELS, TIMED_STEPS)
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in some([1000, 10_000], quick):
            data, model = Path(folder, f"{count}.npz"), Path(folder, f"model-{count}")
            _cost("generate", SYSTEM, "--trajectories", count, "-o", data)
            costs[count] = _cost("train", data, "-o", model)
    paper = PUBLISHED_STEPS * (before + seconds_a_step(CHANNELS, TIMED_STEPS)) / 2
    rows: list[list[object]] = [["the paper's recipe, extrapolated", paper, 100, None]]
    rows += [
        [f"train, {count:,} trials", seconds, 100 * seconds / paper, memory]
        for count, (seconds, memory) in costs.items()
    ]
    header = ["run", "seconds", "% of the paper's", "peak GiB"]
    return [ResultTable(f"Training time on {SYSTEM}", header, rows)]
