"""What `status` and the monitor both say of a daemon's report."""

from collections.abc import Mapping
from typing import Any

from controller.wire.messages import Status


def stimulus_in_words(status: Mapping[str, Any]) -> str:
    """It is "on" only where nothing but a fault would keep it from a plant."""
    waiting = any(plant["status"] == Status.NOT_STARTED for plant in status["plants"])
    reasons = [
        "paused" if status.get("paused") else None,
        "waiting for its start" if waiting else None,
        "off at a gain of 0" if status.get("gain") == 0 else None,
        *(
            f"off for {model}, which serves the phase alone"
            for model in status.get("phase_only", [])
        ),
    ]
    return "; ".join(filter(None, reasons)) or "on"
