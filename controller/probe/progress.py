"""Log how far a probe has come, and end it when it is done."""

from typing import Any

from controller.control.responder import Event
from controller.daemon.log import log
from controller.daemon.server import Server
from controller.probe.probe import Probe

LINE_SECONDS = 5.0  # a line at least this often,
LINES = 10  # and at each such part of the whole


class Progress:
    """A tap of the server's. It writes to the log, which never holds up a reply."""

    def __init__(self, probe: Probe):
        self._probe = probe
        self._part, self._logged = 0, -LINE_SECONDS

    def see(self, event: Event) -> None:
        pass

    def describe(self) -> dict[str, Any]:
        return {"cycles": self._probe.cycles}

    def tick(self, server: Server, now: float) -> None:
        probe = self._probe
        part = LINES * probe.cycles // probe.goal
        if probe.present and (part > self._part or now - self._logged >= LINE_SECONDS):
            self._part, self._logged = part, now
            if all(subject.counter for subject in probe.present.values()):
                log.info("%d of %d cycles", probe.cycles, probe.goal)
            else:
                log.info("Listening for a steady rhythm: 0 of %d cycles", probe.goal)
        if probe.finished:
            server.stop()
