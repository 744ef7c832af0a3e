"""Run `phasesync train` beside a daemon, which must not import it or wait for it."""

import re
import subprocess
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.errors import PhasesyncError
from controller.system import give_way
from phasesync.cli.processes import running_module

PROGRESS = re.compile(r" *(\d+)% (.+)")  # as `progress_bar` prints it off a terminal
KEPT_LINES = 6  # of a refusal


class TrainingProcess:
    def __init__(self, process: subprocess.Popen):
        self._process = process

    def follow(self, progress: Callable[[str, float], None]) -> None:
        said: deque[str] = deque(maxlen=KEPT_LINES)
        crashed = False
        for line in self._process.stderr or ():
            if step := PROGRESS.match(line):
                progress(step[2], int(step[1]) / 100)
                said.clear()
            else:
                said.append(line)
                crashed |= line.startswith("Traceback")
        if (code := self._process.wait()) == 1 and said and not crashed:
            raise PhasesyncError("".join(said))
        if crashed:
            raise PhasesyncError(f"The trainer crashed: {said[-1].strip()}.")
        if code:
            how = f"was killed by signal {-code}" if code < 0 else f"ended with the code {code}"
            raise PhasesyncError(f"The trainer {how}. Check that there is memory to spare.")

    def stop(self) -> None:
        self._process.kill()


@contextmanager
def training_process(dataset: Path, model: Path, band: str | None) -> Iterator[TrainingProcess]:
    line = ["train", dataset.absolute(), "--out", model, *([f"--band={band}"] if band else [])]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with running_module("phasesync", *line, **pipes) as process:
        give_way(process.pid)
        yield TrainingProcess(process)
