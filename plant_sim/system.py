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
    equations: Callable[..., Any]  # as written, for the compiler; `field` may wrap them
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

    def of(self, oscillator: int) -> "System":
        """The system of one oscillator, where parameters differ between them."""
        chosen = {
            name: value[oscillator]
            for name, value in self.parameters.items()
            if isinstance(value, np.ndarray)
        }
        return self.with_parameters(chosen) if chosen else self

    def parameter_table(self, oscillators: int) -> Array:
        """[oscillators, parameters]."""
        table = np.empty((oscillators, len(self.parameters)))
        for column, value in zip(table.T, self.parameters.values(), strict=True):
            column[:] = value
        return table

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
        field,
        list(channels),
        np.array(start, dtype=float),
        parameters,
        np.array(limits, dtype=float).T,
    )
