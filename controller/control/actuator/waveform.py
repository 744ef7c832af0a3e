"""A pulse in whole ticks. Both ends of the wire go by this, so that they agree."""

import math
from typing import NamedTuple

from controller.control.timekeeping import STALL

PAID = 0.01  # of a step's charge: a half with less than this left is over
SAME_COUNT = 0.9  # ticks: within this, a step of t is taken to match the count of samples
MOST_TICKS = 2**40  # any longer is for ever, and sums of ticks must fit in 64 bits
SLOTS = 8  # for each oscillator: a plan spans three periods, at up to 1.8 times the model's rate


class Waveform(NamedTuple):
    """Each half has the charge that was asked for. Its last step holds what is left of that."""

    peak: float
    half_charge: float  # in amplitude × ticks
    biphasic: bool
    step: int  # the ticks for which a value is held: a block, if the plant has no plan
    half: int  # ticks

    @property
    def length(self) -> int:
        return self.half * (1 + self.biphasic)

    @property
    def charge(self) -> float:
        """Of both halves, without their signs."""
        return self.half_charge * (1 + self.biphasic)


def waveform_of(amplitude: float, ticks: float, biphasic: bool, step: int) -> Waveform:
    """`ticks` is the width, which need not be whole."""
    steps = max(math.ceil(min(ticks / step, MOST_TICKS) - PAID), 1)
    ticks = min(ticks, steps * step)
    peak = amplitude * min(ticks / step, 1)
    return Waveform(peak, amplitude * ticks, biphasic, step, steps * step)


def level(peak: float, half_charge: float, half: int, tick: int) -> float:
    """So many ticks into a pulse, in steps of one tick."""
    size = min(peak, half_charge - peak * (tick % half))
    return size if tick < half else -size


def held_level(peak: float, step: int, left: float, owed: float, ticks: int) -> float:
    """What to hold for `ticks`, with `left` of the first half's charge to give, and `owed` back."""
    if left > PAID * peak * step:
        return min(peak, left / ticks)
    return -min(peak, owed / ticks) if owed > PAID * peak * step else 0.0


def ticks_gone(elapsed: float, samples: int, dt: float) -> int:
    """From one state to the next. A clock that stands or goes back must not hold a pulse on."""
    ticks = elapsed / dt
    if abs(ticks - samples) < SAME_COUNT or not STALL * samples <= ticks < math.inf:
        return samples
    return round(min(ticks, MOST_TICKS))
