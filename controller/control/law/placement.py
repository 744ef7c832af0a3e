"""Each oscillator's place in the network, and where on the circle it is meant to sit."""

import math
import re
from collections.abc import Mapping

import numpy as np

from controller.arrays import Array
from controller.control.settings import Settings
from controller.errors import nearest
from controller.wire.messages import RANDOM_NAME, Code, Hello, Refusal

# Repulsion alone cannot part oscillators that are exactly alike; a slight difference can.
SCATTER_SEED = 0.02  # rad, from the first oscillator to the last


def _natural(name: str) -> tuple[list[str | int], str]:
    """Sorts cell2 before cell10. Random names are all alike, since their order means nothing."""
    name = "plant-" if RANDOM_NAME.fullmatch(name) else name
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


def check_place(hello: Hello, settings: Settings, named: Mapping[str, int]) -> None:
    """Refuse a plant that is not as the config has it. `named` is `settings.networked()`."""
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
