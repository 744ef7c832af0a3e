"""What the monitor has heard. One thread follows the daemon, and others ask for the view."""

import threading
import time
from collections import deque
from itertools import count
from typing import Any, NoReturn

import numpy as np

from controller.control.law.synchrony import pair_gap
from controller.daemon.telemetry import FRAME_VERSION
from controller.errors import PhasesyncError
from controller.wire.codec import Message
from controller.wire.connection import Connection, NoDaemon
from controller.wire.messages import Stage
from controller.wire.numbers import FLOAT32
from phasesync.cli.console import warn
from phasesync.monitor import words
from phasesync.monitor.changes import Changes, Condition
from phasesync.monitor.curves import curve_chart
from phasesync.monitor.rose import LiveRose
from phasesync.monitor.traces import Trace, chart, finite_or_none, present_times
from phasesync.monitor.words import Report

GONE_SECONDS = 1.5  # seven frames
REFUSED_SECONDS = 0.5  # between attempts, so that a daemon that refuses is not pestered
HISTORY_FRAMES = 600  # two minutes
HISTORY = ("t", "order", "gap", "error", "p50", "p99")
WAITING = "Waiting for the daemon at {}. The page fills in once `phasesync serve` runs there."


def _coloured(plants: list[Report], former: dict[str, int]) -> dict[str, int]:
    """Each plant's place in the page's palette, which it keeps while others come and go."""
    names = [plant["name"] for plant in plants]
    taken = {former[name] for name in names if name in former}
    free = (place for place in count() if place not in taken)
    return {name: former[name] if name in former else next(free) for name in names}


class Dashboard:
    def __init__(self, endpoint: str):
        self._lock = threading.Lock()
        self._waiting = WAITING.format(endpoint)
        self._absence: str | None = self._waiting
        self._status: Report | None = None  # the last that was heard, however old
        self._phases: dict[str, bytes] = {}
        self._colours: dict[str, int] = {}
        self._pair = False
        self._traces: dict[str, Trace] = {}
        self._curves: dict[str, Any] = {}
        self._rose = LiveRose()
        self._history: deque[tuple[Any, ...]] = deque(maxlen=HISTORY_FRAMES)
        self._changes = Changes()

    def hear(self, frame: Message) -> None:
        status, now = words.status_in(frame), time.perf_counter()
        order, latency = status["order_parameter"], status["latency_us"]
        error = status.get("pattern_error") if status["sending"] else None
        with self._lock:
            if self._status and status["uptime"] < self._status["uptime"]:  # another daemon
                self._rose = LiveRose()
            self._rose.hear(frame["traces"])
            self._absence, self._status, self._phases = None, status, frame["phases"]
            self._curves = frame["curves"]
            self._colours = _coloured(status["plants"], self._colours)
            if coupled := sum(map(len, self._phases.values())) // FLOAT32.itemsize:
                self._pair = sum(plant["oscillators"] for plant in status["plants"]) == 2
            gap = pair_gap(order) if coupled == 2 and order is not None else None
            self._history.append((now, order, gap, error, latency["p50"], latency["p99"]))
            self._traces = {
                piece["plant"]: Trace(piece, self._traces.get(piece["plant"]))
                for piece in sorted(frame["traces"], key=lambda piece: piece["plant"])
            }
            answers = {"The daemon": Condition("answers")}
            self._changes.compare(answers | words.conditions(status), now)

    def miss(self, cause: PhasesyncError) -> str:
        """The daemon's last words stay on the page, greyed. Returns the reason, for people."""
        now = time.perf_counter()
        reason = self._waiting if isinstance(cause, NoDaemon) else f"{cause} Still trying."
        with self._lock:
            if not self._absence:
                self._changes.note("The daemon", Condition("gone", fault=True), now)
                self._history.append((now, *[None] * (len(HISTORY) - 1)))
            self._absence = f"The daemon is gone. {reason}" if self._status else reason
            return self._absence

    def live_status(self) -> Report | None:
        with self._lock:
            return None if self._absence else self._status

    def view(self, channel: str, stimulus: str, curve: str = "") -> dict[str, Any]:
        """All that the page shows: one channel's signal, and one input's stimulus or curve."""
        with self._lock:
            status, absence, pair = self._status, self._absence, self._pair
            phases, colours, traces = self._phases, self._colours, list(self._traces.values())
            history = np.array(self._history, float).reshape(-1, len(HISTORY))
            rose, changes, curves = self._rose.view(), self._changes.rows(), self._curves
        history[:, 0] -= history[-1:, 0]
        concerns = words.concerns(status) if status else []
        plants = status["plants"] if status else []
        scatter = bool(status and status.get("target") == "scatter")
        rows = [words.plant_row(plant, scatter) for plant in plants]
        shared = {plant["name"] for plant in plants if words.has_shared_electrode(plant)}
        sending = {plant["name"] for plant in plants if words.is_sending(plant)}
        times = present_times([trace for trace in traces if trace.plant in sending])
        modelled = {plant["name"] for plant in plants if plant.get("stage") == Stage.CONTROLLING}
        learns = status and not status.get("model")
        absent = "waiting" if absence == self._waiting else "gone"
        return {
            "state": absent if absence else "attention" if concerns else "live",
            "headline": words.for_the_page(absence or "") or " · ".join(concerns) or "Live",
            "summary": words.summary(status) if status else "",
            "colours": list(colours.items()),
            "stages": words.stages_panel(status) if status else None,
            "curve": curve_chart(curves, curve, modelled) if learns else None,
            "unknown_phases": words.unknown_phases(status) if status else "",
            "pair": pair,
            "phases": [
                {"plant": plant, "values": finite_or_none(np.frombuffer(own, FLOAT32))}
                for plant, own in phases.items()
            ],
            "history": dict(zip(HISTORY, map(finite_or_none, history.T), strict=True)),
            "goal": words.goal_panel(status) if status else None,
            "rose": rose,
            "signal": chart(traces, "x", channel, times),
            "stimulus": chart(traces, "u", stimulus, times, shared),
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


def follow(connection: Connection, dashboard: Dashboard) -> NoReturn:
    warned = None
    while True:
        try:
            dashboard.hear(_next_frame(connection))
            warned = None
        except PhasesyncError as cause:
            if (reason := dashboard.miss(cause)) != warned:
                warn(warned := reason)
            time.sleep(REFUSED_SECONDS)
