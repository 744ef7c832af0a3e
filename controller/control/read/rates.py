"""Each oscillator's own rate, as a share of its model's, from how long its turns take."""

import math

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.check.faults import NO_PHASE, STILL_FOLLOWED
from controller.model.manifest import Manifest
from controller.structs import Struct

SLOWEST, FASTEST = 0.55, 1.8  # a clock that is out by a factor of two falls outside these
MARK = math.pi / 2  # a turn ends here: a window model knows the phase best just after its landmark
REMEMBERED_TURNS = 8  # so intervals that vary by 5% move the estimate by 1.3%
MAX_LOOK = 2 * math.tau  # over a longer time, the whole turns cannot be counted


class Rates(Struct):
    """Times are in radians of the model's own rhythm."""

    def __init__(self, manifest: Manifest, count: int):
        self.slowest, self.fastest = map(float, manifest.rate_range or (1, 1))  # as trained
        self.own = np.ones(count)  # the estimate
        self.used = np.ones(count)  # the same, within the trained rates: what the step goes by
        self.turns = np.zeros(count, np.int64)  # how many the estimate rests on
        self.odd_turns = np.zeros(count, np.int64)  # how many in a row were too slow or too fast
        # These are of the turn under way.
        self.angles = np.zeros(count)  # from the mark; NaN if there was no phase
        self.lasted = np.full(count, math.nan)  # NaN if its start was not seen
        self.faults = np.zeros(count, np.uint16)
        self.sums, self.first_sums = np.zeros((2, 2, count))  # as `Steering` keeps them


@subroutine
def wrapped(angle: float) -> float:
    return angle - math.tau * np.floor(angle / math.tau + 0.5)


@subroutine
def _end_turn(rates: Rates, i: int, rate: float, omega: float) -> None:
    """Only a turn without a fault counts towards the estimate, and less the stimulus's part."""
    odd = not SLOWEST <= rate <= FASTEST
    rates.odd_turns[i] = (rates.odd_turns[i] + 1) * odd
    power = rates.sums[1, i] - rates.first_sums[1, i]
    if power > 0:
        rate -= (rates.sums[0, i] - rates.first_sums[0, i]) / power / omega
    if odd or rates.faults[i] & ~STILL_FOLLOWED or not SLOWEST <= rate <= FASTEST:
        return
    rates.turns[i] += 1
    weight = 1 / min(rates.turns[i], REMEMBERED_TURNS)
    rates.own[i] = 1 / ((1 - weight) / rates.own[i] + weight / rate)  # a mean of periods
    rates.used[i] = min(max(rates.own[i], rates.slowest), rates.fastest)


@subroutine
def track_rates(rates: Rates, phases: Array, faults: Array, due: float, omega: float) -> None:
    """Follow the phases over the time `due` since the last look."""
    angles, lasted, own = rates.angles, rates.lasted, rates.own
    turn_faults, sums, first_sums = rates.faults, rates.sums, rates.first_sums
    for i in range(len(phases)):
        if faults[i] & NO_PHASE or math.isnan(angles[i]) or not 0 < due <= MAX_LOOK:
            angles[i] = math.nan if faults[i] & NO_PHASE else (phases[i] - MARK) % math.tau
            lasted[i] = math.nan
            continue
        advance = phases[i] - MARK - angles[i]
        advance -= math.tau * np.floor((advance - own[i] * due) / math.tau + 0.5)
        angles[i] += advance
        if angles[i] < -math.tau:  # whole turns backwards are noise, so they are forgotten
            angles[i] += math.tau
        lasted[i] += due
        turn_faults[i] |= faults[i]
        if angles[i] >= math.tau and advance > 0:
            turned = math.tau * np.floor(angles[i] / math.tau)
            angles[i] -= turned
            since_mark = due * angles[i] / advance
            if lasted[i] > since_mark:
                _end_turn(rates, i, turned / (lasted[i] - since_mark), omega)
            lasted[i], turn_faults[i] = since_mark, faults[i]
            first_sums[0, i], first_sums[1, i] = sums[0, i], sums[1, i]
