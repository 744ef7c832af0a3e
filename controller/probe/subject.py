"""One plant under the probe: listen to it, then stimulate it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.control.safety import Guard
from controller.control.settings import Settings
from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.probe.cycles import CycleCounter, hear_rhythm
from controller.probe.tape import Tape
from controller.wire.messages import Command, Hello, State, Status

# On the Hodgkin–Huxley neuron these give 0.4 ms and about 1.4 µA/cm², which fix the response in a
# few hundred cycles and move each spike by about a hundredth of a period.
HOLDS_A_PERIOD = 25
SPREADS_A_PERIOD = 0.6  # the stimulus, in the channel's standard deviations per period
COUNTED_PERIODS = 2  # cycles are counted in batches this long
FIRST_LISTEN = 64  # samples
LISTEN_GROWTH = 1.15  # keeps the cost of listening in proportion to the samples
MOST_HEARD = 200_000  # samples, so that listening never stalls the loop for long


@dataclass(frozen=True)
class Plan:
    """None leaves a thing to be chosen from the data."""

    amplitude: float | None = None
    hold: float | None = None  # model time
    cycles: int | None = None  # for each oscillator
    seed: int | None = None

    def __post_init__(self) -> None:
        for name in ("amplitude", "hold", "cycles"):
            if (value := getattr(self, name)) is not None and not 0 < value < 1e18:
                raise PhasesyncError(f"--{name} must be a number above 0, not {value}.")


class Subject:
    def __init__(
        self,
        hello: Hello,
        inputs: Sequence[str],
        settings: Settings,
        plan: Plan,
        random: np.random.Generator,
    ):
        self.hello, self.inputs = hello, inputs
        self.tapes: list[Tape] = []
        self.counter: CycleCounter | None = None
        self._settings, self._plan, self._random = settings, plan, random
        self._shape = (hello.oscillators, len(inputs))
        self._safety = Guard(hello, settings, len(inputs), 0.0, None)
        self._amplitudes: Array | None = None  # [inputs], once the stimulus is chosen
        self._hold, self._due, self._t = 0.0, -math.inf, math.inf
        self._stimulus = np.zeros(self._shape)
        self._counted, self._next_look = 0, FIRST_LISTEN
        if plan.amplitude and plan.hold:
            self._choose(np.full(len(inputs), plan.amplitude), plan.hold)

    @property
    def cycles(self) -> int:
        """Those of a typical oscillator, since its rhythm was heard."""
        return int(np.median(self.counter.counts)) if self.counter else 0

    @property
    def stimulated(self) -> bool:
        return self._amplitudes is not None

    def note(self, state: State) -> None:
        if state.t < self._t:  # the first state, or the plant's clock has started again
            shape = (self.hello.oscillators, len(self.hello.channels), len(self.inputs))
            self.tapes.append(Tape(shape, self._settings.delay, self._safety.valid_for))
            self._next_look, self._counted, self._due = (
                self._next_look - self._counted,
                0,
                -math.inf,
            )
        if state.t != self._t:
            self.tapes[-1].states.add(state.t, state.x)
        self._t = state.t

    def answer(self, state: State, paused: bool) -> Command:
        self.note(state)
        early = self._settings.start_at is not None and state.t < self._settings.start_at
        halt = (
            Status.PAUSED
            if paused
            else Status.NOT_STARTED
            if early or not self.stimulated
            else None
        )
        if self._amplitudes is not None and state.t >= self._due:
            # Of all stimuli with one rms, random signs have the lowest peak.
            self._stimulus = self._amplitudes * (2 * self._random.integers(2, size=self._shape) - 1)
            self._due = state.t + self._hold - self.hello.dt / 2
        command = self._safety.admit(state, self._stimulus[None], self._faults(state), halt)
        self.tapes[-1].commands.add(state.t, command.u)
        return command

    def _faults(self, state: State) -> dict[Status, Array]:
        faults = {Status.NOT_FINITE: ~np.all(np.isfinite(state.x), axis=1)}
        if self.counter:
            faults[Status.STOPPED] = self.counter.stopped
        return {status: rows for status, rows in faults.items() if rows.any()}

    def look(self) -> None:
        """Listen for the rhythm, or count its cycles, once enough new samples have come."""
        if not self.tapes or (length := len(self.tapes[-1])) < self._next_look:
            return
        states = self.tapes[-1].states
        with np.errstate(all="ignore"):  # a plant may send infinities
            if self.counter:
                self.counter.count(states.rows(self._counted))
            else:  # the first quarter may hold the plant's start
                self.counter = hear_rhythm(states.rows(max(length // 4, length - MOST_HEARD)))
        if not self.counter:
            self._next_look = min(int(length * LISTEN_GROWTH), length + MOST_HEARD // 4)
            return
        self._counted, self._next_look = length, length + int(COUNTED_PERIODS * self.counter.period)
        if not self.stimulated:
            self._choose_from(self.counter, float(np.median(np.diff(states.times[-FIRST_LISTEN:]))))

    def _choose_from(self, counter: CycleCounter, dt: float) -> None:
        period = counter.period * dt
        log.info("Plant %r has a period of about %.4g", self.hello.plant, period)
        if self._plan.amplitude:
            amplitudes = np.full(len(self.inputs), self._plan.amplitude)
        else:
            places = [self.hello.channels.index(name) for name in self.inputs]
            amplitudes = SPREADS_A_PERIOD * counter.spread[places] / period
        self._choose(amplitudes, self._plan.hold or period / HOLDS_A_PERIOD)

    def _choose(self, amplitudes: Array, hold: float) -> None:
        self._amplitudes = amplitudes
        self._hold = max(round(hold / self.hello.dt), 1) * self.hello.dt
        for name, amplitude in zip(self.inputs, amplitudes, strict=True):
            channel = name in self.hello.channels
            unit = f"added to d{name}/dt" if channel else "in the plant's own unit"
            log.info(
                "Plant %r: %s gets ±%.3g, %s, held for %.4g",
                self.hello.plant,
                name,
                amplitude,
                unit,
                self._hold,
            )
