"""Let equations take symbols where they use something that insists on real numbers."""

import builtins
import functools
import math
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from numba.extending import is_jitted

from plant_sim.tracing import Symbol, wrapped


def _of_objects(make: Callable[..., Any]) -> Callable[..., Any]:
    """An array of floats that is made in the equations must be able to hold symbols."""

    def made(first: Any, dtype: Any = None, **options: Any) -> Any:
        if dtype is _STAND_INS["float"] or dtype in (float, np.float64):
            dtype = object
        array = make(first, dtype=dtype, **options)
        return wrapped(array.astype(object) if array.dtype == float else array)

    return made


def _extreme(builtin: Callable[..., Any], ufunc: np.ufunc) -> Callable[..., Any]:
    def extreme(*values: Any, **options: Any) -> Any:
        traced = any(isinstance(value, Symbol) for value in values)
        return functools.reduce(ufunc, values) if traced else builtin(*values, **options)

    return extreme


def _or_traced(function: Callable[..., Any], ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda *xs: (ufunc if any(isinstance(x, Symbol) for x in xs) else function)(*xs)


_MATH = {
    name: _or_traced(value, ufunc)
    for name, value in vars(math).items()
    if isinstance(ufunc := getattr(np, name, None), np.ufunc)
    and name != "remainder"  # NumPy's is another function
}
_NUMPY = {
    name: _of_objects(getattr(np, name)) for name in ("array", "asarray", "empty", "ones", "zeros")
}
_STAND_INS: dict[str, Any] = {
    "float": lambda value: value if isinstance(value, Symbol) else float(value),
    "max": _extreme(builtins.max, np.maximum),
    "min": _extreme(builtins.min, np.minimum),
}
_REPLACED = {
    id(math): SimpleNamespace(**vars(math) | _MATH),
    id(np): SimpleNamespace(**vars(np) | _NUMPY),
    **{id(getattr(math, name)): new for name, new in _MATH.items()},
    **{id(getattr(np, name)): new for name, new in _NUMPY.items()},
}


def with_stand_ins(equations: Any) -> Any:
    """A copy of a function, which calls such copies of the other functions of its file."""
    equations = getattr(equations, "py_func", equations)  # if the user has Numba compile them
    if not isinstance(equations, FunctionType):
        return equations
    names = dict(_STAND_INS)

    def stand_in(value: Any) -> Any:
        own = value.py_func if is_jitted(value) else value
        if not (isinstance(own, FunctionType) and own.__globals__ is equations.__globals__):
            return _REPLACED.get(id(own), own)
        copy = FunctionType(own.__code__, names, None, own.__defaults__, own.__closure__)
        copy.__kwdefaults__ = own.__kwdefaults__
        return copy

    names |= {key: stand_in(value) for key, value in equations.__globals__.items()}
    return stand_in(equations)
