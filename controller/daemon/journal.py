"""What the daemon tells people: a log of changes, and the answer to `status`."""

from collections import Counter, deque
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from controller.control.law.synchrony import order_parameter, present_phases
from controller.daemon.log import log
from controller.daemon.roster import SILENT, Session
from controller.wire.messages import STATUS_IN_WORDS, Refusal, Status

if TYPE_CHECKING:
    from controller.control.loop import Responder

SURVEY_SECONDS = 0.5  # so a status that flickers makes one line, not thousands
REPEAT_SECONDS = 10.0  # an error is logged no more often than this, for each code
TIMED_REPLIES = 4096
PERCENTILES = {"p50": 0.5, "p99": 0.99, "max": 1.0}


def _in_words(statuses: set[str], stuck: set[str]) -> str:
    if statuses == {SILENT}:
        return "silent, and out of the coupling"
    reasons = [f"{name} ({STATUS_IN_WORDS[Status(name)]})" for name in sorted(statuses - {"ok"})]
    if stuck:
        reasons.append(f"check the channel {', '.join(map(repr, sorted(stuck)))}")
    return "; ".join(reasons) or "ok"


class StatusJournal:
    def __init__(self, now: float):
        self.latencies: deque[float] = deque(maxlen=TIMED_REPLIES)  # seconds, state to command
        self.started = self._surveyed = now
        self._errors: Counter[str] = Counter()
        self._error_logged: dict[str, float] = {}
        self._logged: dict[str, str] = {}

    def note_refusal(self, refusal: Refusal, now: float) -> None:
        code = refusal.code.value
        self._errors[code] += 1
        if code not in self._error_logged or now - self._error_logged[code] > REPEAT_SECONDS:
            self._error_logged[code] = now
            log.warning("Refused (%s, %d so far): %s", code, self._errors[code], refusal)

    def survey(self, sessions: Mapping[str, Session], now: float) -> None:
        if now - self._surveyed < SURVEY_SECONDS:
            return
        self._surveyed = now
        self._logged = {name: self._logged.get(name, "ok") for name in sessions}
        for session in sessions.values():
            self.report(session, now)

    def report(self, session: Session, now: float) -> None:
        """Log a plant's statuses since the last look, if they have changed."""
        name, stuck, session.stuck = session.hello.plant, session.stuck, set()
        if statuses := session.survey(now):
            words = _in_words(statuses - {"ok"} or statuses, stuck)
            if words != self._logged.get(name, "ok"):
                self._logged[name] = words
                log.info("Plant %r: %s", name, words)

    def status(
        self, sessions: Mapping[str, Session], loop: "Responder", now: float
    ) -> dict[str, Any]:
        ordered = np.sort(1e6 * np.array(self.latencies)).tolist()
        latency = {
            name: ordered[round(share * (len(ordered) - 1))] if ordered else None
            for name, share in PERCENTILES.items()
        }
        commands = {
            name: session.command
            for name, session in sessions.items()
            if session.command and not session.silent(now)
        }
        return {
            **loop.describe(),
            "uptime": now - self.started,
            "plants": [_plant_status(session, loop, now) for session in sessions.values()],
            "order_parameter": order_parameter(present_phases(commands, loop)),
            "latency_us": latency,
            "errors": dict(self._errors),
        }


def _plant_status(session: Session, loop: "Responder", now: float) -> dict[str, Any]:
    command, silent = session.command, session.silent(now)
    pulses = loop.pulses(session.hello.plant)
    return {
        "name": session.hello.plant,
        "oscillators": session.hello.oscillators,
        "dt": session.hello.dt,
        "t": session.state.t if session.state else None,
        "rate": 0.0 if silent else session.rate,
        "frequencies": [] if silent else loop.frequencies(session.hello.plant),
        "answered": session.answered,
        "skipped": session.skipped,
        "status": SILENT if silent or command is None else command.status,
        "fault": command.fault if command and not silent else None,
        "faults": list(command.faults) if command else [],
        "stuck": list(command.stuck) if command else [],
        "limits": dict(session.welcome.limits),
        "actuator": session.welcome.actuator._asdict(),
        **loop.describe_plant(session.hello.plant),
        **({"pulses": pulses} if pulses else {}),
    }
