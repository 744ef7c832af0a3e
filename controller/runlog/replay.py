"""Recompute a run's commands, with the recorded model and gain or with others, and compare."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array, wrap
from controller.control.config import settings_from
from controller.control.controller import ControlLoop
from controller.control.events import Event, Join, Leave, Lesson, Skip, Step
from controller.control.law.tuning import DEFAULT_SHARE
from controller.control.settings import Change
from controller.errors import PhasesyncError
from controller.learn.learner import Learner
from controller.model.folder import EARLIER_MODELS
from controller.model.runtime import Model, load_model
from controller.runlog.format import RecordedModel, decisive_parts
from controller.runlog.reader import RunLog
from controller.runlog.timeline import Timeline
from controller.storage.names import numbered_folders
from controller.wire.messages import Command, State

SHOWN_DIGITS = 12  # of a checksum
# Another processor rounds the model's float32 otherwise, and a phase that moves by a rounding
# error can pick the next entry of the direction table, which in a spike differs by this much.
ROUNDING_PHASE = 1e-4  # rad
ROUNDING_STIMULUS = 0.01  # of the run's largest


def _change_in(model: Model, recorded: RecordedModel) -> str | None:
    """How a model differs from the recorded one, if it does."""
    if model.checksum != recorded.checksum:
        return f"the checksum {model.checksum[:SHOWN_DIGITS]}"
    parts = decisive_parts(model.manifest)
    for key, was in recorded.manifest.items():
        if parts.get(key) != was:
            return f"{key} = {parts.get(key)!s:.80} in its model.json, and the run had {was!s:.80}"
    return None


def _recorded_model(log: RunLog, name: str) -> Model:
    """The very model that served the run: from the log, where it was or went, or beside the log."""
    if (recorded := log.models.get(name)) is None:
        raise PhasesyncError(f"{log.path} is damaged: it has no checksum for the model {name}.")
    cause, folder = "it is no longer there", Path(recorded.folder).name
    places: list[str | Path] = [recorded.folder, name, log.path.parent / folder]
    moved = [aside for place in places for aside in numbered_folders(Path(place))]
    if (carried := log.carried_model(name)) and not _change_in(carried, recorded):
        return carried
    for place in (EARLIER_MODELS / folder, *places, *moved):
        with suppress(PhasesyncError):
            model = load_model(place)
            if not (change := _change_in(model, recorded)):
                model.name = name
                return model
            if place not in moved:
                cause = f"it has changed: {place} has {change}"
    raise PhasesyncError(
        f"{log.path} was recorded with the model {name} (checksum "
        f"{recorded.checksum[:SHOWN_DIGITS]}), and {cause}.\n"
        "Put a copy of that model beside the log, or name a model with --model."
    )


class Rerun:
    """A new controller for a log's events. `gain` holds whatever an operator set; pauses stay."""

    def __init__(self, log: RunLog, model: str | None = None, gain: float | None = None):
        if log.of_a_probe:
            raise PhasesyncError(
                f"{log.path} is a probe's unfinished recording, and has no commands to recompute. "
                "Give it to `train` as it is, or make a dataset of it with --export FILE.npz."
            )
        self._gain = gain
        given = {"model": model, "gain": gain}
        settings = log.settings.to_dict()
        settings.update((key, value) for key, value in given.items() if value is not None)
        self.inputs: dict[str, Sequence[str]] = {}  # by plant: what the new commands drive
        if log.settings.learn:
            if model:
                raise PhasesyncError(
                    f"{log.path} learned a model for each plant. Leave out --model."
                )
            self.controller: ControlLoop = Learner(settings_from(settings), live=False)
            self.as_recorded = gain is None
            return
        self.controller = ControlLoop(
            settings_from(settings),
            lambda name: load_model(name) if name == model else _recorded_model(log, name),
            live=False,
        )
        served = self.controller.models[self.controller.settings.model]
        recorded = log.models.get(log.settings.model)
        self.as_recorded = gain is None and bool(recorded and not _change_in(served, recorded))

    def feed(self, event: Event) -> Sequence[Command]:
        """The new commands, if the event is a step."""
        if isinstance(event, Step):
            return self.controller.step([self._as_sent(state) for state in event.states])
        if isinstance(event, Skip):
            self.controller.skip(self._as_sent(event.state))
        elif isinstance(event, Join):
            self.inputs[event.hello.plant] = self.controller.join(event.hello).inputs
        elif isinstance(event, Leave):
            self.controller.leave(event.plant)
        elif isinstance(event, Lesson):
            self.controller.learn(event)
        else:
            self.controller.adjust(event if self._gain is None else replace(event, gain=None))
        return ()

    def _as_sent(self, state: State) -> State:
        """What the plant applied says nothing of commands that it never got."""
        return state if self.as_recorded else replace(state, applied=None)


def _terms(command: Command) -> tuple[Any, ...]:
    pulses = [(each.oscillator, each.row, each.sham, each.withdrawn) for each in command.pulses]
    return command.status, list(command.faults), command.valid_for, len(_rows(command)), pulses


def _rows(command: Command) -> Array:
    return command.u[None] if command.plan is None else command.plan


def _largest(values: Array) -> float:
    return float(np.abs(values).max())


@dataclass
class Differences:
    commands: int = 0
    different: int = 0  # in any bit
    different_status: int = 0  # or in their faults, their validity, their pulses or what they drive
    first_different: dict[str, Any] | None = None
    largest_phase_difference: float = 0.0
    largest_stimulus_difference: float = 0.0  # in any row of a plan, like the two below
    largest_recorded_stimulus: float = 0.0
    largest_replayed_stimulus: float = 0.0

    def add(self, state: State, recorded: Command, replayed: Command, same_inputs: bool) -> None:
        self.commands += 1
        old, new = _rows(recorded), _rows(replayed)
        self.largest_recorded_stimulus = max(self.largest_recorded_stimulus, _largest(old))
        self.largest_replayed_stimulus = max(self.largest_replayed_stimulus, _largest(new))
        same_terms = same_inputs and _terms(recorded) == _terms(replayed)
        same_stimulus = np.array_equal(old, new) and np.array_equal(recorded.u, replayed.u)
        turn = replayed.phase - recorded.phase
        if same_terms and same_stimulus and not turn.any():
            return
        self.different += 1
        self.different_status += not same_terms
        if self.first_different is None:
            self.first_different = {"plant": state.plant, "seq": state.seq, "t": state.t}
        self.largest_phase_difference = max(self.largest_phase_difference, _largest(wrap(turn)))
        if same_inputs:
            self.largest_stimulus_difference = max(
                self.largest_stimulus_difference,
                _largest(new[: len(old)] - old[: len(new)]),
                _largest(replayed.u - recorded.u),
            )

    @property
    def beyond_rounding(self) -> bool:
        return (
            self.different_status > 0
            or self.largest_phase_difference > ROUNDING_PHASE
            or self.largest_stimulus_difference > ROUNDING_STIMULUS * self.largest_recorded_stimulus
        )


def replay(log: RunLog, rerun: Rerun, timeline: Timeline | None = None) -> dict[str, Any]:
    """The report, as `replay --json` prints it. `timeline` is shown every event."""
    differences, changes = Differences(), []
    inputs: dict[str, Sequence[str]] = {}
    checksums = {name: model.checksum for name, model in log.models.items()}
    omegas = [model.manifest.get("omega", 0) for model in log.models.values()]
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
            changes.append({"seconds": log.seconds, **event.entries()})
        elif isinstance(event, Lesson) and event.model:
            checksums[event.model.name] = event.model.checksum
            omegas.append(event.model.omega)
    return {
        "started": datetime.fromtimestamp(log.unix_time, UTC).isoformat(timespec="seconds"),
        "seconds": log.seconds,
        "ending": log.ending.value,
        "damage": [each._asdict() for each in log.damage],
        "settings": {"gain": DEFAULT_SHARE * min(omegas, default=0)} | log.settings.to_dict(),
        "gain_tuned": log.settings.gain is None,
        "checksums": checksums,
        "plants": list(inputs),
        "changes": changes,
        "as_recorded": rerun.as_recorded,
        "earlier_release": log.of_an_earlier_release,
        **asdict(differences),
        "beyond_rounding": differences.beyond_rounding,
    }
