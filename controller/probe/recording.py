"""A probe's file: a run log while the probe runs, and a dataset of the same name once it ends."""

import math
from pathlib import Path
from typing import Any, Self

from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.probe.probe import Probe
from controller.runlog.export import Dataset, dataset_of
from controller.runlog.reader import RunLog
from controller.runlog.recorder import EntriesLost, Recorder
from controller.runlog.writer import is_named
from controller.storage.outputs import cannot_write

MAX_LOG_BYTES = 2**30  # half of what `train` opens; long plans reach this before MAX_VALUES
CLOSING_SECONDS = 10.0  # a recording is worth a longer wait for the disk than a daemon's log
FAREWELL_SECONDS = 2.0  # for a plant's next state, so that it can be told of the end
LINE_SECONDS = 5.0  # a line of progress at least this often,
LINES = 10  # and at each such part of the whole


class ProbeRecorder(Recorder):
    """Also logs how far the probe has come, and ends it when it is done. Then call `save`.

    Hold one `claim` of the path round both, so that the dataset takes the place of its own log.
    """

    def __init__(self, path: Path, probe: Probe):
        super().__init__(path, probe, CLOSING_SECONDS)
        self._probe = probe
        self._part, self._logged = 0, -LINE_SECONDS
        self.damaged, self._ends_at = False, math.inf

    def __enter__(self) -> Self:
        super().__enter__()
        try:
            self._log = self._path.open("rb")  # it can be read this way even if it is deleted
        except OSError as error:
            raise cannot_write(self._path, error) from error
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            super().__exit__(failure)
        except EntriesLost:
            if self.writer.unwritten:
                raise

    def flush(self) -> str | None:
        """Hand over what has come. Returns why no more can be kept, if so."""
        self._hand_over()
        full = self.writer.offered > MAX_LOG_BYTES
        return (
            f"it is at its limit of {MAX_LOG_BYTES >> 30} GiB on disk"
            if full
            else self.writer.stopped
        )

    def tick(self, server: Any, now: float) -> None:
        probe = self._probe
        part = LINES * probe.cycles // probe.goal
        if probe.plants and (part > self._part or now - self._logged >= LINE_SECONDS):
            self._part, self._logged = part, now
            if all(subject.reader.counter for subject in probe.plants.values()):
                known = f", and Z is known to {probe.error:.0%}" if probe.error else ""
                log.info("%d of %d cycles%s", probe.cycles, probe.goal, known)
            else:
                log.info("Listening for a steady rhythm: 0 of %d cycles", probe.goal)
        if cause := self.flush():  # nothing is stimulated for a recording that cannot be kept
            log.warning("The probe stops: %s", cause)
        if cause or now > self._ends_at:
            server.stop()
        elif probe.finished:
            told = probe.told >= probe.plants.keys()  # and a tick more lets those replies leave
            self._ends_at = min(self._ends_at, now + FAREWELL_SECONDS * (not told))

    def save(self) -> Dataset:
        """Put the dataset in the log's place."""
        path = self._path
        with self._log as file:
            is_there = is_named(file.fileno(), path)
            if self._probe.first:
                dataset = dataset_of(run := RunLog(path, file))
        if not self._probe.first:
            if is_there:
                path.resolve().unlink()
            raise PhasesyncError(f"No plant sent any states, so {path} was not written.")
        self.damaged = bool(run.damage)
        try:
            dataset.write(path)
        except PhasesyncError as error:
            kept = f"\nThe recording is still in {path}, which `train` opens as it is."
            raise PhasesyncError(f"{error}{kept * is_there}") from error
        return dataset
