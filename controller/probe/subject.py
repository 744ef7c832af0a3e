"""One plant under the probe: listen to it, then stimulate it."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.control.guard.guard import Guard
from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.probe.amplitude import Amplitude
from controller.probe.cycles import CycleCounter, hear_rhythm
from controller.probe.estimate import LEAST_CYCLES, WATCHED, CycleCutter, Estimate
from controller.probe.waves import WaveEstimate, waves_of
from controller.wire.messages import Command, Hello, State, Status
from controller.wire.numbers import FLOAT32

# On the Hodgkin–Huxley neuron these give 0.4 ms and about 1.4 µA/cm², which fix the response in a
# few hundred cycles and move each spike by about a hundredth of a period.
HOLDS_A_PERIOD = 25
SPREADS_A_PERIOD = 0.6  # the stimulus, in the channel's standard deviations per period
COUNTED_PERIODS = 2  # cycles are counted in batches this long
FIRST_LISTEN = 64  # samples
LISTEN_GROWTH = 1.15  # keeps the cost of listening in proportion to the samples
MOST_HEARD = 200_000  # samples, so that listening never stalls the loop for long
HEARD_OSCILLATORS = 8
LAST_TICK = 2**53  # no float counts further


@dataclass(frozen=True)
class Stimulation:
    """How to stimulate, and for how long. None leaves a thing to be chosen from the data."""

    amplitude: float | None = None
    hold: float | None = None  # model time
    cycles: int | None = None  # for each oscillator
    seed: int | None = None

    def __post_init__(self) -> None:
        for name in ("amplitude", "hold", "cycles"):
            if (value := getattr(self, name)) is not None and not 0 < value < 1e18:
                raise PhasesyncError(f"--{name} must be a number above 0, not {value}.")


class RandomSigns:
    """±1 for each hold, oscillator and input. Plans overlap, so a hold's signs never change.

    Of all stimuli with one rms, random signs have the lowest peak.
    """

    def __init__(self, seed: np.random.SeedSequence, shape: tuple[int, int]):
        self._bits, self._shape, self._place = np.random.PCG64(seed), shape, 0

    def of(self, holds: Array) -> Array:
        """[holds, oscillators, inputs], for the rising numbers `holds`."""
        first, end, size = int(holds[0]), int(holds[-1]) + 1, math.prod(self._shape)
        self._bits.advance((first * size - self._place) % 2**128)
        self._place = end * size
        bits = self._bits.random_raw((end - first) * size).reshape(-1, *self._shape) >> 63
        return 2.0 * bits[holds - first] - 1


class Subject:
    def __init__(
        self,
        hello: Hello,
        inputs: Sequence[str],
        guard: Guard,
        stimulation: Stimulation,
        seed: np.random.SeedSequence,
        estimate: Estimate | None,
        wave_estimate: WaveEstimate | None,
    ):
        self.hello, self.inputs = hello, inputs
        self.counter: CycleCounter | None = None
        self.samples = 0
        self._guard, self._stimulation, self._seed = guard, stimulation, seed
        self._rows = np.arange(max(guard.horizon, 1))
        self._amplitudes = np.zeros(len(inputs))
        self._own: Amplitude | None = None  # unless one was given
        self._estimate, self._wave_estimate = estimate, wave_estimate
        self._waves: Array | None = None  # of the last batch, where the rhythm waxes and wanes
        self._cutter: CycleCutter | None = None
        self._learning: Iterator[None] = iter(())
        self._watched = min(hello.oscillators, WATCHED)
        self._held = bytearray()  # the watched oscillators' stimulus, beside `_heard`
        self._promised = np.zeros((0, self._watched, len(inputs)), FLOAT32)  # for the next samples
        self._hold = 0  # in ticks, once the stimulus is chosen
        self._t = math.inf
        self._steps: deque[float] = deque(maxlen=FIRST_LISTEN)  # between samples, by its clock
        self._heard, self._next_look = bytearray(), FIRST_LISTEN  # only what is yet to be judged
        if stimulation.amplitude and stimulation.hold:
            self._choose(np.full(len(inputs), stimulation.amplitude), stimulation.hold)

    @property
    def cycles(self) -> int:
        """Those of a typical oscillator, since its rhythm was heard."""
        return int(np.median(self.counter.counts)) if self.counter else 0

    @property
    def stimulated(self) -> bool:
        return self._hold > 0

    def _note(self, state: State) -> None:
        samples = state.samples if self.counter else state.samples[:, :HEARD_OSCILLATORS]
        if state.t < self._t:  # the first state, or the plant's clock has started again
            shape = self.hello.oscillators, len(self.inputs)
            self._signs, self._origin = RandomSigns(self._seed.spawn(1)[0], shape), state.t
        elif state.t > self._t:
            self._steps.append((state.t - self._t) / len(samples))
        if state.t != self._t:
            self._heard += samples.tobytes()
            self.samples += len(samples)
            if self._cutter:
                self._held += self._applied(state).tobytes()
        self._t = state.t

    def _applied(self, state: State) -> Array:
        """What the watched oscillators held before each sample, or else what they were sent."""
        count = len(state.samples)
        if state.applied is not None:
            return state.applied[:, : self._watched].astype(FLOAT32)
        if not self._guard.horizon and len(self._promised):
            return self._promised.repeat(count, axis=0)
        held = np.zeros((count, *self._promised.shape[1:]), FLOAT32)
        held[: len(self._promised)], self._promised = self._promised[:count], self._promised[count:]
        return held

    def skip(self, state: State) -> None:
        self._note(state)
        self._guard.skip(state)

    def answer(self, state: State, halt: Status | None) -> Command:
        self._note(state)
        tick = round(min((state.t - self._origin) / self.hello.dt, LAST_TICK))
        stimulus = self._amplitudes * self._signs.of((tick + self._rows) // max(self._hold, 1))
        faults = {Status.NOT_FINITE: np.asarray(~np.isfinite(state.samples).all(axis=(0, 2)))}
        if self.counter:
            faults[Status.STOPPED] = self.counter.stopped
        halt = halt or (None if self.stimulated else Status.NOT_STARTED)
        command = self._guard.admit(state, stimulus, faults, halt)
        rows = command.u[None] if command.plan is None else command.plan
        self._promised = rows[:, : self._watched]
        return command

    def look(self) -> None:
        """Listen for the rhythm, or count its cycles, once enough new samples have come."""
        if self.samples < self._next_look:
            with np.errstate(all="ignore"):
                next(self._learning, None)
            return
        count = self.hello.oscillators
        shape = count if self.counter else min(count, HEARD_OSCILLATORS), len(self.hello.channels)
        x = np.frombuffer(self._heard, FLOAT32).reshape(-1, *shape)
        x = x if self.counter else x[-min(self.samples * 3 // 4, MOST_HEARD) :]  # not its start
        with np.errstate(all="ignore"):  # a plant may send infinities
            if self.counter:
                self._count(self.counter, x)
            else:
                self.counter = hear_rhythm(x, count)
        if not self.counter:
            self._heard = bytearray(x.tobytes())
            self._next_look = min(int(self.samples * LISTEN_GROWTH), self.samples + MOST_HEARD // 4)
            return
        self._heard, self._held = bytearray(), bytearray()
        if self._estimate and not self._cutter:
            self._cutter = CycleCutter(self._watched, len(self.inputs), self.counter.period)
        self._next_look = self.samples + int(COUNTED_PERIODS * self.counter.period)
        if not self.stimulated:
            self._choose_from(self.counter, float(np.median(self._steps or [self.hello.dt])))

    def _count(self, counter: CycleCounter, x: Array) -> None:
        waned, was_stopped, rising = counter.wanes, counter.stopped, counter.count(x)
        if counter.wanes and not waned:
            log.info("Plant %r: its rhythm waxes and wanes", self.hello.plant)
            if self._own and self._own.forgive():
                self._set_amplitudes(self._own.values)
        if self._own and np.any(counter.stopped & ~was_stopped) and self._own.back_off():
            log.warning("Plant %r: an oscillator stopped, so the probe backs off", self.hello.plant)
            self._set_amplitudes(self._own.values)
        held = np.frombuffer(self._held, FLOAT32).reshape(-1, self._watched, len(self.inputs))
        deque(self._learning, maxlen=0)  # what long blocks have left no time for
        if counter.wanes:
            signals = x[:, : self._watched, counter.channel]
            self._learning = self._learn_waves(signals, held, counter.period, self.samples - len(x))
        else:
            self._learning = self._learn(rising[:, : self._watched], held, counter.period)

    def _learn_waves(
        self, signals: Array, held: Array, period: float, first: int
    ) -> Iterator[None]:
        """As `_learn`, for a batch that begins at the sample `first`."""
        if not (estimate := self._wave_estimate):
            return
        batch = np.concatenate([signals[:, :, None], held], axis=2)
        before, self._waves = self._waves, waves_of(batch, period, first)
        yield
        if before is not None:
            estimate.add(before, self._waves, self.hello.oscillators / self._watched)
        if self._own and estimate.scatter:
            effect = estimate.effect(self._own.values, self._hold, len(batch))
            if self._own.rise(effect, estimate.scatter, self.cycles):
                self._set_amplitudes(self._own.values)

    def _learn(self, rising: Array, held: Array, period: float) -> Iterator[None]:
        """Add new cycles to the estimate, and suit the amplitude to it: a part after each state."""
        if not (self._cutter and (estimate := self._estimate)):
            return
        cycles = self._cutter.cut(rising, held)
        yield
        estimate.add(*cycles, self.hello.oscillators / self._watched)
        if self._own and estimate.cycles >= LEAST_CYCLES:
            effect = estimate.effect(self._own.values, self._hold, period)
            if self._own.rise(effect, estimate.scatter, self.cycles):
                self._set_amplitudes(self._own.values)

    def _choose_from(self, counter: CycleCounter, dt: float) -> None:
        period = counter.period * dt
        wanes = ", and waxes and wanes" * counter.wanes
        log.info("Plant %r has a period of about %.4g%s", self.hello.plant, period, wanes)
        if self._stimulation.amplitude:
            amplitudes = np.full(len(self.inputs), self._stimulation.amplitude)
        else:
            places = [self.hello.channels.index(name) for name in self.inputs]
            first = SPREADS_A_PERIOD * counter.spread[places] / period
            self._own = Amplitude(first, self._guard.limits.get("limit"))
            amplitudes = self._own.values
        self._choose(amplitudes, self._stimulation.hold or period / HOLDS_A_PERIOD)

    def _choose(self, amplitudes: Array, hold: float) -> None:
        shortest = 1 if self._guard.horizon else self.hello.block  # the least that a plant holds
        self._hold = shortest * max(round(min(hold / self.hello.dt, LAST_TICK) / shortest), 1)
        self._set_amplitudes(amplitudes)

    def _set_amplitudes(self, amplitudes: Array) -> None:
        self._amplitudes = amplitudes
        for name, amplitude in zip(self.inputs, amplitudes, strict=True):
            channel = name in self.hello.channels
            unit = f"added to d{name}/dt" if channel else "in the plant's own unit"
            log.info(
                "Plant %r: %s gets ±%.3g, %s, held for %.4g",
                self.hello.plant,
                name,
                amplitude,
                unit,
                self._hold * self.hello.dt,
            )
