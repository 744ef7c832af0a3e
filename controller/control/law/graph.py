"""What a config says of each oscillator: who leads it, its pace, and its place on the circle."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from controller.arrays import Array
from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.wire.messages import RANDOM_NAME

Link = tuple[int, int, float]  # a source, a sink, and the sink's frequency over the source's

# Repulsion alone cannot part oscillators that are exactly alike; a slight difference can.
SCATTER_SEED = 0.02  # rad, from the first oscillator to the last


def led(links: Sequence[Link], count: int) -> Array:
    """Whether each node hears only those that it cannot move, so that the whole gap is its own."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and few configs have edges

    sources, sinks = (
        np.array([link[:2] for link in links if link[0] != link[1]], int).reshape(-1, 2).T
    )
    graph = coo_array((np.ones(len(sinks)), (sources, sinks)), shape=(count, count))
    loops = csgraph.connected_components(graph, connection="strong")[1]
    return np.asarray(np.bincount(loops)[loops] == 1)


def paces_and_leaders(links: Sequence[Link], count: int) -> tuple[Array, Array]:
    """Each node's frequency once all are locked, as a share of the fastest that is pulled.

    And a node that sets that frequency because it hears nobody, or -1.
    """
    neighbours, pulled = defaultdict(list), {sink for _, sink, _ in links}
    for source, sink, ratio in links:
        neighbours[source].append((sink, ratio))
        neighbours[sink].append((source, 1 / ratio))
    paces, leaders = np.ones(count), np.full(count, -1)
    for start in list(neighbours):
        group, found = [start] * (start in neighbours), {start: 1.0}
        for node in group:
            for other, ratio in neighbours.pop(node):
                if other not in found:
                    found[other] = found[node] * ratio
                    group.append(other)
                elif not math.isclose(found[other], found[node] * ratio):
                    raise PhasesyncError(
                        "The edges' ratios cannot all hold: round a loop of edges, they must "
                        "multiply to 1. An edge and its reverse need [1, 2] and [2, 1]."
                    )
        if group:
            fastest = max(found[node] for node in group if node in pulled)
            paces[group] = [found[node] / fastest for node in group]
            leaders[group] = next((node for node in group if node not in pulled), -1)
    return paces, leaders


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
