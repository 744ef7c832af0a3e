"""A log that never holds up the loop, even when nobody reads standard error."""

import logging
import math
import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from controller.errors import without_controls
from controller.wire.messages import Status

log = logging.getLogger("phasesync")

WAITING_LINES = 1000  # further lines are dropped
LAST_WORDS_SECONDS = 0.2
LINGERING_SECONDS = 10.0  # longer than a rhythm usually takes to wax and wane
_STANDARD_ERROR = 2


class Lingering:
    """`uncertain` comes and goes with the rhythm, so a log keeps it until it has stayed away."""

    _until = -math.inf

    def statuses(self, latest: set[str], now: float) -> set[str]:
        if Status.UNCERTAIN in latest:
            self._until = now + LINGERING_SECONDS
        if now < self._until and latest & {Status.OK, Status.PAUSED, Status.NOT_STARTED}:
            return latest - {Status.OK} | {Status.UNCERTAIN.value}
        return latest


class _BackgroundHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(WAITING_LINES)
        self.writer = threading.Thread(target=self._write, daemon=True)

    def emit(self, record: logging.LogRecord) -> None:
        # Plants choose their own names, which must not steer a terminal or forge a line.
        self.offer(without_controls(self.format(record)))

    def offer(self, line: str | None) -> None:
        with suppress(queue.Full):
            self.lines.put_nowait(line)

    def _write(self) -> None:
        while (line := self.lines.get()) is not None:
            # Not through sys.stderr, whose lock a blocked write would hold against the exit.
            with suppress(OSError):
                os.write(_STANDARD_ERROR, f"{line}\n".encode())


@contextmanager
def background_log() -> Iterator[None]:
    handler = _BackgroundHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    handler.writer.start()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        handler.offer(None)
        handler.writer.join(LAST_WORDS_SECONDS)
