"""Run equations on symbols in place of numbers, and so get them as a list of plain operations.

Slices, loops, helper functions and NumPy's calls all fall away. Both sides of an `if` are followed.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from plant_sim.elementary import FORMULAS

MAX_PATHS = 256  # through the equations' branches
MAX_BRANCHES = 64  # along one path


class TooManyBranches(BaseException):
    """Not an Exception, which the equations themselves might raise or catch."""


class TracedCode(NamedTuple):
    """An operation is a ufunc's name, or "where", and the places of the operations that it takes.

    ("row", k) is the k-th input, and ("number", x) is a constant, in hexadecimal.
    """

    operations: list[tuple[Any, ...]]
    results: list[int]
    may_raise: bool  # where the equations would raise an error, every result is NaN


class _Tape:
    def __init__(self) -> None:
        self.symbols: dict[tuple[Any, ...], Symbol] = {}
        self.answers: dict[int, bool] = {}  # by the place of each condition on this path
        self.paths, self.may_raise = 0, False

    def add(self, *operation: Any) -> "Symbol":
        return self.symbols.setdefault(operation, Symbol(self, len(self.symbols)))

    def symbol(self, value: Any) -> "Symbol":
        return value if isinstance(value, Symbol) else self.add("number", float(value).hex())

    def follow(self, run: Callable[[], Sequence[Any]], answers: dict[int, bool]) -> list["Symbol"]:
        """The results, given these answers to the first conditions. Empty if it raises."""
        self.paths += 1
        if self.paths > MAX_PATHS:
            raise TooManyBranches
        self.answers = taken = dict(answers)
        try:
            results = list(map(self.symbol, run()))
        except Exception:
            if not taken:
                raise
            results, self.may_raise = [], True
        while len(taken) > len(answers):
            condition = Symbol(self, taken.popitem()[0])
            others, nan = self.follow(run, taken | {condition.place: False}), self.symbol(math.nan)
            count = max(len(results), len(others))
            pairs = zip(results or [nan] * count, others or [nan] * count, strict=True)
            results = [a if a is b else _apply("where", condition, a, b) for a, b in pairs]
        return results


def _apply(name: str, *values: Any) -> Any:
    symbols = [value for value in values if isinstance(value, Symbol)]
    if not symbols:
        return np.asarray((getattr(np, name, None) or getattr(special, name))(*values)).item()
    if name in FORMULAS:
        return FORMULAS[name](*values)
    tape = symbols[0].tape
    return tape.add(name, *(tape.symbol(value).place for value in values))


def _bare(value: Any) -> Any:
    """As a plain array of objects, which NumPy does not hand back to us."""
    if isinstance(value, list | tuple):
        return type(value)(map(_bare, value))
    return np.asarray(value, object) if isinstance(value, _Traced) else value


def wrapped(value: Any) -> Any:
    """So that NumPy hands an array of symbols back to us."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else value.item()
    return value


def _each(name: str, count: int) -> np.ufunc:
    return np.frompyfunc(functools.partial(_apply, name), count, 1)


class _Traced:
    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **options: Any
    ) -> Any:
        each = ufunc if ufunc.signature else _each(ufunc.__name__, ufunc.nin)
        result = wrapped(getattr(each, method)(*_bare(inputs), **options))
        if out and isinstance(out[0], np.ndarray):
            out[0][...], result = result, out[0]
        return result

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return wrapped(_each("where", 3)(*_bare(arguments)))
        if function in (np.clip, np.interp):
            return FORMULAS[function.__name__](*arguments, **options)
        return wrapped(function(*_bare(arguments), **options))


class Symbols(_Traced, np.ndarray):
    pass


class Symbol(_Traced, NDArrayOperatorsMixin):
    def __init__(self, tape: _Tape, place: int):
        self.tape, self.place = tape, place

    def __bool__(self) -> bool:
        if len(self.tape.answers) > MAX_BRANCHES:
            raise TooManyBranches
        return self.tape.answers.setdefault(self.place, True)

    def __getattr__(self, name: str) -> Any:
        """NumPy calls `x.exp()` on each item of a plain array of objects."""
        if name == "T":
            return self
        if name != "exponent" and not isinstance(getattr(np, name, None), np.ufunc):
            raise AttributeError(name)
        return functools.partial(_apply, name, self)


def trace(function: Callable[[Any], Sequence[Any]], rows: int) -> TracedCode:
    """`function` takes an array of so many numbers."""
    tape = _Tape()
    inputs = wrapped(np.array([tape.add("row", k) for k in range(rows)]))
    results = tape.follow(lambda: function(inputs.copy()), {})
    return TracedCode(list(tape.symbols), [each.place for each in results], tape.may_raise)
