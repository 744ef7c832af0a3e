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
FORMS = {"numbers": (10**6, 10**7), "clock times": (10**6, 3 * 10**6)}  # and their rows
QUICK_SHARE = 10


def write_table(path: Path, form: str, rows: int) -> None:
    """Time and two channels. Every second has the same samples, which makes writing quick."""
    angles = 2 * np.pi * np.arange(BLOCK_ROWS) / 100
    ends = [f".{k:03},{np.sin(a):.5f},{np.cos(a):.5f}\n" for k, a in enumerate(angles)]
    with path.open("w") as file:
        file.write("time,a,b\n")
        for second in range(rows // BLOCK_ROWS):
            start = str(np.datetime64(second, "s") if form == "clock times" else second)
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
    rows, bare = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for form, counts in FORMS.items():
            for count in (count // QUICK_SHARE if quick else count for count in counts):
                write_table(path, form, count)
                bare = bare or _measured(path, bare=True)[0] / count
                seconds, memory = _measured(path)
                each = seconds / count
                rows.append([form, count, seconds, 1e6 * each, each / bare, memory / count])
    return [
        Table(
            "Reading a table of time and two channels",
            ["form", "rows", "CPU s", "µs a row", "over numpy.loadtxt", "peak bytes a row"],
            rows,
            "The ratio is to the time that numpy.loadtxt, which checks nothing, takes for a row "
            "of the first table.",
        )
    ]
