"""Each oscillator's own rate, as a share of its model's, from how long its turns take."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.actuator.directions import entry_at
from controller.control.check.clock import FASTEST, SLOWEST
from controller.control.check.faults import (
    FILLING,
    NOT_FINITE,
    STILL_FOLLOWED,
    WRONG_RATE,
    WRONG_UNITS,
)
from controller.model.manifest import Manifest

MARK = math.pi / 2  # a turn ends here: a window model knows the phase best just after its landmark
REMEMBERED_TURNS = 8  # so intervals that vary by 5% move the estimate by 1.3%
LONGEST_LOOK = 2 * math.tau  # over a longer time, the whole turns cannot be counted
ODD_TURNS = 3  # in a row, too slow or too fast, make a wrong rate
NO_PHASE = NOT_FINITE | FILLING | WRONG_UNITS


@dataclass
class Rates:
    """Times are in radians of the model's own rhythm."""

    slowest: float  # the rates that the model was trained on
    fastest: float
    # These are [oscillators].
    own: Array  # the estimate
    used: Array  # the same, within the trained rates: what the step goes by
    turns: Array  # how many the estimate rests on
    odd_turns: Array
    # And these are of the turn under way.
    angles: Array  # from the mark; NaN if there was no phase
    lasted: Array  # NaN if its start was not seen
    faults: Array
    pushes: Array  # Σ u·direction
    powers: Array  # Σ |direction|², so that their ratio is the speed that the stimulus added


def rates_for(manifest: Manifest, oscillators: int) -> Rates:
    slowest, fastest = manifest.rate_range or (1, 1)
    return Rates(
        slowest,
        fastest,
        own=np.ones(oscillators),
        used=np.ones(oscillators),
        turns=np.zeros(oscillators, np.int64),
        odd_turns=np.zeros(oscillators, np.int64),
        angles=np.zeros(oscillators),
        lasted=np.full(oscillators, math.nan),
        faults=np.zeros(oscillators, np.uint16),
        pushes=np.zeros(oscillators),
        powers=np.zeros(oscillators),
    )


@subroutine
def wrapped(angle: float) -> float:
    return angle - math.tau * np.floor(angle / math.tau + 0.5)


@subroutine
def _end_turn(rates: Rates, i: int, rate: float, omega: float, standing: Array) -> None:
    """Only a turn without a fault counts towards the estimate, and less the stimulus's part."""
    odd = not SLOWEST <= rate <= FASTEST
    # Too slow a cycle is far only in part, and so escapes the check on unbroken stretches.
    if rates.slowest < rates.fastest:
        if rates.odd_turns[i] >= ODD_TURNS and not odd:
            standing[i] &= ~WRONG_RATE
        rates.odd_turns[i] = (rates.odd_turns[i] + 1) * odd
    if rates.powers[i] > 0:
        rate -= rates.pushes[i] / rates.powers[i] / omega
    if odd or rates.faults[i] & ~STILL_FOLLOWED or not SLOWEST <= rate <= FASTEST:
        return
    rates.turns[i] += 1
    weight = 1 / min(rates.turns[i], REMEMBERED_TURNS)
    rates.own[i] = 1 / ((1 - weight) / rates.own[i] + weight / rate)  # a mean of periods
    rates.used[i] = min(max(rates.own[i], rates.slowest), rates.fastest)


@subroutine
def track_rates(
    rates: Rates, phases: Array, faults: Array, standing: Array, due: float, omega: float
) -> None:
    """Follow the phases over the time `due` since the last look."""
    angles, lasted, own = rates.angles, rates.lasted, rates.own
    turn_faults, odd_turns = rates.faults, rates.odd_turns
    for i in range(len(phases)):
        if faults[i] & NO_PHASE or math.isnan(angles[i]) or not 0 < due <= LONGEST_LOOK:
            angles[i] = math.nan if faults[i] & NO_PHASE else (phases[i] - MARK) % math.tau
            lasted[i] = math.nan
            continue
        advance = phases[i] - MARK - angles[i]
        advance -= math.tau * np.floor((advance - own[i] * due) / math.tau + 0.5)
        angles[i] += advance
        if angles[i] < -math.tau:  # noise spins the phase backwards, and that is no debt
            angles[i] += math.tau
        lasted[i] += due
        turn_faults[i] |= faults[i]
        if angles[i] >= math.tau and advance > 0:
            turned = math.tau * np.floor(angles[i] / math.tau)
            angles[i] -= turned
            since_mark = due * angles[i] / advance
            if lasted[i] > since_mark:
                _end_turn(rates, i, turned / (lasted[i] - since_mark), omega, standing)
            lasted[i], turn_faults[i] = since_mark, faults[i]
            rates.pushes[i] = rates.powers[i] = 0
        if odd_turns[i] >= ODD_TURNS:
            standing[i] |= WRONG_RATE


@subroutine
def note_stimulus(rates: Rates, table: Array, phases: Array, lead: float, u: Array) -> None:
    """`u` [oscillators, inputs] is what the limits let through, and was read `lead` ahead."""
    pushes, powers, used = rates.pushes, rates.powers, rates.used
    for i in range(len(phases)):
        entry = entry_at(phases[i] + lead * used[i])
        for c in range(u.shape[1]):
            direction = table[entry, c] * 1.0
            pushes[i] += u[i, c] * direction
            powers[i] += direction * direction
