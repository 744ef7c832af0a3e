"""A pulse in whole ticks. Both ends of the wire draw by this, so that they agree."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.control.read.ticks import MAX_TICKS

PAID = 0.01  # of a step's charge: a half with less than this left is over


@dataclass(frozen=True)
class PulseShape:
    """Each half has the charge that was asked for. Its last step holds what is left of that.

    Sizes and charges are as if the first half were positive, and `sign` is its real one.
    """

    sign: float
    peak: float
    half_charge: float  # in amplitude × ticks
    biphasic: bool
    on_off: bool  # every value is then the peak, even if that overpays
    step: int  # the ticks for which a value is held: a block, if the plant has no plan
    length: int  # ticks

    @property
    def charge(self) -> float:
        """Of both halves, without their signs."""
        return self.half_charge * (1 + self.biphasic)

    @property
    def edge(self) -> float:
        """The largest change from one tick to the next."""
        return self.peak * (1 + self.biphasic)


def waveform_of(
    amplitude: float, ticks: float, biphasic: bool, on_off: bool, step: int
) -> PulseShape:
    """`ticks` is the width, which need not be whole."""
    steps = max(math.ceil(min(ticks / step, MAX_TICKS) - PAID), 1)
    sign, size, ticks = math.copysign(1, amplitude), abs(amplitude), min(ticks, steps * step)
    length = steps * step * (1 + biphasic)
    peak = size if on_off else size * min(ticks / step, 1.0)
    return PulseShape(sign, peak, size * ticks, biphasic, on_off, step, length)


def unfinished(shape: PulseShape, left: float, owed: float) -> bool:
    """`left` is what the first half has yet to give, and `owed` the net charge so far."""
    return max(left, owed) > PAID * shape.peak * shape.step


def draw(
    shape: PulseShape,
    left: float,
    owed: float,
    onsets: Array,
    rows: Array,
    into_step: int,
    each: int,
) -> tuple[float, float]:
    """Fill one oscillator's `rows`, which last `each` ticks. Returns `left` and `owed` after them.

    A pulse begins at each row in `onsets`. Its values go by the charge that was really given, so
    one that was held up goes on, and one that was held too long is paid back.
    """
    least = PAID * shape.peak * shape.step
    for row in range(len(rows)):
        for onset in onsets:
            if onset == row:
                left = shape.half_charge
        ticks, level = shape.step - (into_step + row) % shape.step, 0.0
        if left > least:
            level = float(np.float32(shape.peak if shape.on_off else min(shape.peak, left / ticks)))
        elif owed > least:
            level = -float(
                np.float32(shape.peak if shape.on_off else min(shape.peak, owed / ticks))
            )
        rows[row] = shape.sign * level if level else 0.0
        left -= max(level, 0.0) * each
        owed += level * each * shape.biphasic
    return left, owed
