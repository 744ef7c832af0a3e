"""What `status` and the monitor both say of a daemon's report."""

from collections.abc import Mapping
from typing import Any

from controller.wire.messages import Status


def stimulus_in_words(status: Mapping[str, Any]) -> str:
    """It is "on" only where nothing but a fault would keep it from a plant."""
    halts = {plant["status"] for plant in status["plants"]}
    kept = Status.PAUSED in halts and not status.get("paused")
    reasons = [
        "paused" if status.get("paused") else None,
        "still paused for a plant" if kept else None,
        "waiting for its start" if Status.NOT_STARTED in halts else None,
        "off, with too many connections" if Status.CROWDED in halts else None,
        "off at a gain of 0" if status.get("gain") == 0 else None,
        *(
            f"off for {model}, which serves the phase alone"
            for model in status.get("phase_only", [])
        ),
    ]
    return "; ".join(filter(None, reasons)) or "on"
