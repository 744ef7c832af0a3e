"""Whether each oscillator's phase can be trusted, and if not, why."""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.check.faults import FAR, FILLING, NOT_FINITE, WRONG_UNITS
from controller.control.read.history import full_since
from controller.control.read.reader import Reader
from controller.model.runtime import Model
from controller.structs import Struct

# Distance from the cycle does not show volts for millivolts, since a voltage near zero is right for
# a part of every spike. So a channel of an odd size is tried in the next unit.
PREFIX = 1000.0  # from one SI prefix to the next
TINY, HUGE = 3 / PREFIX, 30.0  # of a channel's largest value on the cycle
OFF_CYCLE = 0.25  # in σ: any nearer, and there is nothing to explain
IMPROVEMENT = 0.5  # the other unit must bring the state this much nearer to the cycle


class Health(Struct):
    """`cycle` is the model's, [phases, channels]. `latched` faults wait for an operator."""

    def __init__(self, model: Model, cycle: Array, latched: Array):
        limit, shape = float(model.manifest.distance_limit), (len(latched), cycle.shape[1])
        # A band's baseline is free, so there sizes count from the present sample.
        self.floating = model.manifest.band is not None
        self.furthest = limit**2  # squared distances from the cycle, as is the next
        self.nearest_odd = (limit if self.floating else OFF_CYCLE) ** 2  # any nearer is normal
        self.peaks = np.ptp(cycle, axis=0) if self.floating else np.abs(cycle).max(axis=0)
        self.latched, self.standing = latched, np.zeros_like(latched)  # those found over time
        self.odd = np.zeros(shape, np.int8)  # -1 where a channel is tiny, and 1 where it is huge
        self.suspect, self.wrong_unit = np.zeros((2, *shape), bool)
        self.any_wrong_unit = False


class Seen(NamedTuple):
    """All that the check of units needs of a reader."""

    states: Array
    distances: Array  # squared


@subroutine
def name_faults(health: Health, reader: Reader, faults: Array, clock_fault: int) -> None:
    """Set `faults` for the state that the reader has just read."""
    distances, furthest = reader.distances, health.furthest
    standing, latched = health.standing, health.latched
    for i in range(len(faults)):
        faults[i] = (
            clock_fault | standing[i] | latched[i] | (0 if distances[i] <= furthest else FAR)
        )
    newest, phases, windowed = reader.samples[-1], reader.phases, len(reader.history.ages) > 0
    flat, broken = newest.reshape(newest.size), False
    for k in range(len(flat)):
        broken |= not abs(flat[k]) < math.inf
    if not (broken or windowed):
        return
    since, start = reader.history.unbroken_since, full_since(reader.history) if windowed else 0.0
    for i in range(len(faults)):
        for c in range(newest.shape[1]):
            if not abs(newest[i, c]) < math.inf:
                faults[i] |= NOT_FINITE
        if windowed and since[i] > start:
            faults[i] |= FILLING
        if faults[i] & (NOT_FINITE | FILLING):
            phases[i] = 0


@subroutine
def check_units(health: Health, reader: Reader | Seen, faults: Array) -> bool:
    """A unit stays wrong while its channel's size stays odd. Returns whether more are suspect."""
    states, distances, peaks = reader.states, reader.distances, health.peaks
    odd, suspect, wrong = health.odd, health.suspect, health.wrong_unit
    looked_into = health.any_wrong_unit
    for i in range(len(distances)):
        looked_into |= distances[i] > health.nearest_odd
    if not looked_into:
        return False
    for c in range(len(peaks)):
        odd_in_all = True
        for i in range(len(states)):
            baseline = states[i, c] if health.floating else np.float32(0)
            size = abs(states[i, c] - baseline)
            for column in range(c + len(peaks), states.shape[1], len(peaks)):
                size = max(size, abs(states[i, column] - baseline))
            now = int(size > HUGE * peaks[c]) - int(size < TINY * peaks[c])
            # A channel is tiny as it crosses zero, but seldom twice in a row or in all oscillators.
            suspect[i, c] = now != 0 and odd[i, c] != 0
            wrong[i, c] &= now != 0
            odd[i, c] = now
            odd_in_all &= now != 0
        if odd_in_all:
            for i in range(len(states)):
                suspect[i, c] = True
    any_wrong = any_suspect = False
    for i in range(len(states)):
        for c in range(len(peaks)):
            if wrong[i, c]:
                faults[i] |= WRONG_UNITS
                any_wrong = True
        for c in range(len(peaks)):
            suspect[i, c] &= distances[i] > health.nearest_odd and not faults[i] & WRONG_UNITS
            any_suspect |= suspect[i, c]
    health.any_wrong_unit = any_wrong or any_suspect
    return any_suspect


def explains(model: Model, distances: Array, mended: Array) -> Array:
    """Whether another unit accounts for `distances` from the cycle, by leaving only `mended`."""
    return np.asarray(
        (mended < IMPROVEMENT * distances) & (mended <= model.manifest.distance_limit)
    )


def try_other_units(health: Health, reader: Reader | Seen, model: Model, faults: Array) -> None:
    """A suspect channel's unit is wrong if the next one brings the state back to the cycle."""
    suspects = np.flatnonzero(health.suspect.any(axis=1))
    states = reader.states[suspects].reshape(len(suspects), -1, len(health.peaks))
    steps = (health.odd[suspects] * health.suspect[suspects]).astype(float)[:, None]
    for prefixes in (1, 2) if health.floating else (1,):  # field potentials come in V or in µV
        with np.errstate(all="ignore"):
            mended = states * PREFIX ** -(prefixes * steps)
            distances = model.read(mended.reshape(len(suspects), -1))[1]
            rows = suspects[explains(model, np.sqrt(reader.distances[suspects]), distances)]
        health.wrong_unit[rows] = health.suspect[rows]
        faults[rows] |= WRONG_UNITS
