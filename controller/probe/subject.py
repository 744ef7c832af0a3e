"""One plant under the probe: listen to it, then stimulate it."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.control.safety import Guard
from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.probe.cycles import CycleCounter, hear_rhythm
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
    ):
        self.hello, self.inputs = hello, inputs
        self.counter: CycleCounter | None = None
        self.samples = 0
        self._guard, self._stimulation, self._seed = guard, stimulation, seed
        self._rows = np.arange(max(guard.horizon, 1))
        self._amplitudes = np.zeros(len(inputs))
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
        self._t = state.t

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
        return self._guard.admit(state, stimulus, faults, halt)

    def look(self) -> None:
        """Listen for the rhythm, or count its cycles, once enough new samples have come."""
        if self.samples < self._next_look:
            return
        count = self.hello.oscillators
        shape = count if self.counter else min(count, HEARD_OSCILLATORS), len(self.hello.channels)
        x = np.frombuffer(self._heard, FLOAT32).reshape(-1, *shape)
        x = x if self.counter else x[-min(self.samples * 3 // 4, MOST_HEARD) :]  # not its start
        with np.errstate(all="ignore"):  # a plant may send infinities
            if self.counter:
                self.counter.count(x)
            else:
                self.counter = hear_rhythm(x, count)
        if not self.counter:
            self._heard = bytearray(x.tobytes())
            self._next_look = min(int(self.samples * LISTEN_GROWTH), self.samples + MOST_HEARD // 4)
            return
        self._heard = bytearray()
        self._next_look = self.samples + int(COUNTED_PERIODS * self.counter.period)
        if not self.stimulated:
            self._choose_from(self.counter, float(np.median(self._steps or [self.hello.dt])))

    def _choose_from(self, counter: CycleCounter, dt: float) -> None:
        period = counter.period * dt
        log.info("Plant %r has a period of about %.4g", self.hello.plant, period)
        if self._stimulation.amplitude:
            amplitudes = np.full(len(self.inputs), self._stimulation.amplitude)
        else:
            places = [self.hello.channels.index(name) for name in self.inputs]
            amplitudes = SPREADS_A_PERIOD * counter.spread[places] / period
        self._choose(amplitudes, self._stimulation.hold or period / HOLDS_A_PERIOD)

    def _choose(self, amplitudes: Array, hold: float) -> None:
        self._amplitudes = amplitudes
        shortest = 1 if self._guard.horizon else self.hello.block  # the least that a plant holds
        self._hold = shortest * max(round(min(hold / self.hello.dt, LAST_TICK) / shortest), 1)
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
