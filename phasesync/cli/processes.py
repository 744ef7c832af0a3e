"""Run phasesync's commands as child processes that never outlive their parent."""

import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from controller.errors import PhasesyncError
from controller.signals import stop_deferred
from controller.system import STOP_SIGNALS, tie_to_parent

FREE_PORT = "tcp://127.0.0.1:*"
EXIT_SECONDS = 5.0


def interrupt_on_stop_signals() -> None:
    """Take any request to stop as Ctrl-C, so that work is saved and children are stopped."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)


@contextmanager
def running_module(module: str, *arguments: object, **options: Any) -> Iterator[subprocess.Popen]:
    """`python -m module arguments`, stopped when the block ends. `options` go to Popen."""
    line = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    with stop_deferred():  # Python's hooks round a fork would swallow a KeyboardInterrupt
        process = subprocess.Popen(
            line, text=True, errors="replace", preexec_fn=tie_to_parent(), **options
        )
    with process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(EXIT_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()


class Daemon(NamedTuple):
    endpoint: str
    process: subprocess.Popen


@contextmanager
def running_listener(module: str, *arguments: object, **options: Any) -> Iterator[Daemon]:
    """A child whose first line of output ends with the endpoint that it has bound."""
    with running_module(module, *arguments, stdout=subprocess.PIPE, **options) as process:
        words = process.stdout.readline().split() if process.stdout else []
        if not words:
            cause = process.stderr.read() if process.stderr else ""
            raise PhasesyncError(f"The daemon did not start. {cause}".strip())
        yield Daemon(words[-1], process)


@contextmanager
def running_daemon(*arguments: object, **options: Any) -> Iterator[Daemon]:
    """`phasesync serve arguments`, on a free port unless they hold --bind."""
    line = ["serve", "--bind", FREE_PORT, *arguments]
    with running_listener("phasesync", *line, **options) as daemon:
        yield daemon
