"""Time and memory of reading a table, as it grows to ten million rows."""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from phasesync.bench.table import Table
from trainer.readers.read import read_recording

BLOCK_ROWS = 1000  # one second of signal
FORMS = ("numbers", "semicolons, decimal commas", "clock times")


def _write(path: Path, form: str, rows: int) -> None:
    """Time and two channels. Every second has the same samples, which makes writing quick."""
    angles = 2 * np.pi * np.arange(BLOCK_ROWS) / 100
    ends = [f".{k:03},{np.sin(a):.5f},{np.cos(a):.5f}\n" for k, a in enumerate(angles)]
    marks = str.maketrans(",.", ";," if form == FORMS[1] else ",.")
    ends = [end.translate(marks) for end in ends]
    with path.open("w") as file:
        file.write("time,a,b\n".translate(marks))
        for second in range(rows // BLOCK_ROWS):
            start = str(np.datetime64(second, "s") if form == FORMS[2] else second)
            file.write(start + start.join(ends))


def _peak_bytes() -> int:
    """Linux's ru_maxrss starts at the parent's, so its own account is asked instead."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _cost(path: Path, bare: bool) -> tuple[float, int]:
    memory, start = _peak_bytes(), time.process_time()
    if bare:
        np.loadtxt(path, delimiter=",", skiprows=1)
    else:
        read_recording(path)
    return time.process_time() - start, _peak_bytes() - memory


def _measured(path: Path, bare: bool = False) -> tuple[float, int]:
    """In a fresh process, whose peak memory is this reading's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_cost, path, bare).result()


def run(quick: bool) -> list[Table]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for count in (10**5, 10**6) if quick else (10**6, 10**7):
            _write(path, FORMS[0], count)
            bare, _ = _measured(path, bare=True)
            for form in FORMS:
                _write(path, form, count)
                seconds, memory = _measured(path)
                rows.append(
                    [form, count, seconds, 1e6 * seconds / count, seconds / bare, memory / count]
                )
    return [
        Table(
            "Reading a table of time and two channels",
            ["form", "rows", "CPU s", "µs a row", "over numpy.loadtxt", "peak bytes a row"],
            sorted(rows, key=lambda row: str(row[0])),
            "numpy.loadtxt reads the same samples as plain numbers, and checks nothing.",
        )
    ]
