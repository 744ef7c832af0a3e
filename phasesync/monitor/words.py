"""A daemon's status, in words for the page."""

from collections.abc import Mapping
from typing import Any

from controller.daemon.session import SILENT
from controller.wire.messages import STATUS_IN_WORDS, Status

LISTED_FAULTS = 8
JUST_JOINED = "just_joined"
_MEANINGS: dict[str, str] = {
    **{status.value: words for status, words in STATUS_IN_WORDS.items()},
    SILENT: "silent, and out of the coupling",
    JUST_JOINED: "has said hello, and has had no command yet",
}
_INTENDED = (Status.OK, Status.PAUSED, Status.NOT_STARTED, JUST_JOINED)

Report = Mapping[str, Any]  # as `phasesync status --json` prints it, or one plant of that


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def meaning(status: str) -> str:
    return _MEANINGS.get(status, status)


def is_fault(status: str) -> bool:
    return status not in _INTENDED


def plant_row(plant: Report) -> dict[str, Any]:
    words, faults = meaning(plant["status"]), plant["faults"]
    if faults and plant["oscillators"] > 1:
        listed = ", ".join(map(str, faults[:LISTED_FAULTS])) + "…" * (len(faults) > LISTED_FAULTS)
        words += f" ({count(len(faults), 'oscillator')} at fault: {listed})"
    cells = [plant["name"], f"{plant['oscillators']:,}", f"{plant['rate']:,.0f}", words]
    return {"cells": cells, "fault": is_fault(plant["status"])}


def summary(status: Report) -> str:
    plants = status["plants"]
    parts = [
        status.get("model"),
        status["endpoint"],
        f"lockstep of {status['lockstep']}" if status["lockstep"] else "free-running",
        f"gain {status['gain']:g}" if "gain" in status else None,
        f"{count(sum(plant['oscillators'] for plant in plants), 'oscillator')} "
        f"on {count(len(plants), 'plant')}",
        f"recording to {status['recording']['file']}" if "recording" in status else None,
    ]
    return " · ".join(filter(None, parts))


def concerns(status: Report) -> list[str]:
    """What an experimenter should look at now."""
    faulty = sum(is_fault(plant["status"]) for plant in status["plants"])
    recording = status.get("recording", {}).get("fault")
    notes = [
        "The stimulus is paused" if status.get("paused") else None,
        f"{count(faulty, 'plant')} at fault" if faulty else None,
        None if status["plants"] else "No plant is connected",
        recording and f"Recording: {recording}",
    ]
    return list(filter(None, notes))


def conditions(status: Report) -> dict[str, tuple[str, bool]]:
    """Each thing whose change is worth a line: how it stands, and whether that is a fault."""
    found = {"The stimulus": ("paused" if status.get("paused") else "on", False)}
    if "gain" in status:
        found["The gain"] = (f"{status['gain']:g}", False)
    if recording := status.get("recording"):
        found["Recording"] = (recording["fault"] or "on", bool(recording["fault"]))
    for plant in status["plants"]:
        found[f"Plant “{plant['name']}”"] = (meaning(plant["status"]), is_fault(plant["status"]))
    return found
