"""`serve --record`: a tap that keeps every event of the loop."""

import time
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import msgpack

from controller.control.controller import Controller
from controller.control.responder import Event
from controller.model.folder import find_folder
from controller.runlog.format import RecordedModel, entry_of
from controller.runlog.writer import BlockWriter


def _start(controller: Controller) -> dict[str, Any]:
    return {
        "phasesync": version("phasesync"),
        "unix_time": time.time(),
        "settings": controller.settings.to_dict(),
        "models": {
            name: RecordedModel(str(find_folder(name).resolve()), model.checksum)._asdict()
            for name, model in controller.models.items()
        },
    }


class Recorder:
    """Creates the file on entry. Entries are packed after each reply, and handed over each tick.

    Packing them on the writer's thread would hold the interpreter's lock against the loop.
    """

    def __init__(self, path: Path, controller: Controller):
        self._path = path
        # A path need not be UTF-8.
        self._pack = msgpack.Packer(unicode_errors="surrogateescape").pack
        self._entries = [self._pack(("start", time.perf_counter(), _start(controller)))]

    def __enter__(self) -> Self:
        self._writer = BlockWriter(self._path)
        self._hand_over()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            self._entries.append(self._pack(("end", time.perf_counter())))
        self._hand_over()
        self._writer.close()

    def see(self, event: Event) -> None:
        self._entries.append(self._pack(entry_of(event, time.perf_counter())))

    def tick(self, server: object, now: float) -> None:
        self._hand_over()

    def describe(self) -> dict[str, Any]:
        return {"recording": {"file": str(self._path), "fault": self._writer.fault}}

    def _hand_over(self) -> None:
        if self._entries:
            self._writer.offer(self._entries)
            self._entries = []
