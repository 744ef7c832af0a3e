"""What a stream's time stamps say: its rate, its chunks, a steady clock, and a sample's age."""

import numpy as np

from controller.arrays import Array

RATE_TOLERANCE = 0.05  # a second of jittery stamps shows the rate about this well
MEASURED_SECONDS = 1.0  # the real rate is measured over this long,
MEASURED_SAMPLES = 12  # and at least so many samples
RECHECKED = 5  # times as long, before a rate counts as changed: a stall must not pass for that
FOLLOW_SECONDS = 2.0  # the clock follows the stamps this slowly, which removes their jitter
GAP_SECONDS = 0.1  # a stamp this much late, and
GAP_STEPS = 5  # this many steps, follows samples that were lost
OLDEST_SECONDS = 600.0  # older than LSL's buffers of six minutes hold, so from another clock,
EARLIEST_SECONDS = 0.1  # as is a stamp this far in the future
CLOCK_DRIFT = 2e-4  # twice what two quartz clocks drift apart by


def real_step(stamps: Array) -> float:
    """Seconds a sample. The median of many slopes, which neither chunks nor one gap can move."""
    apart = np.linspace(len(stamps) / 8, len(stamps) / 3, 31).astype(int).clip(1)
    first = np.linspace(0, len(stamps) - 1 - apart, 37).astype(int)
    return float(np.median((stamps[first + apart] - stamps[first]) / apart))


def rates_agree(step: float, other: float) -> bool:
    return abs(step / other - 1) <= RATE_TOLERANCE


class RateCheck:
    """Whether a stream `keeps` to a step. Until its stamps have shown that, it is as given."""

    def __init__(self, step: float, keeps: bool):
        self.keeps, self._step = keeps, step
        self._enough = max(round(MEASURED_SECONDS / step), MEASURED_SAMPLES)
        self._stamps, self._new = np.empty(0), list[float]()

    def update(self, stamps: Array) -> None:
        self._new += stamps.tolist()
        if len(self._new) >= self._enough:
            most = RECHECKED * self._enough
            self._stamps, self._new = np.append(self._stamps, self._new)[-most:], []
            agrees = rates_agree(real_step(self._stamps), self._step)
            self.keeps = agrees or (self.keeps and len(self._stamps) < most)


def chunk_seconds(arrivals: Array) -> float:
    """The usual wait for new samples. Weighted by time, since a chunk may come in pieces."""
    waits = np.sort(np.diff(arrivals))
    return float(waits[np.searchsorted(np.cumsum(waits), waits.sum() / 2)]) if len(waits) else 0.0


class ClockOffset:
    """What puts stamps on LSL's clock: nothing, unless their source stamps by another one.

    Then the sample that came soonest after its stamp is taken to have had no age at all.
    """

    def __init__(self) -> None:
        self.seconds = self._updated = 0.0

    def update(self, stamp: float, now: float) -> None:
        age = now - stamp
        if -EARLIEST_SECONDS < age < OLDEST_SECONDS:
            self.seconds = 0.0
        elif not self.seconds or age - self.seconds > OLDEST_SECONDS:
            self.seconds = age
        else:
            self.seconds = min(age, self.seconds + CLOCK_DRIFT * (now - self._updated))
        self._updated = now


class SteadyClock:
    """Seconds since the first sample. Samples that come in chunks are still a step apart."""

    def __init__(self, step: float, regular: bool):
        self._step, self._regular = step, regular
        self._zero: float | None = None
        self._t = 0.0

    def time_of(self, stamp: float) -> float:
        if self._zero is None:
            self._zero = stamp
            return 0.0
        late = stamp - self._zero - (self._t + self._step)
        gap = max(GAP_SECONDS, GAP_STEPS * self._step)
        if late < -10 * gap:  # the source has restarted on another clock
            self._zero, late = self._zero + late, 0.0
        if self._regular and late < gap:
            late *= min(self._step / FOLLOW_SECONDS, 1.0)
        self._t += max(self._step + late, self._step / 100)
        return self._t
