"""Keep a simulated plant to the wall clock, and count the ticks that a live one would have lost."""

import math
import time

import numpy as np

from controller.client.remote import Client
from controller.wire.messages import MAX_BLOCK, MAX_PLAN_VALUES

BLOCK_SECONDS = 2.5e-3  # each block costs a whole plan, so shorter ones hold fewer oscillators
PLAN_SECONDS = 20e-3  # outlasts the few time slices for which a busy system holds up a process
MIN_SINGLE_TICK = 4e-3  # seconds; the usual hiccup of an idle system is shorter
# However fast the clock, feedback is needed within a cycle. Both are in periods.
MAX_BLOCK_PERIODS, MAX_PLAN_PERIODS = 0.25, 2.0
SPEED_SHORTFALL = 0.01  # of the speed asked for; more is reported
SAME_TICK = 1e-6  # of a tick: times that differ by rounding


def choose_block(ticks_a_second: float, ticks_a_period: float) -> int:
    longest = min(MAX_BLOCK_PERIODS * ticks_a_period, MAX_BLOCK)
    return max(round(min(BLOCK_SECONDS * ticks_a_second, longest)), 1)


def choose_horizon(ticks_a_second: float, ticks_a_period: float, block: int, width: int) -> int:
    """0 where ticks are slow enough to be answered one by one. A row has up to `width` values."""
    if block == 1 and ticks_a_second * MIN_SINGLE_TICK <= 1:
        return 0
    # A plan is asked for one block, and takes over at the next. The third is to spare.
    rows = max(min(PLAN_SECONDS * ticks_a_second, MAX_PLAN_PERIODS * ticks_a_period), 3 * block)
    return min(round(rows), MAX_PLAN_VALUES // width)


def ticks_covered(client: Client, t: float, dt: float) -> int:
    """How many ticks from `t` the command in force reaches."""
    return math.ceil(max((client.valid_until - t) / dt - SAME_TICK, 0))


class WallClock:
    """Tick k is due k·dt/speed after the start, so a late tick is made up for."""

    def __init__(self, speed: float, dt: float, reach: int) -> None:
        """No command covers more than `reach` ticks."""
        self._speed = speed
        self._tick_seconds = dt / speed
        self._began = time.perf_counter()
        self._in_time = np.zeros(reach, dtype=bool)  # for the coming ticks

    def seconds_until(self, tick: int) -> float:
        return self._began + tick * self._tick_seconds - time.perf_counter()

    def sleep_until(self, tick: int) -> None:
        if (early := self.seconds_until(tick)) > 0:
            time.sleep(early)

    def missed_with_plans(self, tick: int, count: int, covered: int) -> int:
        """How many of the `count` ticks from `tick` had no plan yet when they were due.

        The plan in force covers `covered` ticks from `tick`. Call this for every block in turn.
        """
        overdue = max(math.floor(-self.seconds_until(tick) / self._tick_seconds), 0)
        in_time = self._in_time
        in_time[min(overdue, covered) : covered] = True
        missed = count - np.count_nonzero(in_time[: min(count, covered)])
        in_time[:-count] = in_time[count:]
        in_time[-count:] = False
        return int(missed)

    def speed_reached(self, tick: int) -> float:
        """Model time a second, if `tick` is the next to run."""
        return self._speed * tick * self._tick_seconds / (time.perf_counter() - self._began)
