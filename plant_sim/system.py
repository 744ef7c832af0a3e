"""An oscillator's equations."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError

Parameters = Mapping[str, float | Array]  # each a number, or [oscillators]
Bounds = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class System:
    """dx/dt = field(x, **parameters).

    `field` gets and returns one entry a channel, each a number or an array over oscillators, so
    `V, m, h, n = x` unpacks it. Everywhere else, states are [oscillators, channels].
    """

    name: str
    field: Callable[..., Any]
    channels: list[str]
    start: Array  # [channels], a state that is drawn to the cycle
    parameters: Parameters
    bounds: Array  # [2, channels]: a perturbed state is clipped to these

    def with_parameters(self, changes: Parameters) -> "System":
        for name in changes:
            if name not in self.parameters:
                raise PhasesyncError(
                    f"{self.name} has no parameter {name!r}. "
                    f"It has: {', '.join(self.parameters) or 'none'}."
                )
        return replace(self, parameters={**self.parameters, **changes})

    def of(self, oscillators: int | Array) -> "System":
        """The system of one oscillator, or of some, where parameters differ between them."""
        chosen = {
            name: value[oscillators]
            for name, value in self.parameters.items()
            if isinstance(value, np.ndarray)
        }
        if not chosen:
            return self
        parameters = {**self.parameters, **chosen}
        return System(self.name, self.field, self.channels, self.start, parameters, self.bounds)

    def columns(self, names: Iterable[str]) -> list[int]:
        names = list(names)
        for name in names:
            if name not in self.channels:
                raise PhasesyncError(
                    f"{self.name} has no channel {name!r}. It has: {', '.join(self.channels)}."
                )
            if names.count(name) > 1:
                raise PhasesyncError(f"The channel {name!r} is named twice. Name it once.")
        return [self.channels.index(name) for name in names]

    def clip(self, states: Array) -> Array:
        return np.clip(states, *self.bounds)

    def velocity(self, states: Array) -> Array:
        """F at states of shape [oscillators, channels] or [channels]."""
        return np.asarray(self.field(states.T, **self.parameters), dtype=float).T


def system_from(
    field: Callable[..., Any],
    channels: Sequence[str],
    start: Sequence[float] | Array,
    bounds: Bounds | None = None,
    name: str | None = None,
) -> System:
    """Make a system of a vector field. The field's numeric defaults are its parameters."""
    parameters = {
        key: argument.default
        for key, argument in inspect.signature(field).parameters.items()
        if isinstance(argument.default, int | float)
    }
    limits = [(bounds or {}).get(channel, (-np.inf, np.inf)) for channel in channels]
    return System(
        name or field.__name__.replace("_", "-"),
        field,
        list(channels),
        np.array(start, dtype=float),
        parameters,
        np.array(limits, dtype=float).T,
    )
