"""One plant's connection, and how it has fared."""

import math

from controller.control.clocks import SILENT_SECONDS, SILENT_TICKS
from controller.wire.codec import largest_frame
from controller.wire.messages import Command, Hello, State, Welcome

SILENT = "silent"


class Session:
    def __init__(self, peer: bytes, hello: Hello, welcome: Welcome, now: float):
        self.peer, self.hello, self.welcome = peer, hello, welcome
        self.shape = (hello.oscillators, len(hello.channels))
        self.largest_frame = largest_frame(hello, len(welcome.inputs))
        self.seq: float = -math.inf  # the highest so far
        self.binary = False  # the encoding of that state
        self.heard = now
        self.state: State | None = None  # the last that was answered
        self.command: Command | None = None
        self.answered = self.skipped = 0
        self.rate = 0.0  # states a second
        self.statuses: set[str] = set()  # of the commands since the last survey
        self._surveyed = (now, 0)

    def silent(self, now: float) -> bool:
        usual = 1 / self.rate if self.rate else 0
        return now - self.heard > max(SILENT_SECONDS, SILENT_TICKS * usual)

    def survey(self, now: float) -> set[str] | None:
        """Update the rate, and return the statuses since the last survey, if there is news."""
        (then, former_count), count = self._surveyed, self.answered + self.skipped
        if count > former_count and self.heard > then:
            self.rate = (count - former_count) / (self.heard - then)
            self._surveyed = (self.heard, count)
        statuses, self.statuses = self.statuses, set()
        return statuses or ({SILENT} if self.silent(now) else None)
