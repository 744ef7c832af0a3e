"""From the passages that the law wants met, to the ticks at which a plant can begin a pulse."""

import math

import numpy as np

from controller.compiled import compiled, subroutine
from controller.control.guard.guard import Guard
from controller.control.guard.pulses import NO_PULSE
from controller.control.read.ticks import SAME_TICK
from controller.control.settings import PulseSettings
from controller.model.runtime import Model
from controller.structs import Struct, bound
from controller.wire.messages import Hello

MAX_LATENESS = (
    0.35  # rad: a phase that leaps further past the target has slipped, and gets no pulse
)
# The furthest that a phase is carried to place a pulse, in periods, unless `lead` is given. A
# band's phase wanders (docs/benchmarks/accuracy.md), and any phase is moved by the pulse before.
BAND_LEAD, CYCLE_LEAD = 0.125, 0.5


class Onsets(Struct):
    """The law sets `passages` [electrodes, slots], or NaN. Times are ticks from the state."""

    def __init__(self, pulses: PulseSettings, model: Model, guard: Guard):
        assert guard.train
        hello, train = guard.hello, guard.train
        self.clock, self.block, self.ahead = guard.ticker, hello.block, guard.ahead
        self.rows = len(guard.u) if guard.horizon else 0
        self.lead = _lead(hello, pulses, model, self.rows - hello.block, train.shape.length)
        self.turns, self.onsets = train.turns, train.asked
        self.passages = np.full(train.asked.shape, math.nan)
        self.interval = 0  # between the two commands before this one
        self.drive = bound(_round, self)


@subroutine
def reach_of(actuator: Onsets) -> tuple[int, float]:
    """The first row that is in time, and the row before which a passage cannot wait."""
    usual = max(
        actuator.block, min(actuator.clock.gone, actuator.interval)
    )  # until the next command
    if not actuator.rows:
        return 0, usual / 2
    first = min(actuator.lead + actuator.ahead[0], actuator.rows - actuator.block)
    return first, min(first + usual, actuator.rows) - 0.5


@compiled
def _round(actuator: Onsets) -> None:
    passages, onsets, (first, reach) = actuator.passages, actuator.onsets, reach_of(actuator)
    rounding = 0.5 if actuator.rows else reach
    for i in range(len(passages)):
        for k in range(passages.shape[1]):
            onsets[i, k] = NO_PULSE
            if actuator.turns[i] * (first - passages[i, k] - rounding) < MAX_LATENESS:
                onsets[i, k] = max(math.floor(passages[i, k] + 0.5), first) if actuator.rows else 0
    actuator.interval = actuator.clock.gone


def _lead(hello: Hello, pulses: PulseSettings, model: Model, spare: int, length: int) -> int:
    """As late as a plan may be by the plant's horizon, but with a whole pulse in its first plan."""
    if pulses.lead is not None:
        return min(math.ceil(pulses.lead / hello.dt - SAME_TICK), spare)
    longest = (BAND_LEAD if model.manifest.band else CYCLE_LEAD) * model.period / hello.dt
    return max(min(spare - length + 1, math.ceil(longest)), hello.block)
