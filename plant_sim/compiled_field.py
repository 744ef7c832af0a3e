"""A system's vector field as a kernel that the integrator can call, for many oscillators at once.

A field that cannot be traced, or that gives other numbers once it is, is called back in Python.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np

from controller.arrays import Array
from plant_sim.stand_ins import with_stand_ins
from plant_sim.system import System
from plant_sim.tracing import TooManyBranches, trace
from plant_sim.vector_code import LANES, address_of, typed, vector_kernel

FEW = 3  # in Python, up to this many oscillators are faster one by one, as plain numbers
CHECKED_STATES = 12 * LANES
CHECKED_SPREAD = 2.0  # in units of each channel's scale: covers the cycle and its surroundings
ROUNDING = 1e-9  # relative; far above what the order of operations changes
PACE, STEP = -2, -1  # the last rows of `given`, after the pushes and the parameters


class CompiledField(NamedTuple):
    """changes(states, given, out) sets out = step · (pace · F + push), with a column each."""

    changes: Any
    caveat: str | None = None  # that the equations run in Python, and why
    may_raise: bool = False  # whether a NaN may stand for an error in the equations

    @property
    def address(self) -> int:
        return address_of(self.changes)


def given_table(system: System, oscillators: int) -> Array:
    """[channels + parameters + 2, oscillators]: no push, and a pace and a step of 1."""
    parameters = system.parameter_table(oscillators).T
    pushes = np.zeros((len(system.channels), oscillators))
    return np.ascontiguousarray(np.vstack([pushes, parameters, np.ones((2, oscillators))]))


def _changes(field: Callable[..., Any], names: Sequence[str], x: Any, given: Any) -> list[Any]:
    rates = field(x, **dict(zip(names, given[len(x) : PACE], strict=True)))
    pushed = zip(rates, given[: len(x)], strict=True)
    return [given[STEP] * (given[PACE] * rate + push) for rate, push in pushed]


@lru_cache(maxsize=64)
def _in_machine_code(equations: Any, channels: int, names: tuple[str, ...]) -> CompiledField | None:
    equations = with_stand_ins(equations)
    try:
        traced = trace(
            lambda rows: _changes(equations, names, rows[:channels], rows[channels:]),
            2 * channels + len(names) + 2,
        )
        if len(traced.results) == channels:
            return CompiledField(vector_kernel(traced, channels), None, traced.may_raise)
    except (Exception, TooManyBranches):  # what needs a real number fails in many ways
        pass
    return None


@lru_cache(maxsize=64)
def _in_python(field: Callable[..., Any], names: tuple[str, ...]) -> Any:
    def evaluate(states: Array, given: Array, out: Array) -> None:
        count = states.shape[1]
        for columns in range(count) if count <= FEW else [slice(None)]:
            out[:, columns] = _changes(field, names, states[:, columns].copy(), given[:, columns])

    def changes(states: Array, given: Array, out: Array) -> None:
        with numba.objmode():
            evaluate(states, given, out)

    return typed(changes)


def python_field(system: System, cause: str) -> CompiledField:
    changes = _in_python(system.field, tuple(system.parameters))
    return CompiledField(changes, f"{system.name} runs in Python, which is slower, since {cause}.")


@np.errstate(all="ignore")
def _agrees(field: CompiledField, system: System, scale: Array) -> bool:
    """Whether it gives what the equations give in Python, wherever that is a number."""
    offsets = np.random.default_rng(0).normal(size=(CHECKED_STATES, len(scale)))
    states = system.clip(system.start + CHECKED_SPREAD * scale * offsets)
    one, found = system.of(0), np.empty(states.T.shape)
    try:
        expected = np.broadcast_to(one.velocity(states.copy()), states.shape)
    except Exception:  # the user's own check of the state, perhaps
        return False
    field.changes(states.T.copy(), given_table(one, CHECKED_STATES), found)
    known = np.isfinite(expected)
    typical = np.median(np.abs(np.where(known, expected, 0)), axis=0)
    return bool(np.isclose(found.T, expected, ROUNDING, ROUNDING * typical)[known].all())


def compile_field(system: System, scale: Array) -> CompiledField:
    """`scale` is [channels]: how far from `system.start` the states will range."""
    field = _in_machine_code(system.equations, len(system.channels), tuple(system.parameters))
    if field is None:
        return python_field(system, "its field cannot be compiled")
    if not _agrees(field, system, scale):
        return python_field(system, "its field does not give the same rates when compiled")
    return field
