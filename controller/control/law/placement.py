"""Each oscillator's place in the network, and where on the circle it is meant to sit."""

import math
import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from controller.arrays import Array
from controller.control.config import nearest
from controller.control.settings import LIMITS, Settings, oscillator_named
from controller.wire.messages import RANDOM_NAME, Code, Hello, Refusal

# Repulsion alone cannot part oscillators that are exactly alike; a slight difference can.
SCATTER_SEED = 0.02  # rad, from the first oscillator to the last


def _natural(name: str) -> tuple[list[str | int], str]:
    """Sorts cell2 before cell10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


def target_phases(settings: Settings, sizes: Mapping[str, int]) -> dict[str, Array]:
    """By plant. Oscillators are counted through the plants in the order of their names."""
    total = max(sum(sizes.values()), 1)
    step = {
        "anti-phase": math.pi,
        "splay": math.tau / total,
        "wave": settings.wave_step or 0.0,
        "scatter": SCATTER_SEED / total,
    }.get(settings.target, 0.0)
    targets, first = {}, 0
    for plant in sorted(sizes, key=_natural):
        own = settings.plants[plant].offsets if plant in settings.plants else None
        lags = step * np.arange(first, first + sizes[plant])
        targets[plant] = np.asarray(own or -lags) % math.tau
        first += sizes[plant]
    return targets


def named_oscillators(settings: Settings) -> dict[str, int]:
    """For each plant that the network names, the fewest oscillators that it must carry."""
    names = [name for edge in settings.edges for name in (edge.source, edge.sink)]
    sizes: dict[str, int] = {}
    for plant, index in map(oscillator_named, [settings.leader] if settings.leader else names):
        sizes[plant] = max(sizes.get(plant, 0), index + 1)
    return sizes


def check_place(hello: Hello, settings: Settings, named: Mapping[str, int]) -> None:
    """Refuse a plant that is not as the config has it. `named` is from `named_oscillators`."""
    name, count = hello.plant, hello.oscillators
    offsets = settings.plants[name].offsets if name in settings.plants else None
    if settings.edges and name not in named and name not in settings.plants:
        cause = f"has no plant {name!r} in its edges. The nearest is {nearest(name, named)!r}"
    elif count < named.get(name, 0):
        cause = f"names {name}:{named[name] - 1}, and that plant's indices end at {count - 1}"
    elif offsets and len(offsets) != count:
        cause = f"gives {len(offsets)} offsets for {name!r}, which carries {count} oscillators"
    else:
        return
    raise Refusal(Code.NOT_CONFIGURED, f"The daemon's config {cause}.")


def doubts(name: str, settings: Settings, present: Collection[str]) -> Iterator[str]:
    """What may not be as its user meant, when the plant `name` has joined those `present`."""
    listed = list(settings.plants)
    if listed and name not in listed:
        own = settings.for_plant(name)
        limits = [
            f"{key} = {getattr(own, key):g}" for key in LIMITS if getattr(own, key) is not None
        ]
        yield (
            f"The config has no table for the plant {name!r}. The nearest is "
            f"{nearest(name, listed)!r}. It gets {', '.join(limits) or 'no limit'}."
        )
    ordered = settings.target in ("anti-phase", "splay", "wave") and len(present) > 1
    if ordered and (unnamed := [each for each in present if RANDOM_NAME.fullmatch(each)]):
        yield (
            f"The pattern goes by the order of the plants' names, and {unnamed[-1]!r} is a random "
            "one. Give each plant a name."
        )
