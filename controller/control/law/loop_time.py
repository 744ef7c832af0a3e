"""Relate the plants' clocks to one another, from when their states arrive.

All plants run at one speed against the wall clock, so the loop has one time, which is each
plant's `t` less its origin. A message can be late but never early, so in each short epoch a
plant's least delayed state is its anchor, and origins and speed are medians over anchors.
"""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from controller.control.settings import PREDICTED_PERIODS

EPOCH_SECONDS = 0.05
ORIGIN_EPOCHS = 5  # a median over these rides out a stall, yet follows a clock that slips
SPEED_SAMPLES = 41
SAME_ORIGIN_PERIODS = 0.01  # clocks that agree this well are taken to be one clock
SILENT_SECONDS = 0.5
SILENT_TICKS = 4


class Anchor(NamedTuple):
    t: float
    arrival: float


class PlantClock:
    def __init__(self, dt: float, period: float):
        self.horizon = max(PREDICTED_PERIODS * period, SILENT_TICKS * dt)
        self.tolerance = SAME_ORIGIN_PERIODS * period
        self.origin = self.t = self.arrival = math.nan
        self.intervals = (math.nan, math.nan)  # seconds between the last three arrivals
        self.aligned = False
        self.lead, self.earliest = -math.inf, (0.0, 0.0)  # this epoch's least delayed state
        self.anchor: Anchor | None = None  # that of the last epoch
        self.origins: deque[float] = deque(maxlen=ORIGIN_EPOCHS)

    def continues_to(self, t: float) -> bool:
        return self.aligned and 0 <= t - self.t <= self.horizon

    @property
    def patience(self) -> float:
        """The seconds without a state after which the plant is silent."""
        usual = 0.0 if math.isnan(sum(self.intervals)) else min(self.intervals)
        return max(SILENT_SECONDS, SILENT_TICKS * usual)


class Clocks:
    """In lockstep `review` is never called: the speed stays 0, and arrivals count for nothing.

    Oscillators that follow each other need only the differences between times. For a clock to
    follow, the loop's time must `run_on` through every gap.
    """

    def __init__(self, run_on: bool) -> None:
        self.run_on, self.begun = run_on, False
        self._aligned: list[PlantClock] = []  # the first keeps its origin, and the rest follow it
        self._speed = 0.0  # model time a second
        self._speeds: deque[float] = deque(maxlen=SPEED_SAMPLES)
        self.time = self._arrival = 0.0  # of the newest state
        self.next_review = -math.inf

    def locate(self, clock: PlantClock, t: float, arrival: float) -> float:
        """The loop's time at a plant's `t`."""
        if not (clock.aligned and 0 <= t - clock.t <= clock.horizon):
            self._align(clock, t, arrival)
        clock.intervals = (arrival - clock.arrival, clock.intervals[0])
        clock.t, clock.arrival = t, arrival
        if (lead := t - self._speed * arrival) > clock.lead:
            clock.lead, clock.earliest = lead, (t, arrival)
        self.time, self._arrival = t - clock.origin, arrival
        return self.time

    def age(self, clock: PlantClock) -> float:
        """The model time from a plant's last state to the loop's newest."""
        return self.time - (clock.t - clock.origin)

    def release(self, clock: PlantClock) -> None:
        if clock.aligned:
            self._aligned.remove(clock)
        clock.aligned, clock.lead, clock.anchor = False, -math.inf, None
        clock.origins.clear()

    def _align(self, clock: PlantClock, t: float, arrival: float) -> None:
        self.release(clock)
        if self._aligned:
            now = self.time + self._speed * (arrival - self._arrival)
            clock.origin = _snapped(t - now, clock, self._aligned[0].origin, clock.origin)
        elif not 0 <= t - clock.t <= (math.inf if self.run_on else clock.horizon):
            clock.origin = t - self.time
        clock.aligned = self.begun = True
        self._aligned.append(clock)

    def review(self, now: float) -> None:
        """End an epoch: release the clocks that fell silent, and refit the others."""
        self.next_review = now + EPOCH_SECONDS
        for clock in list(self._aligned):
            if now - clock.arrival > clock.patience or self.age(clock) > clock.horizon:
                self.release(clock)
        heard = [clock for clock in self._aligned if clock.lead > -math.inf]
        anchors = [self._take_anchor(clock) for clock in heard]
        if self._speeds:
            self._speed = median(self._speeds)
        for clock, anchor in zip(heard, anchors, strict=True):
            self._refit(clock, anchor, self._aligned[0])

    def _take_anchor(self, clock: PlantClock) -> Anchor:
        former, anchor = clock.anchor, Anchor(*clock.earliest)
        if former and (seconds := anchor.arrival - former.arrival) > EPOCH_SECONDS / 4:
            self._speeds.append((anchor.t - former.t) / seconds)
        clock.anchor, clock.lead = anchor, -math.inf
        return anchor

    def _refit(self, clock: PlantClock, anchor: Anchor, first: PlantClock) -> None:
        if clock is first or first.anchor is None or not self._speeds:
            return
        since = self._speed * (anchor.arrival - first.anchor.arrival)
        clock.origins.append(anchor.t - (first.anchor.t - first.origin + since))
        clock.origin = _snapped(median(clock.origins), clock, first.origin)


def _snapped(origin: float, clock: PlantClock, *known: float) -> float:
    return next((other for other in known if abs(origin - other) <= clock.tolerance), origin)
