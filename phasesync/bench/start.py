"""The first start of `serve`, which compiles the step, beside the second."""

import os
import subprocess
import tempfile
import time

import numpy as np

from phasesync.bench.harness import ResultTable
from phasesync.bench.round_trips import MODEL, configured
from phasesync.cli.processes import running_daemon

TURNS = 3


def _seconds_to_serve(folder: str) -> float:
    environment, began = os.environ | {"NUMBA_CACHE_DIR": folder}, time.perf_counter()
    with running_daemon(MODEL, *configured(), env=environment, stderr=subprocess.PIPE):
        return time.perf_counter() - began


def run(quick: bool) -> list[ResultTable]:
    turns = []
    for _ in range(1 if quick else TURNS):
        with tempfile.TemporaryDirectory() as folder:
            turns.append([_seconds_to_serve(folder) for _ in range(2)])
    first, second = np.median(turns, axis=0)
    header = ["with an empty cache", "the next time", "ratio"]
    return [
        ResultTable("Seconds until `serve` is listening", header, [[first, second, first / second]])
    ]
