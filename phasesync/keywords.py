"""What the Python API's functions share: the reading keywords, their help, and their messages."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, TypedDict, TypeVar

from numpy.typing import ArrayLike

from controller.errors import IN_PYTHON_API, PhasesyncError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Reading(TypedDict, total=False):
    dt: float
    rate: float
    columns: str | Sequence[str | int]
    rename: str | Mapping[str, str]
    stimulus: str | Sequence[str | int]
    trials: str | Sequence[int]
    start: float
    stop: float
    axes: str
    decimal: str
    channels: Sequence[str]
    u: ArrayLike
    inputs: Sequence[str]


READING_HELP = """
data is one of these, or a list of them, each a separate trial:
    a path;
    an array [samples], [samples, channels] or [trials, samples, channels];
    a pandas DataFrame or Series, which is read as the same table in CSV would be;
    an MNE Raw or Epochs, or a Neo signal.

How it is read:
    dt, rate: the sampling step, or samples a unit of time. Either overrides the data's own.
    columns: the channels, by name or by place from 1, as ["V", "w"].
    rename: new names for channels, as {"IN 0": "V"}.
    stimulus: the columns that are applied inputs, and not channels.
    trials: which trials, from 1, as [3, 5] or "3,5-8".
    start, stop: the part of each trial, in time since its first sample.
    axes: an array's axes in order, as "channels,samples", where its shape does not show them.
    decimal: "point" or "comma", where a text table does not show it.
For data that is not in a file:
    channels: a name for each channel.
    u: the stimulus [samples, inputs] of each trial, held from one sample to the next.
    inputs: a name for each column of u.

What was mended or left out is told in warnings. What cannot be read raises PhasesyncError.
"""


def warn(messages: Iterable[str]) -> None:
    """From a `public` function, at the line that called it."""
    for message in messages:
        warnings.warn(message, stacklevel=4)


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Errors name keywords, and `help` shows a plain signature with `**reading` written out."""
    signature = inspect.signature(function)
    shown = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "reading"
    ]
    reading = list(Reading.__annotations__) if "reading" in signature.parameters else []
    shown += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in reading
    ]
    known = [each.name for each in shown if each.name != "self"]

    @functools.wraps(function)
    def called(*arguments: Any, **keywords: Any) -> Result:
        if unknown := sorted(keywords.keys() - known):
            raise TypeError(f"unknown option '{unknown[0]}'; use {', '.join(known)}")
        given = {k: value for k, value in keywords.items() if value is not None or k not in reading}
        token = IN_PYTHON_API.set(True)
        try:
            return function(*arguments, **given)
        except PhasesyncError as refusal:
            raise refusal from None  # a library's own error would only bury the cause
        finally:
            IN_PYTHON_API.reset(token)

    called.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    called.__doc__ = inspect.cleandoc(function.__doc__ or "") + "\n" + READING_HELP * bool(reading)
    return called
