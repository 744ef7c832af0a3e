"""What the probe has in place of a model: it keeps a plant's samples, and finds their rhythm."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled
from controller.control.check.faults import NO_RHYTHM, NOT_FINITE, STOPPED
from controller.control.check.timing import ClockCheck, clock_faults
from controller.control.guard.guard import Guard
from controller.probe.cycles import COUNTED_PERIODS, CycleCounter, hear_rhythm
from controller.probe.estimate import WATCHED
from controller.probe.hum import (
    CLEAR,
    FAINT,
    STRONG,
    TOLERANCE,
    Line,
    fitted_samples,
    hum_in,
    line_in,
    mains_periods,
    without_hum,
)
from controller.probe.spectrum import purities
from controller.structs import bound, struct_of
from controller.wire.messages import Command, State
from controller.wire.numbers import FLOAT32

FIRST_LISTEN = 64  # samples
LISTEN_GROWTH = 1.15  # keeps the cost of listening in proportion to the samples
MAX_HEARD = 200_000  # samples, so that listening never stalls the loop for long
HEARD_OSCILLATORS = 8
# Hum is left in where its period is this near the rhythm's, or this many times as long.
NEAR, SLOW = 1.25, 5


@dataclass
class Batch:
    signals: Array  # [samples, oscillators], of the counted channel, without hum
    held: Array  # [samples, watched oscillators, inputs]: the stimulus before each
    first: int  # the number of its first sample
    humming: bool  # whether it may have hum in it that cannot be fitted yet


def _rhythm_under(hum: Line, x: Array, oscillators: int) -> CycleCounter | None:
    """What is left may be more of the hum: a trace of it, or a smooth and steady harmonic."""
    rest = without_hum(x.reshape(len(x), -1), hum.period, len(x)).reshape(x.shape)
    if not (counter := hear_rhythm(rest, oscillators)):
        return None
    harmonic = hum.period / counter.period
    in_step = abs(harmonic - round(harmonic)) < 2 * TOLERANCE * harmonic
    faint = np.nanvar(rest[..., counter.channel]) < FAINT * np.nanvar(x[..., counter.channel])
    return None if faint or (in_step and counter.swells and not counter.wanes) else counter


def _has_just_come(counter: CycleCounter, x: Array, lines: list[Line]) -> bool:
    """Whether it is a smooth wave near the mains' period, which `x` did not begin with."""
    if not (
        counter.swells and any(1 / NEAR < line.period / counter.period < NEAR for line in lines)
    ):
        return False
    beginning = x[: fitted_samples(counter.period) // 4, :, counter.channel]
    return bool(np.nanmax(purities(beginning, counter.period)) < STRONG)


@compiled
def _clock_faults(check: ClockCheck) -> int:
    return clock_faults(check)


class RhythmListener:
    """The step's reader and checks. With `any_rhythm`, even a line that could be hum will do."""

    def __init__(self, guard: Guard, any_rhythm: bool):
        self._guard, self._hello, self._any_rhythm = guard, guard.hello, any_rhythm
        self.phases = np.zeros(self._hello.oscillators, FLOAT32)
        self.watched = min(self._hello.oscillators, WATCHED)
        self.counter: CycleCounter | None = None
        self.hum = False  # whether it was strong while listening
        self.samples, self._next_look, self._time = 0, FIRST_LISTEN, math.inf
        self._steps: deque[float] = deque(maxlen=FIRST_LISTEN)  # between samples, by its clock
        self._heard, self._held = bytearray(), bytearray()  # only what is yet to be judged
        self._promised = np.zeros_like(self._planned()[:0])  # for the next samples
        self._recent = np.zeros((0, self._hello.oscillators), FLOAT32)  # to fit hum to
        self._clock_faults = bound(_clock_faults, struct_of(ClockCheck(guard.ticker, 0.0)))

    @property
    def dt(self) -> float:
        return float(np.median(self._steps or [self._hello.dt]))

    def take_in(self, state: State) -> None:
        self._newest = samples = state.samples
        if state.time > self._time:
            self._steps.append((state.time - self._time) / len(samples))
        self._heard += (samples if self.counter else samples[:, :HEARD_OSCILLATORS]).tobytes()
        if self.counter:
            self._held += self._applied(state).tobytes()
        self.samples, self._time = self.samples + len(samples), state.time

    read = take_in

    def check(self) -> None:
        faults = self._clock_faults() | NOT_FINITE * ~np.isfinite(self._newest).all(axis=(0, 2))
        if self.counter:
            faults |= STOPPED * self.counter.stopped | NO_RHYTHM * self.counter.lost
        self._guard.faults[:] = faults

    def explain(self, command: Command) -> None:
        """There is no more to say."""

    def watch(self) -> None:
        """Its plant counts the cycles."""

    def _applied(self, state: State) -> Array:
        """What the watched oscillators held before each sample, or else what they were sent."""
        count = len(state.samples)
        if state.applied is not None:
            return state.applied[:, : self.watched].astype(FLOAT32)
        if not self._guard.horizon and len(self._promised):
            return self._promised.repeat(count, axis=0)
        held = np.zeros((count, *self._promised.shape[1:]), FLOAT32)
        held[: len(self._promised)], self._promised = self._promised[:count], self._promised[count:]
        return held

    def settle(self) -> None:
        self._promised = self._planned()

    def _planned(self) -> Array:
        """For the watched oscillators, which may share an electrode."""
        u = self._guard.u[:, : self.watched]
        return u.repeat(self.watched // u.shape[1], axis=1)

    @property
    def due(self) -> bool:
        """Whether enough new samples have come to `listen`, or for a `batch`."""
        return self.samples >= self._next_look

    def _taken(self, oscillators: int) -> Array:
        x, self._heard = np.frombuffer(self._heard, FLOAT32), bytearray()
        return x.reshape(-1, oscillators, len(self._hello.channels))

    def listen(self) -> None:
        """Sets `counter`, if a rhythm shows yet."""
        x = self._taken(min(self._hello.oscillators, HEARD_OSCILLATORS))
        x = x[-min(self.samples * 3 // 4, MAX_HEARD) :]  # not its start
        self.counter = self._rhythm_in(x)
        if self.counter:
            self._next_look = self.samples + int(COUNTED_PERIODS * self.counter.period)
        else:
            self._heard = bytearray(x.tobytes())
            self._next_look = min(int(self.samples * LISTEN_GROWTH), self.samples + MAX_HEARD // 4)

    def _rhythm_in(self, x: Array) -> CycleCounter | None:
        signals, count = x.reshape(len(x), -1), self._hello.oscillators
        lines = [line_in(signals, each) for each in mains_periods(self.dt) if 2 * each < len(x)]
        if any(line.share > STRONG and not line.whole for line in lines):
            return None  # it is too early to tell whether that is hum
        hum = hum_in(lines)
        self.hum = bool(hum and hum.share > STRONG)
        rest = hum and _rhythm_under(hum, x, count)
        counter = rest or (hear_rhythm(x, count) if self._any_rhythm or not self.hum else None)
        return None if counter and _has_just_come(counter, x, lines) else counter

    def batch(self, counter: CycleCounter) -> Batch:
        signals = self._taken(self._hello.oscillators)[:, :, counter.channel]
        held = np.frombuffer(self._held, FLOAT32).reshape(len(signals), self.watched, -1)
        self._held, count = bytearray(), len(signals)
        self._next_look = self.samples + int(COUNTED_PERIODS * counter.period)
        hums = [
            each
            for each in mains_periods(self.dt)
            if not 1 / NEAR < each / counter.period < NEAR and each < SLOW * counter.period
        ]
        needed = max(map(fitted_samples, hums), default=0)
        self._recent = recent = np.concatenate([self._recent[::-1][:needed][::-1], signals])
        lines = [line_in(recent[:, : self.watched], each) for each in hums]
        if hum := hum_in(lines):
            signals = without_hum(recent, hum.period, count)
        humming = not hum and any(line.share > CLEAR and not line.whole for line in lines)
        return Batch(signals, held, self.samples - count, humming)
