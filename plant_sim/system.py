"""An oscillator's equations."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError

MAX_LOST = 0.8  # of the way to a bound, for an amount that is pushed towards it
SETTLING_ROUNDS = 200

Parameters = Mapping[str, float | Array]  # each a number, or [oscillators]
# (state, parameters, dt, ticks) -> the state after each tick
Solver = Callable[[Array, Array, float, int], Array]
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
    conserved: Array | None = None  # [sums, channels]: what the equations never change
    follow: Solver | None = None  # a stiff solver of its own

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

    def free_directions(self, scale: Array) -> Array:
        """The projector, in units of `scale`, on the offsets that keep the conserved sums."""
        sums = np.zeros((0, len(scale))) if self.conserved is None else self.conserved * scale
        return np.eye(len(scale)) - np.linalg.pinv(sums) @ sums

    def displace(self, states: Array, offsets: Array, scale: Array) -> Array:
        """Move `states` by about `offsets`, within the bounds and keeping the conserved sums."""
        if self.conserved is None:
            return self.clip(states + offsets)
        low, high = MAX_LOST * (self.bounds[:, None] - states) / scale
        free, offsets = self.free_directions(scale), offsets / scale
        for _ in range(SETTLING_ROUNDS):
            offsets = np.clip(offsets, low, high) @ free
        # What is then still too far is shortened, which keeps its direction.
        with np.errstate(all="ignore"):
            excess = np.fmax(offsets / np.where(offsets < 0, low, high), 0) * math.sqrt(MAX_LOST)
        return self.clip(states + scale * offsets / np.maximum(excess.max(axis=1), 1)[:, None])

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
