"""What the monitor has heard. One thread follows the daemon, and others ask for the view."""

import threading
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from controller.control.law.synchrony import pair_gap
from controller.daemon.roster import SILENT
from controller.daemon.telemetry import FRAME_VERSION
from controller.errors import PhasesyncError
from controller.wire.codec import Message
from controller.wire.connection import Connection
from controller.wire.messages import STATUS_IN_WORDS, ActuatorTerms, Goal, Status
from controller.wire.numbers import FLOAT32
from phasesync.cli.console import frequency_span, warn
from phasesync.monitor.rose import LiveRose
from phasesync.monitor.traces import Trace, chart, finite_or_none
from phasesync.reports.daemon_status import stimulus_in_words
from phasesync.reports.run_words import actuator_in_words

GONE_SECONDS = 1.5  # seven frames
REFUSED_SECONDS = 0.5  # between attempts, so that a daemon that refuses is not pestered
HISTORY_FRAMES = 600  # two minutes
KEPT_CHANGES = 200
LISTED_FAULTS = 8
HISTORY = ("t", "order", "gap", "error", "p50", "p99")
JUST_JOINED = "just_joined"
_MEANINGS: dict[str, str] = {
    **{status.value: words for status, words in STATUS_IN_WORDS.items()},
    SILENT: "silent, and out of the coupling",
    JUST_JOINED: "has said hello, and has had no command yet",
}
_INTENDED = (Status.OK, Status.PAUSED, Status.NOT_STARTED, JUST_JOINED)

Report = Mapping[str, Any]  # as `phasesync status --json` prints it, or one plant of that


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _meaning(status: str) -> str:
    return _MEANINGS.get(status, status)


def _at_fault(plant: Report) -> bool:
    return any(status not in _INTENDED for status in plant["statuses"])


def _in_words(plant: Report) -> str:
    words = "; ".join(map(_meaning, plant["statuses"]))
    return words + (f" (channel {', '.join(plant['stuck'])})" if plant["stuck"] else "")


def _actuator(plant: Report) -> ActuatorTerms:
    return ActuatorTerms(**plant.get("actuator", {}))


def _missed(report: Report) -> bool:
    return report.get("goal") == Goal.MISSED


def _goal_in_words(report: Report, scatter: bool) -> str:
    error = report["pattern_error"]
    parts = [
        report["goal"],
        None if error is None else f"order {error:.2f}" if scatter else f"{error:.2f} rad off",
        _count(report["slips"], "slip") if report["slips"] else None,
    ]
    return ", ".join(filter(None, parts))


def _goal_panel(status: Report) -> dict[str, Any] | None:
    if not status.get("goal"):
        return None
    scatter = status["target"] == "scatter"
    return {
        "words": _goal_in_words(status, scatter),
        "missed": _missed(status),
        "measure": "order parameter" if scatter else "error of the pattern",
        "unit": "" if scatter else "rad",
    }


def _plant_row(plant: Report, scatter: bool) -> dict[str, Any]:
    words, faults = _in_words(plant), plant["faults"]
    if faults and plant["oscillators"] > 1:
        listed = ", ".join(map(str, faults[:LISTED_FAULTS])) + "…" * (len(faults) > LISTED_FAULTS)
        words += f" ({_count(len(faults), 'oscillator')} at fault: {listed})"
    if pulses := plant.get("pulses"):
        words += f" · {_count(pulses['given'], 'pulse')}, {pulses['sham']:,} sham"
    if plant.get("goal"):
        words += f" · goal {_goal_in_words(plant, scatter)}"
    if _actuator(plant).given():
        words += f" · stimulus: {actuator_in_words(_actuator(plant))}"
    frequency = frequency_span(plant.get("frequencies", []))
    cells = [plant["name"], f"{plant['oscillators']:,}", f"{plant['rate']:,.0f}", frequency, words]
    return {"cells": cells, "fault": _at_fault(plant) or _missed(plant)}


def _summary(status: Report) -> str:
    plants = status["plants"]
    parts = [
        status.get("model"),
        status["endpoint"],
        f"lockstep of {status['lockstep']}" if status["lockstep"] else "free-running",
        status["target"] if status.get("goal") else None,
        f"clock at {clock:g}" if (clock := status.get("clock_frequency")) else None,
        f"gain {status['gain']:g}" if "gain" in status else None,
        f"{_count(sum(plant['oscillators'] for plant in plants), 'oscillator')} "
        f"on {_count(len(plants), 'plant')}",
        f"recording to {status['recording']['file']}" if "recording" in status else None,
    ]
    return " · ".join(filter(None, parts))


def _concerns(status: Report) -> list[str]:
    """What an experimenter should look at now, with every reason that no stimulus can be given."""
    faulty = sum(map(_at_fault, status["plants"]))
    waiting = sum(plant["status"] == JUST_JOINED for plant in status["plants"])
    stimulus = stimulus_in_words(status)
    recording = status.get("recording", {}).get("fault")
    notes = [
        None if stimulus == "on" else f"The stimulus is {stimulus}",
        f"{_count(waiting, 'plant')} not yet answered" if waiting else None,
        f"{_count(faulty, 'plant')} at fault" if faulty else None,
        None if status["plants"] else "No plant is connected",
        recording and f"Recording: {recording}",
        f"The goal is missed. {status['advice'] or ''}".strip() if _missed(status) else None,
    ]
    return list(filter(None, notes))


def _conditions(status: Report) -> dict[str, tuple[str, bool]]:
    """Each thing whose change is worth a line: how it stands, and whether that is a fault."""
    found = {"The stimulus": (stimulus_in_words(status), False)}
    if "gain" in status:
        found["The gain"] = (f"{status['gain']:g}", False)
    if clock := status.get("clock_frequency"):
        found["The clock's frequency"] = (f"{clock:g}", False)
    if goal := status.get("goal"):
        found["The goal"] = (f"{status['target']}, {goal}", _missed(status))
    if recording := status.get("recording"):
        found["Recording"] = (recording["fault"] or "on", bool(recording["fault"]))
    for plant in status["plants"]:
        found[f"Plant “{plant['name']}”"] = (_in_words(plant), _at_fault(plant))
    return found


def _shown(plant: Report, recent_faults: dict[str, str]) -> Report:
    """With `statuses`: a fault, even one that came and went since the last frame, and any halt."""
    status = JUST_JOINED if plant["t"] is None else plant["status"]
    fault = plant["fault"] or recent_faults.get(plant["name"])
    statuses = [each for each in dict.fromkeys([fault, status]) if each and each != Status.OK]
    return {**plant, "status": status, "statuses": statuses or [status]}


def _status_in(frame: Message) -> Report:
    plants = sorted(frame["status"]["plants"], key=lambda plant: plant["name"])
    return frame["status"] | {"plants": [_shown(plant, frame["recent_faults"]) for plant in plants]}


class Board:
    def __init__(self, endpoint: str):
        self._lock = threading.Lock()
        self._absence: str | None = f"Waiting for the daemon at {endpoint}."
        self._status: Report | None = None  # the last that was heard, however old
        self._phases: list[bytes] = []
        self._pair = False
        self._traces: dict[str, Trace] = {}
        self._rose = LiveRose()
        self._history: deque[tuple[Any, ...]] = deque(maxlen=HISTORY_FRAMES)
        self._conditions: dict[str, tuple[str, bool]] = {}
        self._changes: deque[dict[str, Any]] = deque(maxlen=KEPT_CHANGES)

    def hear(self, frame: Message) -> None:
        status = _status_in(frame)
        order, latency = status["order_parameter"], status["latency_us"]
        with self._lock:
            if self._absence:
                self._note("The daemon answers", False)
            if self._status and status["uptime"] < self._status["uptime"]:  # another daemon
                self._rose = LiveRose()
            self._rose.hear(frame["traces"])
            self._absence, self._status = None, status
            self._phases = list(frame["phases"].values())
            if coupled := sum(map(len, self._phases)) // FLOAT32.itemsize:
                self._pair = sum(plant["oscillators"] for plant in status["plants"]) == 2
            gap = pair_gap(order) if coupled == 2 and order is not None else None
            figures = order, gap, status.get("pattern_error"), latency["p50"], latency["p99"]
            self._history.append((time.perf_counter(), *figures))
            self._traces = {
                piece["plant"]: Trace(piece, self._traces.get(piece["plant"]))
                for piece in frame["traces"]
            }
            self._note_changes(_conditions(status))

    def miss(self, reason: str) -> None:
        """The daemon did not answer. What it last said stays on the page, greyed."""
        with self._lock:
            if not self._absence:
                self._note("The daemon is gone", True)
                self._history.append((time.perf_counter(), *[None] * (len(HISTORY) - 1)))
            self._absence = f"The daemon is gone. {reason}" if self._status else reason

    def _note(self, text: str, fault: bool) -> None:
        self._changes.appendleft({"cells": [time.strftime("%H:%M:%S"), text], "fault": fault})

    def _note_changes(self, conditions: dict[str, tuple[str, bool]]) -> None:
        former, self._conditions = self._conditions, conditions
        for subject, (state, fault) in conditions.items():
            if former.get(subject) != (state, fault):
                self._note(f"{subject}: {state}", fault)
        for subject in former.keys() - conditions.keys():
            self._note(f"{subject}: gone", False)

    def live_status(self) -> Report | None:
        with self._lock:
            return None if self._absence else self._status

    def view(self, channel: str, stimulus: str) -> dict[str, Any]:
        """All that the page shows, with the traces of one channel and one input."""
        with self._lock:
            status, absence, pair = self._status, self._absence, self._pair
            phases, traces = self._phases, list(self._traces.values())
            history = np.array(self._history, float).reshape(-1, len(HISTORY))
            rose, changes = self._rose.view(), list(self._changes)
        history[:, 0] -= history[-1:, 0]
        concerns = _concerns(status) if status else []
        plants = status["plants"] if status else []
        scatter = bool(status and status.get("target") == "scatter")
        rows = [_plant_row(plant, scatter) for plant in plants]
        shared = {plant["name"] for plant in plants if _actuator(plant).shared}
        columns = map(finite_or_none, history.T)
        return {
            "state": "gone" if absence else "attention" if concerns else "live",
            "headline": absence or " · ".join(concerns) or "Live",
            "summary": _summary(status) if status else "",
            "pair": pair,
            "phases": [finite_or_none(np.frombuffer(own, FLOAT32)) for own in phases],
            "history": dict(zip(HISTORY, columns, strict=True)),
            "goal": _goal_panel(status) if status else None,
            "rose": rose,
            "signal": chart(traces, "x", channel),
            "stimulus": chart(traces, "u", stimulus, shared),
            "plants": sorted(rows, key=lambda row: not row["fault"]),
            "changes": changes,
        }


def _next_frame(connection: Connection) -> Message:
    """Asking renews the subscription, and finds a daemon that has restarted."""
    frame = connection.ask({"type": "watch"}, GONE_SECONDS)
    if (frame.get("type"), frame.get("version")) != ("telemetry", FRAME_VERSION):
        raise PhasesyncError(
            f"What answers at {connection.endpoint} is not a daemon of this version of phasesync."
        )
    return frame


def follow(connection: Connection, board: Board) -> NoReturn:
    warned = None
    while True:
        try:
            board.hear(_next_frame(connection))
            warned = None
        except PhasesyncError as absence:
            board.miss(str(absence))
            if str(absence) != warned:
                warn(warned := str(absence))
            time.sleep(REFUSED_SECONDS)
