"""What all sections share: their tables, the folder of real data, and a process for each core."""

import os
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

from controller.system import usable_cores

MAX_WORKERS = 4  # each may take 2 GB
SKIPPED = "Skipped the real data: set PHASESYNC_SHARED to the folder that holds recordings/."
TRAINING_SHARE = 0.6  # of a signal, whose rest is scored

Item = TypeVar("Item")
Row = list[Any]
_starting = threading.Lock()


@dataclass(frozen=True)
class ResultTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]  # numbers stay numbers, for the sake of --json
    note: str = ""  # a summary, or why it was skipped; the method is in docs/benchmarks


def some(items: Iterable[Item], quick: bool, count: int = 1) -> list[Item]:
    """All the items, or the first few for --quick."""
    return list(items)[: count if quick else None]


def shared(name: str) -> Path | None:
    """A file or folder under PHASESYNC_SHARED, if it is there."""
    folder = os.environ.get("PHASESYNC_SHARED")
    return path if folder and (path := Path(folder, name)).exists() else None


def _use_one_thread() -> None:
    """NumPy reads this as it loads. Its idle threads spin, which would double every CPU time."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


@cache
def workers() -> ProcessPoolExecutor:
    count = min(usable_cores(), MAX_WORKERS)
    return ProcessPoolExecutor(count, get_context("spawn"), _use_one_thread)


def _announced(function: Callable[..., Item], *arguments: Hashable) -> Item:
    began, result = time.process_time(), function(*arguments)
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    print(f"{time.process_time() - began:4.0f} s:", name, *arguments, file=sys.stderr, flush=True)
    return result


@cache
def _job(function: Callable[..., Any], *arguments: Hashable) -> Future:
    return workers().submit(_announced, function, *arguments)


def start(function: Callable[..., Item], *arguments: Hashable) -> Future[Item]:
    """Call a function in a worker. Sections that make the same call share its result."""
    with _starting:
        return _job(function, *arguments)


def results(jobs: Iterable[Future[Item]]) -> list[Item]:
    return [job.result() for job in list(jobs)]
