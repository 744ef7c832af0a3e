"""Match names of channels, in any order and any case, or by their order where data had none."""

import re
from collections.abc import Sequence

from controller.wire.messages import Code, Hello, Refusal


def place_of(name: str, names: Sequence[str]) -> int | None:
    """Where `name` is in `names`: as it is spelt, or else as the only one but for its case."""
    if name in names:
        return names.index(name)
    alike = [k for k, other in enumerate(names) if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None


def is_made_up(name: str, of_input: bool = False) -> bool:
    """Whether a reader, or NumPy, gives this name to a column that has none."""
    return bool(re.fullmatch(r"(x|column)\d+|arr_\d+(_\d+)?" + r"|u\d+" * of_input, name))


def _are_variables(ours: Sequence[str], theirs: Sequence[str]) -> bool:
    """Equations have an x1 and an x2, or a u1 and a v1. One of those is not another."""
    return all(any(re.fullmatch(r"[xuv]\d+", name) for name in side) for side in (ours, theirs))


def places_of(channels: Sequence[str], offered: Sequence[str]) -> list[int] | None:
    """Where each of a model's channels is. Those that had no names take the rest, in order."""
    places = [place_of(name, offered) for name in channels]
    if None in places and len(channels) == len(offered):
        unnamed = [name for name in channels if is_made_up(name)]
        plain = unnamed == [f"x{k + 1}" for k in range(len(channels))] and set(places) == {None}
        if plain or not _are_variables(unnamed, offered):
            named = {name: place_of(name, offered) for name in channels if name not in unnamed}
            rest = (k for k in range(len(offered)) if k not in named.values())
            places = [named[name] if name in named else next(rest) for name in channels]
    found = [place for place in places if place is not None]
    return found if len(set(found)) == len(channels) else None


def names_inputs(actuate: Sequence[str], inputs: Sequence[str], channels: Sequence[str]) -> bool:
    """Whether `actuate` gives names, in order, to a model's inputs, which had none."""
    unnamed = all(is_made_up(name, of_input=True) and name not in channels for name in inputs)
    new = all(place_of(name, inputs) is None for name in actuate)
    one_each = 0 < len(set(actuate)) == len(actuate) == len(inputs)
    return unnamed and new and one_each and not _are_variables(inputs, actuate)


def columns_of(channels: Sequence[str], hello: Hello) -> list[int]:
    """Which column of the plant's `x` holds each of a model's channels."""
    if (columns := places_of(channels, hello.channels)) is None:
        remedy = "Send the model's channels, or serve another model."
        if any(map(is_made_up, channels)):
            remedy += (
                f" If its data had no names, send just {len(channels)}, in that order and under "
                "names of your own, or train it again with --rename."
            )
        raise Refusal(
            Code.WRONG_CHANNELS,
            f"The model reads the channels {list(channels)}, and the plant {hello.plant!r} offers "
            f"{list(hello.channels)!s:.200}. {remedy}",
        )
    return columns
