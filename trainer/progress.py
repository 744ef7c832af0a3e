"""How long work says where it is."""

from collections.abc import Callable

Progress = Callable[[str, float], None]  # the stage in words, and the fraction done


def silent(stage: str, fraction: float) -> None:
    """For callers who do not watch."""


def part(progress: Progress, start: float, end: float) -> Progress:
    """Map one stage's 0 to 1 onto its share of the whole."""
    return lambda stage, fraction: progress(stage, start + fraction * (end - start))


def ticks(progress: Progress, stage: str, start: float, end: float) -> Callable[[float], None]:
    """The same for an optimizer, which knows its fraction but not what it is working on."""
    return lambda fraction: progress(stage, start + fraction * (end - start))
