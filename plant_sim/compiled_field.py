"""A system's vector field as machine code that the integrator can call.

A field that Numba cannot compile, or compiles to other numbers, is called back in Python instead.
"""

import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import intrinsic, is_jitted, overload, register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple
from scipy.special import exprel

from controller.arrays import Array
from controller.compiled import compiled
from plant_sim.system import System

# rates(states, parameters, out). Each is [oscillators, columns], flattened.
RATES = numba.void(*[numba.float64[::1]] * 3)
FEW = 3  # in Python, up to this many oscillators are faster one by one, as plain numbers
CHECKED_STATES = 200
CHECKED_SPREAD = 2.0  # in units of each channel's scale: covers the cycle and its surroundings
ROUNDING = 1e-9  # relative; far above what the order of operations changes

_OPTIONS: Any = {"forceinline": True, "fastmath": {"arcp", "contract"}}
_to_tuple: Any = to_fixed_tuple
_with_item: Any = tuple_setitem
_register = cache(register_jitable(error_model="numpy", **_OPTIONS))
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))  # to rounding, within ±ln(2)/2
_ROUNDER = 1.5 * 2**52  # added to a float, it leaves the nearest whole number in the last bits


class Field(NamedTuple):
    rates: Any  # of the type RATES
    caveat: str | None = None  # that the equations run in Python, and why

    @property
    def address(self) -> int:
        """For `call_rates`."""
        code = self.rates.get_compile_result(RATES)
        return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))


@intrinsic
def _call_rates(_: Any, address: Any, states: Any, parameters: Any, out: Any) -> Any:
    """Numba can pass a function itself, but each such call takes 80 µs, and may swallow Ctrl-C."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        calls, types = context.call_conv, (RATES.return_type, RATES.args)
        function = builder.inttoptr(arguments[0], calls.get_function_type(*types).as_pointer())
        status, _ = calls.call_function(builder, function, *types, arguments[1:])
        with builder.if_then(status.is_error, likely=False):
            calls.return_status_propagate(builder, status)

    return numba.void(numba.uintp, *RATES.args), generate


call_rates: Any = _call_rates


def exp(x: Array) -> Array:
    """np.exp, which compiles to plain arithmetic. A call into libm would rule out vector code."""
    return np.exp(x)


@overload(exp, jit_options=_OPTIONS, strict=False)
def _exp(x: Any) -> Callable[[Any], Any]:
    def compute(x: Any) -> Any:
        x = min(max(x, -708.0), 709.0)  # the range of a double
        doublings = x / math.log(2) + _ROUNDER
        rest, total = x - (doublings - _ROUNDER) * math.log(2), 0.0
        for coefficient in _TAYLOR:
            total = total * rest + coefficient
        exponent = (np.float64(doublings).view(np.int64) + 1023) << 52  # as a double stores it
        return total * np.int64(exponent).view(np.float64)

    return compute


@overload(exprel, strict=False)
def _exprel(z: Any) -> Callable[[Any], Any]:
    return lambda z: math.expm1(z) / z if z else 1.0


@_register
def _row(table: Array, k: int, row: Any) -> Any:
    """Row k of a flattened table, as a tuple like `row`."""
    for column in range(len(row)):
        row = _with_item(row, column, table[k * len(row) + column])
    return row


def _register_file(equations: Any) -> None:
    """Let compiled code call `equations`, and the other functions of its file."""
    if not is_jitted(equations):
        for value in [equations, *equations.__globals__.values()]:
            if isinstance(value, FunctionType) and value.__globals__ is equations.__globals__:
                _register(value)


def _over_oscillators(equations: Any, channels: int, parameters: int, as_tuple: bool) -> Any:
    """A loop of the type RATES. With the state as a tuple, it can do several at once."""

    def rates(states: Array, values: Array, out: Array) -> None:
        state, given = _to_tuple(states, channels), _to_tuple(values, parameters)
        for k in range(len(states) // channels):
            if parameters:
                given = _row(values, k, given)
            if as_tuple:
                found = equations(_row(states, k, state), *given)
            else:
                found = equations(states[k * channels : (k + 1) * channels], *given)
            for channel in range(channels):
                out[k * channels + channel] = found[channel]

    # A user's file may read other files, whose changes a cache would miss.
    if not equations.__module__.startswith(f"{__package__}."):
        return _typed(numba.njit(rates, error_model="numpy", boundscheck=not as_tuple))
    rates.__qualname__ = equations.__name__  # each system has its own cache file
    return _typed(compiled(rates, True))


@lru_cache(maxsize=64)
def _in_machine_code(equations: Any, channels: int, names: tuple[str, ...]) -> Any:
    """None if Numba cannot compile the equations. It has many errors for that."""
    if list(inspect.signature(equations).parameters)[1 : 1 + len(names)] == list(names):
        for as_tuple in (True, False):
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                _register_file(equations)
                return _over_oscillators(equations, channels, len(names), as_tuple)
    return None


def _typed(function: Any) -> Any:
    function.compile(RATES)
    function.disable_compile()
    return function


@lru_cache(maxsize=64)
def _in_python(field: Callable[..., Any], channels: int, names: tuple[str, ...]) -> Any:
    def evaluate(states: Array, values: Array, out: Array) -> None:
        states, out = states.reshape(-1, channels), out.reshape(-1, channels)
        values = values.reshape(len(states), len(names))
        for rows in range(len(states)) if len(states) <= FEW else [slice(None)]:
            parameters = dict(zip(names, values[rows].T, strict=True))
            out[rows] = np.transpose(field(states[rows].T.copy(), **parameters))

    def rates(states: Array, values: Array, out: Array) -> None:
        with numba.objmode():
            evaluate(states, values, out)

    return _typed(numba.njit(rates))


def python_field(system: System, cause: str) -> Field:
    rates = _in_python(system.field, len(system.channels), tuple(system.parameters))
    return Field(rates, f"{system.name} runs in Python, which is slower, since {cause}.")


@np.errstate(all="ignore")
def _agrees(rates: Any, system: System, scale: Array) -> bool:
    """Whether `rates` gives what the equations give in Python, wherever that is a number."""
    offsets = np.random.default_rng(0).normal(size=(CHECKED_STATES, len(scale)))
    states = system.clip(system.start + CHECKED_SPREAD * scale * offsets)
    one, found = system.of(0), np.empty_like(states)
    try:
        expected = one.velocity(states.copy())
        rates(states.ravel(), one.parameter_table(CHECKED_STATES).ravel(), found.ravel())
    except Exception:  # the user's own check of the state, perhaps
        return False
    known = np.isfinite(expected)
    typical = np.median(np.abs(np.where(known, expected, 0)), axis=0)
    return bool(np.isclose(found, expected, ROUNDING, ROUNDING * typical)[known].all())


def compile_field(system: System, scale: Array) -> Field:
    """`scale` is [channels]: how far from `system.start` the states will range."""
    rates = _in_machine_code(system.equations, len(system.channels), tuple(system.parameters))
    if rates is None:
        return python_field(system, "Numba cannot compile its field")
    if not _agrees(rates, system, scale):
        return python_field(system, "its field does not give the same rates when compiled")
    return Field(rates)
