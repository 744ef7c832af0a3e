"""Read a run log: as far as it goes, and past any damage."""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgpack

from controller.control.config import settings_from
from controller.control.events import Event
from controller.errors import PhasesyncError
from controller.model.runtime import Model, model_from
from controller.runlog.format import (
    CONTROL_VERSION,
    FORMAT,
    FORMAT_VERSION,
    FRAME,
    FRAME_BYTES,
    MAX_BLOCK_BYTES,
    Entry,
    EntryReader,
    RecordedModel,
)

HEAD_BYTES = 1024
SEARCHED_BYTES = 2**20  # at a time
LISTED_DAMAGE = 3
_MALFORMED = (
    *(LookupError, TypeError, ValueError, OverflowError, AttributeError),
    *(msgpack.UnpackException, PhasesyncError),
)


class Ending(StrEnum):
    COMPLETE = "complete"
    CUT_SHORT = "cut_short"  # the daemon was killed, ran out of disk, or is still running
    DAMAGED = "damaged"


class Damage(NamedTuple):
    first_byte: int
    last_byte: int
    seconds: float  # into the run
    lost: bool  # whether entries are


def _unpacker(content: bytes) -> msgpack.Unpacker:
    unpacker = msgpack.Unpacker(max_buffer_size=len(content), unicode_errors="surrogateescape")
    unpacker.feed(content)
    return unpacker


def _entries_with(checksum: int, content: bytes) -> bytes:
    """The first entries of `content` that have this checksum, if any do."""
    unpacker, end, running = _unpacker(content), 0, 0
    with suppress(*_MALFORMED):
        while not end or running != checksum:
            unpacker.skip()
            running, end = zlib.crc32(content[end : unpacker.tell()], running), unpacker.tell()
        return content[:end]
    return b""


class _Blocks:
    """The blocks of an open file, as long as it was when it was opened."""

    def __init__(self, file: BinaryIO):
        self._file, self.size = file, file.seek(0, os.SEEK_END)

    def read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(max(min(end, self.size, start + MAX_BLOCK_BYTES) - start, 0))

    def _frame(self, offset: int) -> tuple[int, int, int] | None:
        """The checksum that a block states, and where it says that its entries start and end."""
        if not (found := FRAME.match(self.read(offset, offset + FRAME_BYTES))):
            return None
        start = offset + found.end()
        return msgpack.unpackb(found[1]), start, start + int.from_bytes(found[2][1:], "big")

    def _intact(self, offset: int) -> tuple[bytes, int] | None:
        checksum, start, end = self._frame(offset) or (0, 0, 0)
        if start < end <= self.size and zlib.crc32(content := self.read(start, end)) == checksum:
            return content, end
        return None

    def next_intact(self, offset: int, end: int) -> int:
        """Where the first intact block from `offset` begins, or else `end`."""
        for start in range(offset, end, SEARCHED_BYTES):
            stretch, place = self.read(start, start + SEARCHED_BYTES + 2 * FRAME_BYTES), 0
            while found := FRAME.search(stretch, place):
                place = found.start() + 1
                kind = stretch[found.end() + 2 : found.end() + 5]  # spares most checksums
                if kind.isalpha() and self._intact(start + found.start()):
                    return start + found.start()
        return end

    def walk(
        self, offset: int, damaged: Callable[[int, int, bool], None]
    ) -> Iterator[tuple[int, int, bytes]]:
        """Each block's first byte, end and entries. `damaged` is told of what lies between."""
        while offset < self.size:
            if intact := self._intact(offset):
                content, following = intact
            else:
                following, frame = self.next_intact(offset + 1, self.size), self._frame(offset)
                content = _entries_with(frame[0], self.read(frame[1], following)) if frame else b""
                if frame and content:  # only its length is wrong
                    damaged(offset, frame[1], False)
                    following = frame[1] + len(content)
                elif following < self.size or not self._is_cut(offset):
                    damaged(offset, following, True)
            if content:
                yield offset, following, content
            offset = following

    def _is_cut(self, offset: int) -> bool:
        """Whether the rest of the file is the beginning of a block."""
        if frame := self._frame(offset):
            return frame[2] > self.size
        return self.size - offset < FRAME_BYTES and self.read(offset, offset + 1) == b"\x92"


class RunLog:
    """Iterate for the events, one block in memory at a time. Then `ending` and `damage` hold.

    `file` is the log, already open, for one that may have lost its name.
    """

    def __init__(self, path: Path, file: BinaryIO | None = None):
        self.path, self._file = path, file
        self.ending, self.seconds = Ending.CUT_SHORT, 0.0
        self.damage: list[Damage] = []
        with self._opened() as blocks:
            self._first_block = self._head_length(blocks)
            first = next(blocks.walk(self._first_block, lambda *_: None), (0, 0, b"\x90"))[2]
        try:
            kind, clock, *content = _unpacker(first).unpack()
            start = content[0] if kind == "start" else self._copies["start"]
            self._started, self.unix_time = float(clock), float(start["unix_time"])
            self.control_version = int(start.get("control_version", 1))
            self.settings = settings_from(start["settings"], sized=True)
            self.models = {
                name: RecordedModel(
                    str(model["folder"]), str(model["checksum"]), dict(model.get("manifest", {}))
                )
                for name, model in start["models"].items()
            }
        except _MALFORMED:
            raise PhasesyncError(
                f"{path} is damaged or cut off at its very start, and holds nothing to replay."
            ) from None

    @property
    def of_a_probe(self) -> bool:
        return not (self.models or self.settings.learn)

    @property
    def of_an_earlier_release(self) -> bool:
        return self.control_version < CONTROL_VERSION

    @contextmanager
    def _opened(self) -> Iterator[_Blocks]:
        try:
            with nullcontext(self._file) if self._file else self.path.open("rb") as file:
                yield _Blocks(file)
        except OSError as error:
            raise PhasesyncError(f"Cannot read {self.path}: {error.strerror or error}.") from error

    def _head_length(self, blocks: _Blocks) -> int:
        """0 if the head is damaged, which then reads as any other damage."""
        unpacker, version = _unpacker(blocks.read(0, HEAD_BYTES)), 0
        with suppress(*_MALFORMED):
            if (head := unpacker.unpack())["format"] == FORMAT:
                version = int(head["format_version"])
        if version > FORMAT_VERSION:
            raise PhasesyncError(
                f"{self.path} has format version {version}, which is newer than this phasesync "
                f"reads (version {FORMAT_VERSION}), unless its head is damaged. Upgrade phasesync."
            )
        if version < 1 and blocks.next_intact(0, SEARCHED_BYTES) == SEARCHED_BYTES:
            raise PhasesyncError(
                f"{self.path} is not a run log. Give a file that `serve --record` wrote."
            )
        return int(unpacker.tell()) if version >= 1 else 0

    def _kept_alone(self, kind: str) -> Any:
        """The content of the entry of this kind, which has a block of its own. It may be lost."""
        with self._opened() as blocks:
            for *_, content in blocks.walk(self._first_block, lambda *_: None):
                with suppress(*_MALFORMED):
                    if (entry := _unpacker(content).unpack())[0] == kind:
                        return entry[2]
        return {}

    @cached_property
    def _copies(self) -> Any:
        """The start and the joins again, which a clean end holds."""
        return self._kept_alone("end")

    def carried_model(self, name: str) -> Model | None:
        with suppress(*_MALFORMED, OSError):
            return model_from(self._kept_alone("models")[name], name)
        return None

    def __iter__(self) -> Iterator[Event]:
        self.ending, self.seconds, self.damage = Ending.CUT_SHORT, 0.0, []
        reader = EntryReader()
        with self._opened() as blocks:
            for first, end, content in blocks.walk(self._first_block, self._note_damage):
                try:
                    for entry in _unpacker(content):
                        if entry[0] == "end":
                            self.ending = Ending.COMPLETE
                        yield from self._events(entry, reader, first, end)
                except _MALFORMED:
                    self._note_damage(first, end, True)
                if self.ending is Ending.COMPLETE:
                    if end < blocks.size:
                        self._note_damage(end, blocks.size, False)
                    break
        if self.damage:
            self.ending = Ending.DAMAGED

    def _events(self, entry: Entry, reader: EntryReader, first: int, end: int) -> Iterator[Event]:
        try:
            kind, clock, *content = entry
            self.seconds = clock - self._started
            if self.damage and kind in ("step", "skip"):  # their join may have been lost
                for plant, *_ in content[0] if kind == "step" else content:
                    if plant not in reader.plants:
                        yield reader.event_of("join", [self._copies["joins"][plant]])
            if kind not in ("models", "end") and (kind, clock) != ("start", self._started):
                yield reader.event_of(kind, content)
        except _MALFORMED:
            self._note_damage(first, end, True)

    def _note_damage(self, first: int, end: int, lost: bool) -> None:
        if self.damage and first <= (last := self.damage[-1]).last_byte + 1:
            self.damage[-1] = last._replace(last_byte=end - 1, lost=lost or last.lost)
        else:
            self.damage.append(Damage(first, end - 1, self.seconds, lost))

    def damage_in_words(self) -> str:
        places = [
            f"bytes {each.first_byte:,} to {each.last_byte:,}, {each.seconds:.3g} s into the run"
            for each in self.damage[:LISTED_DAMAGE]
        ]
        more = len(self.damage) - len(places)
        lost = any(each.lost for each in self.damage)
        return (
            f"{self.path} is damaged at {'; '.join(places)}{f'; and {more:,} more' * (more > 0)}. "
            f"{'What lay there is lost, and all the rest' if lost else 'Every entry'} was read."
        )
