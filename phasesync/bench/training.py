"""The whole `train` command beside the paper's recipe, which is timed in part and extrapolated."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from controller.errors import PhasesyncError, require
from controller.system import peak_memory
from phasesync.bench.table import Table

SYSTEM, CHANNELS = "hodgkin-huxley", 4
TIMED_STEPS = 150  # of the paper's recipe, both before and after ours
LOOK_SECONDS = 0.1


def _cost(*arguments: object) -> tuple[float, float]:
    """A command's seconds and peak GiB."""
    began = time.perf_counter()
    command = [sys.executable, "-P", "-m", "phasesync", *map(str, arguments)]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    peak = 0
    while child.poll() is None:
        peak = max(peak, peak_memory(child.pid))
        time.sleep(LOOK_SECONDS)
    if child.returncode:
        raise PhasesyncError(f"`phasesync {arguments[0]}` failed, for the reason above.")
    return time.perf_counter() - began, peak / 2**30


def run(quick: bool) -> list[Table]:
    require("torch", "train", "The training benchmark")
    from trainer.paper.descent import PUBLISHED_STEPS, seconds_a_step

    before = seconds_a_step(CHANNELS, TIMED_STEPS)
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in [1000] if quick else [1000, 10_000]:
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
    return [Table(f"Training time on {SYSTEM}", header, rows)]
