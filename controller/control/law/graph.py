"""What a config's edges say of each oscillator: whether it is led, and at what pace it must go."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError

Link = tuple[int, int, float]  # a source, a sink, and the sink's frequency over the source's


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
