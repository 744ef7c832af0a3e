"""Match names of channels, in any order and any case."""

from collections.abc import Sequence

from controller.wire.messages import Code, Hello, Refusal


def place_of(name: str, names: Sequence[str]) -> int | None:
    """Where `name` is in `names`: as it is spelt, or else as the only one but for its case."""
    if name in names:
        return names.index(name)
    alike = [k for k, other in enumerate(names) if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None


def columns_of(channels: Sequence[str], hello: Hello) -> list[int]:
    """Which column of the plant's `x` holds each of a model's channels."""
    places = [place_of(name, hello.channels) for name in channels]
    columns = [place for place in places if place is not None]
    unnamed = list(channels) == [f"x{k}" for k in range(1, len(hello.channels) + 1)]
    if unnamed and not columns:  # the training data had no names, so only the order can tell
        return list(range(len(channels)))
    if len(set(columns)) < len(channels):
        raise Refusal(
            Code.WRONG_CHANNELS,
            f"The model reads the channels {list(channels)}, and the plant {hello.plant!r} offers "
            f"{list(hello.channels)!s:.200}. Send the model's channels, or serve another model.",
        )
    return columns
