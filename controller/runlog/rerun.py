"""Feed a log's events to a new controller, with the recorded model and gain or with others."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from controller.control.config import settings_from
from controller.control.controller import Controller
from controller.control.responder import Event, Join, Leave, Skip, Step
from controller.errors import PhasesyncError
from controller.model.runtime import Model, load_model
from controller.runlog.reader import RunLog
from controller.wire.messages import Command

SHOWN_DIGITS = 12  # of a checksum


def _recorded_model(log: RunLog, name: str) -> Model:
    """The very model that served the run: where it was, by its name, or beside the log."""
    if (recorded := log.models.get(name)) is None:
        raise PhasesyncError(f"{log.path} is damaged: it has no checksum for the model {name}.")
    cause = "it is no longer there"
    for place in (recorded.folder, name, log.path.parent / Path(recorded.folder).name):
        with suppress(PhasesyncError):
            if (model := load_model(place)).checksum == recorded.checksum:
                return model
            cause = f"it has changed: {place} has the checksum {model.checksum[:SHOWN_DIGITS]}"
    raise PhasesyncError(
        f"{log.path} was recorded with the model {name} (checksum "
        f"{recorded.checksum[:SHOWN_DIGITS]}), and {cause}.\n"
        "Put a copy of that model beside the log, or name a model with --model."
    )


class Rerun:
    """`gain` holds for the whole run, whatever an operator set. Pauses stay as they were."""

    def __init__(self, log: RunLog, model: str | None = None, gain: float | None = None):
        self._gain = gain
        given = {"model": model, "gain": gain}
        changes = {key: value for key, value in given.items() if value is not None}
        self.controller = Controller(
            settings_from(log.settings.to_dict() | changes),
            lambda name: load_model(name) if name == model else _recorded_model(log, name),
        )
        served = self.controller.models[self.controller.settings.model].checksum
        recorded = log.models.get(log.settings.model)
        self.as_recorded = gain is None and recorded is not None and served == recorded.checksum
        self.inputs: dict[str, Sequence[str]] = {}  # by plant: what the new commands drive

    def feed(self, event: Event) -> Sequence[Command]:
        """The new commands, if the event is a step."""
        if isinstance(event, Step):
            return self.controller.step(event.states)
        if isinstance(event, Skip):
            self.controller.skip(event.state)
        elif isinstance(event, Join):
            self.inputs[event.hello.plant] = self.controller.join(event.hello).inputs
        elif isinstance(event, Leave):
            self.controller.leave(event.plant)
        else:
            self.controller.adjust(event if self._gain is None else replace(event, gain=None))
        return ()
