"""What a SYSTEM argument names: one of the paper's systems, or a user's Python or SBML file."""

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.population import POPULATIONS
from plant_sim.sbml import sbml_system
from plant_sim.system import System, system_from

FILE_LAYOUT = """A system's file holds, for example:
    channels = ["x", "y"]
    start = [2.0, 0.0]
    def field(state, mu=1.0):
        x, y = state
        return y, mu * (1 - x * x) * y - x"""


def _misdefined(name: str, cause: str) -> PhasesyncError:
    return PhasesyncError(f"{name} {cause}.\n{FILE_LAYOUT}")


@contextmanager
def _blamed_on(name: str) -> Iterator[None]:
    """Report a fault in the user's code by its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == name]
        raise PhasesyncError(
            f"{name}{''.join(lines[-1:])}: {type(error).__name__}: {error}\nMend that file."
        ) from error


def _definitions(name: str, source: str) -> dict[str, Any]:
    module = sys.modules[f"<{name}>"] = ModuleType(f"<{name}>")  # dataclasses look it up there
    module.__file__ = name
    sys.path.append(str(Path(name).parent))  # it may import its neighbours
    with _blamed_on(name):
        exec(compile(source, name, "exec"), vars(module))
    return vars(module)


def _checked_system(name: str, definitions: Mapping[str, Any]) -> System:
    field, channels = definitions.get("field"), definitions.get("channels")
    if not callable(field):
        raise _misdefined(name, "defines no function named `field`")
    try:
        inspect.signature(field).bind("state")
    except TypeError as error:
        cause = "has a `field` that does not take just the state, and parameters with defaults"
        raise _misdefined(name, cause) from error
    named = isinstance(channels, list | tuple) and all(isinstance(one, str) for one in channels)
    if not channels or not named or len(set(channels)) != len(channels) or len(channels) < 2:
        raise _misdefined(name, "needs `channels`, a list of two or more different names")
    try:
        start = np.array(definitions.get("start"), dtype=float).reshape(len(channels))
    except (TypeError, ValueError) as error:
        raise _misdefined(name, "needs `start`, with one number for each channel") from error
    if not np.isfinite(start).all():
        raise _misdefined(name, "needs finite numbers in `start`")
    try:
        bounds = {key: (low, high) for key, (low, high) in definitions.get("bounds", {}).items()}
        system = system_from(field, channels, start, bounds, name)
        system.columns(bounds)
        if not (system.bounds[0] < system.bounds[1]).all():
            raise ValueError
    except (AttributeError, TypeError, ValueError) as error:
        raise _misdefined(name, "has `bounds` that are not like {'m': (0, 1)}") from error
    return system


def _one_at_a_time(system: System) -> Callable[..., Array]:
    """A field for arrays, from one that is written for plain numbers."""
    defaults = system.parameters

    def field(x: Array, **parameters: float | Array) -> Array:
        if x.ndim > 1:
            each = system.with_parameters(parameters)
            rates = [field(state, **each.of(k).parameters) for k, state in enumerate(x.T)]
            return np.transpose(rates)
        # A default that is a whole number stays one, since it may be a count.
        changed = {key: value for key, value in parameters.items() if value != defaults[key]}
        with _blamed_on(system.name):
            try:
                return np.array(system.field(x.copy(), **changed), dtype=float)
            except (ArithmeticError, ValueError):  # the math module's way of saying NaN
                return np.full(len(x), np.nan)

    return field


def _takes_arrays(system: System) -> bool:
    """Whether the field gives many oscillators, with their own parameters, what it gives each."""
    shares = np.linspace(0.9, 1.1, len(system.channels) + 1)
    states = system.clip(np.outer(shares, system.start) + 1e-3 * shares[:, None])
    each = system.with_parameters({key: value * shares for key, value in system.parameters.items()})
    given = states.copy()
    try:
        together = each.velocity(given)
        apart = [each.of(k).velocity(state.copy()) for k, state in enumerate(states)]
        same = np.allclose(together, apart, rtol=1e-9, atol=0, equal_nan=True)
        return same and np.array_equal(given, states)
    except Exception:  # `math.exp` and `if` fail on arrays, each in its own way
        return False


def _is_sbml(name: str) -> bool:
    return name.lower().endswith((".xml", ".sbml"))


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def load_system(name: str, source: str | None) -> System:
    """A shipped system, or the one that a file's text defines."""
    if source is None:
        return PAPER_SYSTEMS[name]
    if _is_sbml(name):
        return sbml_system(name, source)
    system = _checked_system(name, _definitions(name, source))
    with _blamed_on(name):
        rates = system.velocity(system.start.copy())
    if rates.shape != system.start.shape or not np.isfinite(rates).all():
        raise _misdefined(name, "has a `field` that does not return one finite rate a channel")
    return system if _takes_arrays(system) else replace(system, field=_one_at_a_time(system))


def read_source(name: str) -> str | None:
    """The text of a system's file, which can be sent to other machines. None if it is shipped."""
    if name in PAPER_SYSTEMS:
        return None
    if name in POPULATIONS:
        raise PhasesyncError(
            f"{name} has no fixed cycle, so only `simulate` runs it. To record it, connect that "
            "to `phasesync probe`."
        )
    if not (name.lower().endswith(".py") or _is_sbml(name)):
        raise PhasesyncError(
            f"There is no system named {name!r}. "
            f"Give one of {', '.join(PAPER_SYSTEMS)}, or your own Python or SBML file. "
            f"`simulate` also takes {', '.join(POPULATIONS)}."
        )
    try:
        return decode_source(Path(name).read_bytes())
    except (OSError, SyntaxError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
        raise PhasesyncError(f"Cannot read {name}: {cause}.") from error


def system_file(name: str) -> Path | None:
    return None if name in PAPER_SYSTEMS else Path(name)


def find_system(name: str) -> System:
    return load_system(name, read_source(name))
