"""Recompute a run's commands, and report on them."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from controller.control.responder import Join, Step
from controller.control.settings import Change
from controller.runlog.differences import Differences
from controller.runlog.reader import RunLog
from controller.runlog.rerun import Rerun
from controller.runlog.timeline import Timeline


def replay(log: RunLog, rerun: Rerun, timeline: Timeline | None = None) -> dict[str, Any]:
    """The report, as `replay --json` prints it. `timeline` is shown every event."""
    differences, changes = Differences(), []
    inputs: dict[str, Sequence[str]] = {}
    for event in log:
        replayed = rerun.feed(event)
        if timeline:
            timeline.see(event, replayed)
        if isinstance(event, Step):
            for state, recorded, new in zip(event.states, event.commands, replayed, strict=True):
                same_inputs = inputs[state.plant] == rerun.inputs[state.plant]
                differences.add(state, recorded, new, same_inputs)
        elif isinstance(event, Join):
            inputs[event.hello.plant] = event.welcome.inputs
        elif isinstance(event, Change):
            changes.append({"seconds": log.seconds, **vars(event)})
    return {
        "started": datetime.fromtimestamp(log.unix_time, UTC).isoformat(timespec="seconds"),
        "seconds": log.seconds,
        "ending": log.ending.value,
        "settings": log.settings.to_dict(),
        "checksums": {name: model.checksum for name, model in log.models.items()},
        "plants": list(inputs),
        "changes": changes,
        "as_recorded": rerun.as_recorded,
        **asdict(differences),
        "beyond_rounding": differences.beyond_rounding,
    }
