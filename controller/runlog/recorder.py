"""A tap that keeps every event of the loop, for `serve --record` and for the probe."""

import time
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol, Self

import msgpack

from controller.control.events import Event
from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.model.folder import files_of, find_folder
from controller.runlog.format import CONTROL_VERSION, EntryWriter, RecordedModel, decisive_parts
from controller.runlog.writer import BlockWriter

CLOSING_SECONDS = 0.5  # the daemon must be gone within a second of a signal


class Recorded(Protocol):
    """The controller, or a probe, which has no models."""

    @property
    def settings(self) -> Settings: ...

    @property
    def models(self) -> Mapping[str, Any]: ...


class EntriesLost(PhasesyncError):
    pass


def _start(recorded: Recorded) -> dict[str, Any]:
    return {
        "phasesync": version("phasesync"),
        "control_version": CONTROL_VERSION,
        "unix_time": time.time(),
        "settings": recorded.settings.to_dict(),
        "models": {
            name: RecordedModel(
                str(find_folder(name).resolve()), model.checksum, decisive_parts(model.manifest)
            )._asdict()
            for name, model in recorded.models.items()
        },
    }


class Recorder:
    """Creates the file on entry, and raises EntriesLost on exit unless it holds the whole run.

    Entries are packed after each reply, and handed over each tick. Packing them on the writer's
    thread would hold the interpreter's lock against the loop.
    """

    def __init__(self, path: Path, recorded: Recorded, patience: float = CLOSING_SECONDS):
        self._path, self._patience = path, patience
        # A path need not be UTF-8.
        self._pack = msgpack.Packer(unicode_errors="surrogateescape").pack
        self._format, self._start = EntryWriter(), _start(recorded)
        self._models = {
            name: files_of(model.manifest, model.graphs) for name, model in recorded.models.items()
        }
        self._entries: list[bytes] = []

    def __enter__(self) -> Self:
        self.writer = BlockWriter(self._path)
        self._write_alone("start", self._start)
        self._write_alone("models", self._models)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._hand_over()
        if failure is None:
            self._write_alone("end", {"start": self._start, "joins": self._format.joins})
        if (cause := self.writer.close(self._patience)) and failure is None:
            raise EntriesLost(
                f"Part of the run is missing from {self._path}: {cause}. Record to a disk with "
                "room that keeps up, and leave the file alone until the run ends."
            )

    def see(self, event: Event) -> None:
        self._entries.append(self._pack(self._format.entry_of(event, time.perf_counter())))

    def tick(self, server: object, now: float) -> None:
        self._hand_over()

    def describe(self) -> dict[str, Any]:
        return {"recording": {"file": str(self._path), "fault": self.writer.fault}}

    def _hand_over(self) -> None:
        self.writer.offer(self._entries)
        self._entries = []

    def _write_alone(self, kind: str, content: Mapping[str, Any]) -> None:
        """In a block of its own, so that damage to it costs nothing else."""
        self.writer.offer([self._pack((kind, time.perf_counter(), content))])
