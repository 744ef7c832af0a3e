"""The phase's path through each cycle under dθ/dt = ω + Z(θ)·u, and the pushes along it.

Times are in samples. Z is a table [NODES, inputs], and is straight between the nodes.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine

STEPS = 96  # in a cycle: eight for each wave of the highest harmonic
NODES = np.linspace(0, math.tau, STEPS + 1)
BATCH = 2048  # cycles at once, so that their steps stay in the cache
LONGEST = 3  # periods, after which a predicted cycle is taken to end
SLOWEST = 0.5  # of ω: a cycle that barely ends would otherwise outweigh all the others
MAX_STRETCH = 1.5  # nor may the path's log sensitivity to an earlier push exceed this


class Drive:
    """A stimulus [samples, inputs] that is held over each sample, and is zero outside them."""

    def __init__(self, stimulus: Array, dt: float):
        totals = np.pad(np.cumsum(stimulus, axis=0, dtype=float) * dt, ((1, 0), (0, 0)))
        self.totals = np.ascontiguousarray(totals)  # another layout would be compiled anew

    def pushes(self, edges: Array, inputs: slice = slice(None)) -> Array:
        """[steps, cycles, inputs]: ∫ u dt between the `edges` [steps + 1, cycles]."""
        return np.diff(_between(self.totals[:, inputs], edges), axis=0)


def _split(places: Array, count: int) -> tuple[Array, Array]:
    """Fractional places among `count` rows, as the row before and the share of the next."""
    places = np.clip(places, 0, count - 1)
    before = np.minimum(places.astype(np.intp), count - 2)
    return before, places - before


def _between(rows: Array, places: Array) -> Array:
    before, share = _split(places, len(rows))
    low = rows.take(before, axis=0)
    return low + share[..., None] * (rows.take(before + 1, axis=0) - low)


def _effect(table: Array, phases: Array, pushes: Array) -> Array:
    return np.einsum("...i,...i", _between(table, phases / NODES[1]), pushes)


def _by_node(phases: Array, pushes: Array) -> Array:
    """[cycles, inputs, NODES]: each push, shared between the nodes beside its phase."""
    _, cycles, inputs = pushes.shape
    before, share = _split(phases / NODES[1], len(NODES))
    places = before[..., None] + len(NODES) * np.arange(cycles * inputs).reshape(cycles, -1)
    upper, size = pushes * share[..., None], cycles * inputs * len(NODES)
    sums = np.bincount(places.ravel(), (pushes - upper).ravel(), size)
    return (sums + np.bincount(places.ravel() + 1, upper.ravel(), size)).reshape(cycles, inputs, -1)


def tied(drive: Drive, marks: Array, leads: Array, table: Array, mean: Array) -> Array:
    """The pushes by node, along paths that pass through both `marks` [2, cycles].

    At those the phase is `leads` past a whole turn. What the stimulus does not explain of a
    cycle's length is spread evenly over it. The result is less each cycle's `mean` push
    [cycles, inputs], or a cycle that is long by chance would seem so for catching more pulses.
    """
    pushes = drive.pushes(np.linspace(marks[0], marks[1], STEPS + 1))
    shares = (np.arange(STEPS)[:, None] + 0.5) / STEPS
    phases = even = leads[0] + shares * (math.tau + leads[1] - leads[0])
    for _ in range(2 * table.any()):  # a push acts at the phase that earlier ones have led to
        effects = _effect(table, phases, pushes)
        phases = even + np.cumsum(effects, axis=0) - effects / 2 - shares * effects.sum(axis=0)
    return _by_node(phases, pushes - mean / STEPS)


@subroutine
def _place(place: float, count: int) -> tuple[int, float]:
    """`_split`, for one place."""
    place = min(max(place, 0.0), count - 1.0)
    before = min(int(place), count - 2)
    return before, place - before


@subroutine
def _along(table: Array, node: float, pushes: Array, step: int) -> float:
    before, share = _place(node, len(table))
    effect = 0.0
    for k in range(table.shape[1]):
        effect += pushes[step, k] * ((1 - share) * table[before, k] + share * table[before + 1, k])
    return effect


@partial(compiled, allocates=True)
def _run(totals: Array, starts: Array, steps: Array, table: Array, slopes: Array) -> Any:
    """`free`, with phases counted in nodes and lengths in steps."""
    cycles, inputs = len(starts), table.shape[1]
    lengths, by_rate = np.zeros(cycles), np.zeros(cycles)
    by_node = np.zeros((cycles, inputs, STEPS + 1))
    pushes, middles = np.zeros((LONGEST * STEPS, inputs)), np.zeros(LONGEST * STEPS)
    for cycle in range(cycles):
        phase, gain, count = 0.0, 1.0, 0
        while phase < STEPS and count < len(middles):
            first, early = _place(starts[cycle] + count * steps[cycle], len(totals))
            last, late = _place(starts[cycle] + (count + 1) * steps[cycle], len(totals))
            for k in range(inputs):
                pushes[count, k] = (1 - late) * totals[last, k] + late * totals[last + 1, k]
                pushes[count, k] -= (1 - early) * totals[first, k] + early * totals[first + 1, k]
            middles[count] = phase + (1 + _along(table, phase + 0.5, pushes, count)) / 2
            gain = 1 + _along(table, middles[count], pushes, count)
            phase, count = phase + gain, count + 1
        part = 1 - (phase - STEPS) / gain if phase > STEPS else 1.0  # of the last step
        lengths[cycle], stretch = count - 1 + part, 0.0
        for step in range(count - 1, -1, -1):
            # Later pushes widen or narrow a gap between two paths, and so weight earlier ones.
            own = part * _along(slopes, middles[step], pushes, step)
            weight = part * math.exp(min(stretch + own / 2, MAX_STRETCH)) / max(gain, SLOWEST)
            before, share = _place(middles[step], STEPS + 1)
            for k in range(inputs):
                by_node[cycle, k, before] += (1 - share) * weight * pushes[step, k]
                by_node[cycle, k, before + 1] += share * weight * pushes[step, k]
            by_rate[cycle] += weight / STEPS
            stretch, part = stretch + own, 1.0
    return lengths, by_node, by_rate


def free(drive: Drive, starts: Array, periods: Array, table: Array) -> tuple[Array, Array, Array]:
    """Paths from phase 0 at `starts`, which know nothing of when the cycles really ended.

    Returns their lengths, and how many radians earlier they end for each unit of Z at a node
    [cycles, inputs, NODES], and for a rate that is higher by a radian a period.
    """
    steps, table = periods / STEPS, np.ascontiguousarray(table / NODES[1])
    lengths, by_node, by_rate = _run(drive.totals, starts, steps, table, np.gradient(table, axis=0))
    return lengths * steps, by_node, by_rate
