"""How recomputed commands differ from the recorded ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Array, wrap
from controller.wire.messages import Command, State

# Another processor rounds the model's float32 otherwise, and a phase that moves by a rounding
# error can pick the next entry of the direction table, which in a spike differs by this much.
ROUNDING_PHASE = 1e-4  # rad
ROUNDING_STIMULUS = 0.01  # of the run's largest


def _terms(command: Command) -> tuple[Any, ...]:
    return command.status, list(command.faults), command.valid_for


def _largest(values: Array) -> float:
    return float(np.abs(values).max())


@dataclass
class Differences:
    commands: int = 0
    different: int = 0  # in any bit
    different_status: int = 0  # or in their faults, their validity or what they drive
    first_different: dict[str, Any] | None = None
    largest_phase_difference: float = 0.0
    largest_stimulus_difference: float = 0.0
    largest_recorded_stimulus: float = 0.0
    largest_replayed_stimulus: float = 0.0

    def add(self, state: State, recorded: Command, replayed: Command, same_inputs: bool) -> None:
        self.commands += 1
        self.largest_recorded_stimulus = max(self.largest_recorded_stimulus, _largest(recorded.u))
        self.largest_replayed_stimulus = max(self.largest_replayed_stimulus, _largest(replayed.u))
        same_terms = same_inputs and _terms(recorded) == _terms(replayed)
        turn = replayed.phase - recorded.phase
        if same_terms and not turn.any() and np.array_equal(recorded.u, replayed.u):
            return
        self.different += 1
        self.different_status += not same_terms
        if self.first_different is None:
            self.first_different = {"plant": state.plant, "seq": state.seq, "t": state.t}
        phase = _largest(wrap(turn))
        self.largest_phase_difference = max(self.largest_phase_difference, phase)
        if same_inputs:
            stimulus = _largest(replayed.u - recorded.u)
            self.largest_stimulus_difference = max(self.largest_stimulus_difference, stimulus)

    @property
    def beyond_rounding(self) -> bool:
        return (
            self.different_status > 0
            or self.largest_phase_difference > ROUNDING_PHASE
            or self.largest_stimulus_difference > ROUNDING_STIMULUS * self.largest_recorded_stimulus
        )
