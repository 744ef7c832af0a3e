"""How the loop waits for its next message."""

import time
from collections.abc import Callable

from controller.system import yield_processor

POLL_SECONDS = 2e-4
MAX_SKIPPED = 255


class Waiting:
    """Sleeping leaves the caches cold, which triples what a small step costs.

    So while states follow closely on their replies, as a simulator's do, the loop polls briefly
    before it sleeps. Polls that find nothing make it try ever more rarely. With `busy` it never
    sleeps.
    """

    def __init__(self, readable: Callable[[], bool], busy: bool):
        self._readable, self._busy = readable, busy
        self._skipped = self._to_skip = 0

    def before_receiving(self, last_wait: float) -> bool:
        """Whether to go on to the socket's own wait. `last_wait` is in seconds."""
        if self._busy:
            if not (ready := self._readable()):
                yield_processor()
            return ready
        if last_wait < POLL_SECONDS:
            self._skipped += 1
            if self._skipped > self._to_skip:
                self._skipped = 0
                self._to_skip = 0 if self._poll() else min(2 * self._to_skip + 1, MAX_SKIPPED)
        return True

    def _poll(self) -> bool:
        end = time.perf_counter() + POLL_SECONDS
        while not self._readable():
            if time.perf_counter() > end:
                return False
            yield_processor()  # ZeroMQ's thread, which brings the state, may want this core
        return True
