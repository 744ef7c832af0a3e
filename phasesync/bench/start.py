"""The first start of `serve`, which compiles the step, beside the second."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from phasesync.bench.round_trips import MODEL, guarded
from phasesync.bench.table import Table
from phasesync.cli.processes import running_daemon

TURNS = 3


def _seconds_to_serve(folder: Path) -> float:
    environment, began = os.environ | {"NUMBA_CACHE_DIR": str(folder)}, time.perf_counter()
    with running_daemon(MODEL, *guarded(folder), env=environment, stderr=subprocess.PIPE):
        return time.perf_counter() - began


def run(quick: bool) -> list[Table]:
    turns = []
    for _ in range(1 if quick else TURNS):
        with tempfile.TemporaryDirectory() as folder:
            turns.append([_seconds_to_serve(Path(folder)) for _ in range(2)])
    first, second = np.median(turns, axis=0)
    return [
        Table(
            "Seconds until `serve` is listening",
            ["with an empty cache", "the next time", "ratio"],
            [[first, second, first / second]],
        )
    ]
