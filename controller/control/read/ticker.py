"""The daemon's count of one plant's ticks, compiled."""

import math

from controller.compiled import compiled, subroutine
from controller.control.read.ticks import TickClock, advance, mark
from controller.structs import bound, struct_of
from controller.wire.messages import State

subroutine(advance)
subroutine(mark)


@compiled
def _count(
    clock: TickClock, t: float, samples: int, fresh: bool, greeted: bool
) -> tuple[int, float]:
    if fresh:
        mark(clock)
    advance(clock, t, samples)
    if greeted and clock.elapsed < 0:  # after a hello, t may start again
        clock.elapsed = math.inf
    return clock.tick, clock.time


class Ticker:
    """The totals in `clock` run from the last state that was answered."""

    def __init__(self, dt: float, plan_span: float):
        self.clock = struct_of(TickClock(dt, plan_span))
        self._count = bound(_count, self.clock, float, int, bool, bool)
        self.tick, self.time = 0, -math.inf
        self._fresh = self.greeted = True

    def count(self, state: State, answered: bool) -> None:
        """Sets the state's `time` too."""
        samples = 1 if state.block is None else len(state.block)
        self.tick, self.time = self._count(state.t, samples, self._fresh, self.greeted)
        state.time, self._fresh = self.time, answered
        if answered:
            self.greeted = False
