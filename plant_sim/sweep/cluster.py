"""Spread a sweep's runs over Dask workers."""

import logging
import operator
import pickle
import signal
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from functools import partial

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, as_completed
from distributed.client import FutureCancelledError
from distributed.comm import CommClosedError

from controller.errors import PhasesyncError
from plant_sim.sweep.runs import SweepCondition, SweepOutcome, SweepSetup, run_batch

CONNECT_SECONDS = 10


def _local_cluster(workers: int) -> LocalCluster:
    # Workers inherit this, so they ignore Ctrl-C and leave it to this process to close them.
    usual = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves HTTP even with no dashboard, by default on port 8787.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    finally:
        signal.signal(signal.SIGINT, usual)


def _connect(address: str | LocalCluster) -> Client:
    try:
        return Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise PhasesyncError(
            f"No Dask scheduler answers at {address}: {error}.\n"
            "Give the address that `dask scheduler` printed, or leave out --scheduler."
        ) from error


def _run_numbered(
    setup: SweepSetup, batches: Sequence[Sequence[SweepCondition]], k: int
) -> list[SweepOutcome]:
    return run_batch(setup, batches[k])


def run_on_dask(
    setup: SweepSetup,
    batches: Sequence[Sequence[SweepCondition]],
    scheduler: str | None,
    workers: int | None,
    warn: Callable[[str], None],
) -> Generator[tuple[SweepCondition, SweepOutcome], None, None]:
    """Yield the runs as they end. Those of a worker that dies are given to another."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        local = min(workers or CPU_COUNT, len(batches))
        client = stack.enter_context(
            _connect(scheduler or stack.enter_context(_local_cluster(local)))
        )
        if scheduler and not client.nthreads():
            warn(f"The scheduler at {scheduler} has no workers yet. Waiting for one.")
        # The scheduler unpickles every task, and may lack phasesync, so the work goes as bytes.
        # Unlike scattered data, a task's result is made again when its worker dies.
        work = pickle.dumps(partial(_run_numbered, setup, batches))
        shared = client.submit(pickle.loads, work, pure=False)
        runs = client.map(operator.call, [shared] * len(batches), range(len(batches)), pure=False)
        batch_of = dict(zip(runs, batches, strict=True))
        try:
            for run in as_completed(runs):
                yield from zip(batch_of[run], run.result(), strict=True)
        except (KilledWorker, FutureCancelledError, CommClosedError, ImportError) as error:
            raise PhasesyncError(
                f"The Dask cluster failed: {error}\nCheck that it is up, and that its workers have "
                "this version of phasesync. The finished runs are kept, and the same command "
                "resumes the sweep."
            ) from error
