"""Put blocks on the disk from a thread, so that no disk can hold up the loop."""

import math
import os
import queue
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path

from controller.daemon.log import log
from controller.runlog.format import HEAD, MAX_BLOCK_BYTES, frame
from controller.storage.outputs import as_log, writing

MAX_BACKLOG_BYTES = MAX_BLOCK_BYTES
STALLED_SECONDS = 1.0  # entries that have waited this long are a fault
CHECK_SECONDS = 0.25  # between looks at the file, and between tries of a write that failed


def is_named(descriptor: int, path: Path) -> bool:
    """Whether `path` still leads to this open file."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


class BlockWriter:
    """While the disk is full or slow, blocks wait in memory. Too many, and the log ends there.

    The thread does little but calls that release the interpreter's lock.
    """

    def __init__(self, path: Path):
        self.path = path
        with writing(path, as_log) as output:
            self._descriptor = output.open_log()
        self._is_file = stat.S_ISREG(os.fstat(self._descriptor).st_mode)
        self._blocks: queue.SimpleQueue[tuple[list[bytes], float] | None] = queue.SimpleQueue()
        self.offered = self._written = 0  # bytes of entries; each is counted by one thread
        self._waiting_since = math.inf  # when the block that is being written was offered
        self._size = 0  # of the file
        self._error: str | None = None  # why a write fails
        self.stopped: str | None = None  # why entries are turned away
        self._harm: str | None = None  # what was done to the file that loses what it held
        self._moved = False
        self._logged: str | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def fault(self) -> str | None:
        if self._harm or self.stopped:
            return self._harm or f"stopped: {self.stopped}"
        if self._error or time.perf_counter() - self._waiting_since > STALLED_SECONDS:
            return f"waiting for the disk: {self._error or 'it has stalled'}"
        return "the file was moved, and is written to where it went" if self._moved else None

    @property
    def unwritten(self) -> bool:
        return self._written < self.offered

    def offer(self, entries: list[bytes]) -> None:
        """Queue a block, and log any news."""
        if entries and not self.stopped:
            self.offered += sum(map(len, entries))
            if self.offered - self._written <= MAX_BACKLOG_BYTES:
                self._blocks.put((entries, time.perf_counter()))
            else:
                self.stopped = self._error or "the disk was too slow"
        if (fault := self.fault) != self._logged:
            self._logged = fault
            if fault:
                log.error("Cannot record to %s (%s). The loop goes on.", self.path, fault)
            else:
                log.info("Recording to %s again, with nothing lost", self.path)

    def close(self, patience: float) -> str | None:
        """Wait so many seconds for the disk. Returns why entries are lost, if any are."""
        self._blocks.put(None)
        self._thread.join(patience)
        if self.unwritten:
            return self._harm or self.stopped or self._error or "the disk has stalled"
        return self._harm

    def _run(self) -> None:
        next_check = 0.0
        while True:
            with suppress(queue.Empty):
                if (block := self._blocks.get(timeout=CHECK_SECONDS)) is None:
                    break
                self._write_block(*block)
            if (now := time.perf_counter()) >= next_check:
                next_check = now + CHECK_SECONDS
                self._check_file()
        self._check_file()
        try:
            os.close(self._descriptor)
        except OSError as error:  # a network disk may tell of a failed write only here
            self._harm = error.strerror

    def _write_block(self, entries: list[bytes], offered: float) -> None:
        self._waiting_since = offered
        if not self._size:
            self._size = self._write(HEAD)
        if self._is_file:  # also after another program has cut it, so that the size shows that
            os.lseek(self._descriptor, 0, os.SEEK_END)
        content = b"".join(entries)
        self._size += self._write(frame(content)) + self._write(content)
        self._written += len(content)
        self._waiting_since = math.inf

    def _write(self, content: bytes) -> int:
        rest = memoryview(content)
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except OSError as error:
                self._error = error.strerror
                time.sleep(CHECK_SECONDS)
        self._error = None
        return len(content)

    def _check_file(self) -> None:
        if not self._is_file:
            return
        try:
            found = os.fstat(self._descriptor)
        except OSError as error:
            self._harm = error.strerror
            return
        self._moved = not is_named(self._descriptor, self.path)
        if self._moved and not found.st_nlink:
            self._harm = "the file was deleted or replaced"
        elif found.st_size != self._size:
            self._harm = "another program has changed the file"
