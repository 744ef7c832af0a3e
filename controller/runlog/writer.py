"""Put blocks on the disk from a thread, so that no disk can hold up the loop."""

import os
import queue
import stat
import threading
import time
from pathlib import Path

from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.runlog.format import HEAD, block_start
from controller.storage.atomic import cannot_write

MAX_BACKLOG_BYTES = 256 * 2**20
RETRY_SECONDS = 0.25
CLOSING_SECONDS = 0.5  # the daemon must be gone within a second of a signal


def _open_new(path: Path) -> int:
    """Open a new or empty file, a pipe or a device: anything that holds nothing to lose."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # O_NONBLOCK: a pipe with no reader is an error, and not a hang.
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK
        descriptor = os.open(path, flags, 0o666)
    except OSError as error:
        raise cannot_write(path, error) from error
    found = os.fstat(descriptor)
    if found.st_size or stat.S_ISBLK(found.st_mode):
        os.close(descriptor)
        raise PhasesyncError(f"Will not record over {path}. Name a new file, or move that away.")
    os.set_blocking(descriptor, True)
    return descriptor


class BlockWriter:
    """While the disk is full or slow, blocks wait in memory. Too many, and the log ends there.

    The thread does nothing but calls that release the interpreter's lock.
    """

    def __init__(self, path: Path):
        self.path = path
        self._descriptor = _open_new(path)
        self._blocks: queue.SimpleQueue[list[bytes] | None] = queue.SimpleQueue()
        self._offered = self._written = 0  # bytes of entries; each is counted by one thread
        self._error: str | None = None
        self.given_up = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def fault(self) -> str | None:
        if self.given_up:
            return f"stopped: {self._error or 'the disk was too slow'}"
        return self._error and f"waiting for the disk: {self._error}"

    def offer(self, entries: list[bytes]) -> None:
        if self.given_up:
            return
        self._offered += sum(map(len, entries))
        if self._offered - self._written <= MAX_BACKLOG_BYTES:
            self._blocks.put(entries)
        else:  # a log with a hole in it could not be replayed past the hole
            self.given_up = True
            log.error("Recording to %s has %s. The loop goes on.", self.path, self.fault)

    def close(self) -> None:
        self._blocks.put(None)
        self._thread.join(CLOSING_SECONDS)
        if self._written < self._offered:
            log.error("The end of %s was not written (%s)", self.path, self.fault or "a slow disk")

    def _run(self) -> None:
        self._write(HEAD)
        while (entries := self._blocks.get()) is not None:
            content = b"".join(entries)
            self._write(block_start(content))
            self._write(content)
            self._written += len(content)
        os.close(self._descriptor)

    def _write(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except OSError as error:
                if not self._error:
                    log.error(
                        "Cannot record to %s: %s. The loop goes on. Make room on the disk: up to "
                        "%d MiB will wait in memory.",
                        *(self.path, error.strerror, MAX_BACKLOG_BYTES >> 20),
                    )
                self._error = error.strerror
                time.sleep(RETRY_SECONDS)
        if self._error and not self.given_up:
            self._error = None
            log.info("Recording to %s again, with nothing lost", self.path)
