"""The options of the commands that simulate oscillators, and how their text is read."""

import math
from fractions import Fraction
from typing import Annotated

import typer

from controller.errors import PhasesyncError

MAX_AXIS_LENGTH = 1000


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("give a number above zero.")
    return value


def not_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise typer.BadParameter("give zero or a number above it.")
    return value


SystemName = Annotated[
    str,
    typer.Argument(
        metavar="SYSTEM",
        help="stuart-landau, fitzhugh-nagumo, hodgkin-huxley, fhn-ring, or a Python or SBML file. "
        "`simulate` also takes population.",
    ),
]
Parameter = Annotated[
    list[str] | None,
    typer.Option("--param", metavar="NAME=VALUE", help="Change a parameter. May be repeated."),
]
Observe = Annotated[
    str, typer.Option(metavar="A,B", help="Measure only these channels.", show_default=False)
]
Noise = Annotated[
    str,
    typer.Option(
        metavar="LEVEL",
        help="Measurement noise: 0.05 is in standard deviations of the cycle on every channel, "
        "and V=1 is in a channel's own unit.",
    ),
]
DynamicNoise = Annotated[
    str,
    typer.Option(
        metavar="LEVEL",
        help="White noise in the equations, as the spread that it adds in one period: 0.05, "
        "or m=0.01,h=0.01,n=0.01 for channel noise.",
    ),
]
Tick = Annotated[
    float | None,
    typer.Option(callback=positive, help="A tick. Default: about a hundredth of the period."),
]


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(text: str, option: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise PhasesyncError(f"{option} needs a finite number where it has {text!r}.")
    return values


def _assignments(texts: list[str], option: str) -> dict[str, list[float]]:
    """`A=1,2,B=3` is {A: [1, 2], B: [3]}."""
    values: dict[str, list[float]] = {}
    for text in texts:
        name = ""
        for part in text.split(","):
            named, _, number = part.rpartition("=")
            name = named.strip() or name
            if not name:
                raise PhasesyncError(f"{option} takes NAME=VALUE, and was given {text!r}.")
            if named and name in values:
                raise PhasesyncError(f"{option} sets {name} twice. Set it once.")
            values.setdefault(name, []).extend(numbers(number, option))
    return values


def per_oscillator(texts: list[str] | None, option: str, count: int) -> dict[str, list[float]]:
    """NAME=VALUE for all `count` oscillators, or NAME=A,B,… with a value for each."""
    values = _assignments(texts or [], option)
    for name, given in values.items():
        if len(given) not in (1, count):
            advice = f"one, or one for each of the {count} oscillators" if count > 1 else "one"
            raise PhasesyncError(f"{option} gives {name} {len(given)} values. Give {advice}.")
    return values


def named_numbers(texts: list[str] | None, option: str) -> dict[str, float]:
    return {name: value for name, (value,) in per_oscillator(texts, option, 1).items()}


def named_sizes(text: str, option: str) -> dict[str, float]:
    sizes = named_numbers([text] if text else [], option)
    if any(size < 0 for size in sizes.values()):
        raise PhasesyncError(f"{option} cannot be negative.")
    return sizes


def level(text: str, option: str) -> float | dict[str, float]:
    """One size for every channel, or NAME=SIZE,… for some."""
    if "=" in text:
        return named_sizes(text, option)
    size, *others = numbers(text, option)
    if others or size < 0:
        raise PhasesyncError(f"{option} takes one number that is not negative, or NAME=SIZE,….")
    return size


def axis(text: str, option: str) -> list[float]:
    """`A,B,C`, or `FIRST:LAST:COUNT` for evenly spaced values."""
    if ":" not in text:
        return numbers(text, option) if text else []
    parts = [number for part in text.split(":") for number in numbers(part, option)]
    if "," in text or len(parts) != 3 or parts[2] % 1 or not 2 <= parts[2] <= MAX_AXIS_LENGTH:
        raise PhasesyncError(
            f"{option} takes A,B,C, or FIRST:LAST:COUNT with a whole COUNT from 2 to "
            f"{MAX_AXIS_LENGTH}, and was given {text!r}."
        )
    # Exact fractions, so that the middle of -0.1:0.1:7 is zero.
    first, last, count = Fraction(str(parts[0])), Fraction(str(parts[1])), int(parts[2])
    return [float(first + (last - first) * k / (count - 1)) for k in range(count)]
