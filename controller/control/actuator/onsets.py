"""From the passages that the law wants met, to the ticks at which a plant can begin a pulse."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine
from controller.control.guard.guard import Guard
from controller.control.guard.pulses import NO_PULSE
from controller.control.read.ticks import SAME_TICK, TickClock
from controller.control.settings import PulseSettings
from controller.model.runtime import Model
from controller.structs import bound, struct_of
from controller.wire.messages import Hello

LATEST = 0.35  # rad: a phase that leaps further past the target has slipped, and gets no pulse
# The furthest that a phase is carried to place a pulse, in periods, unless `lead` is given. A
# band's phase wanders (docs/benchmarks/accuracy.md), and any phase is moved by the pulse before.
BAND_LEAD, CYCLE_LEAD = 0.125, 0.5


@dataclass
class Timing:
    """Times are in ticks from the state."""

    clock: TickClock
    block: int
    rows: int  # of a plan, or 0 without one
    lead: int
    ahead: Array  # [1]: how far ahead the plant writes
    turns: Array  # [electrodes]: rad a tick
    passages: Array  # [electrodes, slots], and NaN for none
    onsets: Array  # the same, as the guard takes them

    interval: int = 0  # between the two commands before this one


@subroutine
def reach_of(timing: Timing) -> tuple[int, float]:
    """The first row that is in time, and the row before which a passage cannot wait."""
    usual = max(timing.block, min(timing.clock.gone, timing.interval))  # until the next command
    if not timing.rows:
        return 0, usual / 2
    first = min(timing.lead + timing.ahead[0], timing.rows - timing.block)
    return first, min(first + usual, timing.rows) - 0.5


@compiled
def _round(timing: Timing) -> None:
    passages, onsets, (first, reach) = timing.passages, timing.onsets, reach_of(timing)
    rounding = 0.5 if timing.rows else reach
    for i in range(len(passages)):
        for k in range(passages.shape[1]):
            onsets[i, k] = NO_PULSE
            if timing.turns[i] * (first - passages[i, k] - rounding) < LATEST:
                onsets[i, k] = max(math.floor(passages[i, k] + 0.5), first) if timing.rows else 0
    timing.interval = timing.clock.gone


def _lead(hello: Hello, pulses: PulseSettings, model: Model, spare: int, length: int) -> int:
    """As late as a plan may be by the plant's horizon, but with a whole pulse in its first plan."""
    if pulses.lead is not None:
        return min(math.ceil(pulses.lead / hello.dt - SAME_TICK), spare)
    longest = (BAND_LEAD if model.manifest.band else CYCLE_LEAD) * model.period / hello.dt
    return max(min(spare - length + 1, math.ceil(longest)), hello.block)


class Onsets:
    """The law sets the `passages` of `timing`."""

    def __init__(self, hello: Hello, pulses: PulseSettings, model: Model, guard: Guard):
        assert guard.train
        rows, train = len(guard.u) if guard.horizon else 0, guard.train.state
        lead = _lead(hello, pulses, model, rows - hello.block, train.shape.length)
        passages = np.full(train.asked.shape, math.nan)
        waits = guard.ticker.clock, hello.block, rows, lead, guard.ahead
        self.timing = struct_of(Timing(*waits, train.turns, passages, train.asked))
        self.drive = bound(_round, self.timing)
