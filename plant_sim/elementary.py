"""NumPy's functions, written in the few operations that vector instructions have.

A call into the C library takes one number at a time. These take symbols, and are right to rounding.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

EXP_REACH = math.log(2) / 2  # the series of exp is for arguments up to this size
_EXPREL = [1 / math.factorial(k + 1) for k in range(12)]
_ATANH = [1 / (2 * k + 1) for k in range(10)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_PI_LEFT_OVER = math.sin(math.pi)  # π less its nearest float
WHOLE_POWERS = range(-64, 65)  # these become products


def _series(x: Any, coefficients: Sequence[float]) -> Any:
    """In two halves, which the processor can work on at once."""
    square, halves = x * x, []
    for half in (coefficients[::2], coefficients[1::2]):
        total = half[-1]
        for coefficient in half[-2::-1]:
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def _clip(x: Any, low: Any, high: Any) -> Any:
    x = x if low is None else np.where(x < low, low, x)
    return x if high is None else np.where(x > high, high, x)


def _exp(x: Any) -> Any:
    x = _clip(x, -708.0, 709.0)  # the range of a double
    doublings = np.rint(x / math.log(2))
    return _series(x - doublings * math.log(2), [1.0, *_EXPREL]) * np.ldexp(1.0, doublings)


def _exprel(x: Any) -> Any:
    return np.where(abs(x) < EXP_REACH, _series(x, _EXPREL), (np.exp(x) - 1) / x)


def _log(x: Any) -> Any:
    doublings = (x * math.sqrt(2)).exponent()
    rest = x * np.ldexp(1.0, -doublings)
    s = (rest - 1) / (rest + 1)
    found = 2 * s * _series(s * s, _ATANH) + doublings * math.log(2)
    # The square root has the logarithm's NaN and infinity.
    return np.where((x > 0) & (x < 1e307), found, np.where(x == 0, -math.inf, np.sqrt(x)))


def _is_odd(whole: Any) -> Any:
    return whole != 2 * np.floor(whole / 2)


def _sine(x: Any, half_turns: float) -> Any:
    """Of x + π · half_turns."""
    whole = np.rint(x / math.pi + half_turns)
    rest = x - (whole - half_turns) * math.pi - (whole - half_turns) * _PI_LEFT_OVER
    return np.where(_is_odd(whole), -rest, rest) * _series(rest * rest, _SINE)


def _tanh(x: Any) -> Any:
    grown = np.expm1(2 * _clip(x, -20.0, 20.0))
    return grown / (grown + 2)


def _power(x: Any, y: Any) -> Any:
    if not (isinstance(y, int | float) and y in WHOLE_POWERS):
        sign = np.where(x < 0, np.where(y == np.floor(y), 1 - 2 * _is_odd(y), math.nan), 1.0)
        return np.where(y == 0, 1.0, sign * np.exp(y * np.log(abs(x))))
    if y < 0:
        return 1 / _power(x, -y)
    if y < 2:
        return x if y else 1.0
    half = _power(x * x, y // 2)
    return half * x if y % 2 else half


def _interp(x: Any, xs: Any, ys: Any) -> Any:
    ramps = zip(np.diff(ys) / np.diff(xs), xs, xs[1:], strict=False)
    return ys[0] + sum(slope * (_clip(x, low, high) - low) for slope, low, high in ramps)


FORMULAS: dict[str, Callable[..., Any]] = {
    "exp": _exp,
    "exp2": lambda x: np.exp(x * math.log(2)),
    "exprel": _exprel,
    "expm1": lambda x: x * _exprel(x),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "log": _log,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "log1p": lambda x: np.where(1 + x == 1, x, np.log(1 + x) * x / ((1 + x) - 1)),
    "power": _power,
    "float_power": _power,
    "square": lambda x: x * x,
    "sin": lambda x: _sine(x, 0.0),
    "cos": lambda x: _sine(x, 0.5),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "sinh": lambda x: (np.expm1(x) - np.expm1(-x)) / 2,
    "cosh": lambda x: (np.exp(x) + 1 / np.exp(x)) / 2,
    "tanh": _tanh,
    "positive": lambda x: x,
    "negative": lambda x: -1.0 * x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "ceil": lambda x: -np.floor(-x),
    "floor_divide": lambda x, y: np.floor(x / y),
    "remainder": lambda x, y: x - y * np.floor(x / y),
    "sign": lambda x: np.where(x > 0, 1.0, np.where(x < 0, -1.0, x)),
    "heaviside": lambda x, at_zero: np.where(x == 0, at_zero, (np.sign(x) + 1) / 2),
    "maximum": lambda x, y: np.where((x > y) | (x != x), x, y),
    "minimum": lambda x, y: np.where((x < y) | (x != x), x, y),
    "clip": _clip,
    "interp": _interp,
    "logical_not": lambda x: x == 0,
    "invert": lambda x: x == 0,
    "logical_and": lambda x, y: (x != 0) & (y != 0),
    "logical_or": lambda x, y: (x != 0) | (y != 0),
}
