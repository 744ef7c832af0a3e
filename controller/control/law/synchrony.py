"""How together the oscillators are, from the phases in their last commands."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from controller.arrays import Array
from controller.wire.messages import Command

if TYPE_CHECKING:
    from controller.control.loop import Responder


def present_phases(commands: Mapping[str, Command], loop: "Responder") -> dict[str, Array]:
    """By plant, the healthy, coupled oscillators' phases, carried forward to one moment."""
    return {
        plant: np.delete(command.phase, np.array(command.faults, int)).astype(float) + turned
        for plant, command in commands.items()
        if (turned := loop.turned_since(plant)) is not None
    }


def order_parameter(phases: Mapping[str, Array]) -> float | None:
    """|⟨e^{iθ}⟩|, if there is any oscillator."""
    together = np.concatenate([[], *phases.values()])
    if not len(together):
        return None
    return min(1.0, math.hypot(np.cos(together).mean(), np.sin(together).mean()))


def pair_gap(order: float) -> float:
    """The size of the phase gap between two oscillators with this order parameter."""
    return 2 * math.acos(order)
