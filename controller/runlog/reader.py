"""Read a run log, as far as it goes."""

import zlib
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Any

import msgpack

from controller.control.config import settings_from
from controller.control.responder import Event
from controller.errors import PhasesyncError
from controller.runlog.format import FORMAT, FORMAT_VERSION, Entry, EntryReader, RecordedModel
from controller.runlog.writer import MAX_BACKLOG_BYTES

HEAD_BYTES = 1024
_MALFORMED = (LookupError, TypeError, ValueError, OverflowError, msgpack.UnpackException)


class Ending(StrEnum):
    COMPLETE = "complete"
    CUT_SHORT = "cut_short"  # the daemon was killed, ran out of disk, or is still running
    DAMAGED = "damaged"


def _head_length(path: Path, start: bytes) -> int:
    unpacker = msgpack.Unpacker(max_buffer_size=HEAD_BYTES)
    unpacker.feed(start)
    try:
        head = unpacker.unpack()
        ours, newer = head["format"] == FORMAT, head["format_version"] > FORMAT_VERSION
    except _MALFORMED:
        ours = newer = False
    if not ours:
        raise PhasesyncError(f"{path} is not a run log. Give a file that `serve --record` wrote.")
    if newer:
        raise PhasesyncError(
            f"{path} has format version {head['format_version']}, which is newer than this "
            f"phasesync reads (version {FORMAT_VERSION}). Upgrade phasesync."
        )
    return int(unpacker.tell())


def _unpacker(source: Any, **limits: int) -> msgpack.Unpacker:
    return msgpack.Unpacker(source, unicode_errors="surrogateescape", **limits)


class RunLog:
    """Iterate for the events, one block in memory at a time. Then `ending` and `seconds` hold."""

    def __init__(self, path: Path):
        self.path = path
        self.ending, self.seconds = Ending.CUT_SHORT, 0.0
        try:
            _, clock, start = next(self._entries())
            self._started, self.unix_time = float(clock), float(start["unix_time"])
            self.settings = settings_from(start["settings"])
            self.models = {
                name: RecordedModel(str(model["folder"]), str(model["checksum"]))
                for name, model in start["models"].items()
            }
        except (StopIteration, AttributeError, *_MALFORMED):
            raise PhasesyncError(
                f"{path} is damaged or cut off at its very start, and holds nothing to replay."
            ) from None

    def _entries(self) -> Iterator[Entry]:
        try:
            with self.path.open("rb") as file:
                file.seek(_head_length(self.path, file.read(HEAD_BYTES)))
                limits = {"max_buffer_size": 2 * MAX_BACKLOG_BYTES, "max_array_len": 2}
                for checksum, content in _unpacker(file, max_map_len=0, **limits):
                    if zlib.crc32(content) != checksum:
                        raise ValueError("wrong checksum")
                    entries = _unpacker(None, max_buffer_size=len(content))
                    entries.feed(content)
                    yield from entries
        except OSError as error:
            raise PhasesyncError(f"Cannot read {self.path}: {error.strerror or error}.") from error

    def __iter__(self) -> Iterator[Event]:
        reader, entries = EntryReader(), self._entries()
        next(entries)
        try:
            for kind, clock, *content in entries:
                self.seconds = clock - self._started
                if kind == "end":
                    self.ending = Ending.COMPLETE
                    return
                yield reader.event_of(kind, content)
        except (PhasesyncError, *_MALFORMED):
            self.ending = Ending.DAMAGED
