"""Start the demo's commands, show each as it would be typed, and wait for them."""

import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack

from controller.errors import PhasesyncError
from phasesync.cli.processes import running_listener, running_module

POLL_SECONDS = 0.02


class Processes(ExitStack):
    """Whatever was started is stopped when the block ends. Its output shows only if it fails."""

    def __init__(self) -> None:
        super().__init__()
        self._awaited: list[subprocess.Popen] = []

    def start(self, *arguments: object) -> None:
        _show(arguments)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        self._awaited.append(self.enter_context(running_module("phasesync", *arguments, **quiet)))

    def listen(self, *arguments: object, ends: bool = False) -> str:
        """Start a command that listens, and return its address. Wait for it if it `ends`."""
        _show(arguments)
        listener = running_listener("phasesync", *arguments, stderr=subprocess.PIPE)
        address, process = self.enter_context(listener)
        if ends:
            self._awaited.append(process)
        return address

    def wait(self) -> None:
        while self._awaited:
            time.sleep(POLL_SECONDS)
            for process in [each for each in self._awaited if each.poll() is not None]:
                self._awaited.remove(process)
                _check(process)


def run(*arguments: object) -> None:
    """Run one command to its end. What it prints is progress, as far as the demo goes."""
    _show(arguments)
    with running_module("phasesync", *arguments, stdout=sys.stderr) as process:
        process.wait()
    _check(process)


def _show(arguments: Sequence[object]) -> None:
    print(f"$ phasesync {shlex.join(map(str, arguments))}", file=sys.stderr, flush=True)


def _check(process: subprocess.Popen) -> None:
    if process.returncode:
        cause = process.stderr.read().strip() if process.stderr else ""
        raise PhasesyncError(
            f"A step of the demo ended with status {process.returncode}.\n{cause}".strip()
        )
