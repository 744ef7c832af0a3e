"""What `status` and the monitor both say of a daemon's report."""

from collections.abc import Mapping
from typing import Any

from controller.daemon.roster import SILENT
from controller.wire.messages import Stage, Status

NO_PLANT = "off, as no plant is sending"
NO_MODEL = "off, as no plant is being probed or controlled"
# In these stages the status `not_started` says nothing of `start_at`.
UNSTIMULATED = (Stage.LISTENING, Stage.TRAINING, Stage.FAILED)


def stimulus_in_words(status: Mapping[str, Any]) -> str:
    """It is "on" only where nothing but a fault would keep it from a plant."""
    halts = {plant["status"] for plant in status["plants"]}
    answered = [plant for plant in status["plants"] if plant["t"] is not None]
    sending = [plant for plant in answered if plant["status"] != SILENT]
    due = {plant["status"] for plant in sending if plant.get("stage") not in UNSTIMULATED}
    kept = Status.PAUSED in halts and not status.get("paused")
    reasons = [
        "paused" if status.get("paused") else None,
        "still paused for a plant" if kept else None,
        "waiting for its start" if Status.NOT_STARTED in due else None,
        "over, as the probe has finished" if Status.FINISHED in halts else None,
        "off, with too many connections" if Status.CROWDED in halts else None,
        "off at a gain of 0" if status.get("gain") == 0 else None,
        *(
            f"off for {model}, which serves the phase alone"
            for model in status.get("phase_only", [])
        ),
    ]
    return "; ".join(filter(None, reasons)) or ("on" if due else NO_MODEL if sending else NO_PLANT)
