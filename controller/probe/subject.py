"""One plant under the probe: the step's stages, and the tuning of its law."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.control.actuator.shaping import Direct
from controller.control.guard.guard import Guard
from controller.control.law.probe import ProbeLaw
from controller.control.step import ControlStep
from controller.daemon.log import log
from controller.errors import PhasesyncError
from controller.probe.amplitude import Amplitude, Scatter
from controller.probe.cycles import CycleCounter
from controller.probe.dosing import Dosing
from controller.probe.estimate import CycleCutter, Estimate, WaveEstimate
from controller.probe.listening import Batch, RhythmListener
from controller.probe.spectrum import waves_of

# On the Hodgkin–Huxley neuron these give 0.4 ms and about 1.4 µA/cm², which fix the response in a
# few hundred cycles and move each spike by about a hundredth of a period.
HOLDS_A_PERIOD = 25
SPREADS_A_PERIOD = 0.6  # the stimulus, in the channel's standard deviations per period


@dataclass(frozen=True)
class Stimulation:
    """How to stimulate, and for how long. None leaves a thing to be chosen from the data."""

    amplitude: float | None = None
    hold: float | None = None  # model time
    cycles: int | None = None  # for each oscillator
    seed: int | None = None
    for_control: bool = False  # end as soon as the effect is sure, and not once Z's shape is fixed

    def __post_init__(self) -> None:
        for name in ("amplitude", "hold", "cycles"):
            if (value := getattr(self, name)) is not None and not 0 < value < 1e18:
                raise PhasesyncError(f"--{name} must be a number above 0, not {value}.")


class ProbedPlant(ControlStep):
    reader: RhythmListener

    def __init__(
        self,
        inputs: Sequence[str],
        guard: Guard,
        stimulation: Stimulation,
        seed: np.random.SeedSequence,
        estimates: tuple[Estimate, WaveEstimate] | None,
    ):
        listener, direct = RhythmListener(guard, bool(stimulation.amplitude)), Direct(guard)
        self.law = ProbeLaw(seed, direct, guard)
        super().__init__(listener, listener, self.law.decide, direct.drive, guard)
        self.hello, self.inputs, self.halted = guard.hello, inputs, False
        self._stimulation, self._estimates = stimulation, estimates
        self._own: Amplitude | None = None  # unless one was given
        self._waves: Array | None = None  # of the last batch, where the rhythm waxes and wanes
        self._sent = False  # any stimulus, in this batch
        self._learning: Iterator[None] = iter(())
        if stimulation.amplitude and stimulation.hold:
            self._hold_for(stimulation.hold)
            self._dose(self._dosing.first(np.zeros(len(inputs))))

    @property
    def cycles(self) -> int:
        """Those of a typical oscillator, or 0 until its rhythm is heard."""
        return int(np.median(counter.counts)) if (counter := self.reader.counter) else 0

    @property
    def faint_cycles(self) -> int:
        """Those at the start, while the amplitude was still far too weak."""
        return self._own.faint_for if self._own else 0

    @property
    def stimulated(self) -> bool:
        return self.law.hold > 0

    @property
    def may_end(self) -> bool:
        """Whether it has had the time to take back any net charge."""
        return not self.guard.actuator.balanced or self.law.wound_down

    def settle(self) -> None:
        """Listen for the rhythm, or count its cycles, once enough new samples have come."""
        super().settle()
        listener, self._sent = self.reader, self._sent or bool(self.guard.u.any())
        with np.errstate(all="ignore"):  # a plant may send infinities
            if not listener.due:
                next(self._learning, None)
            elif listener.counter:
                self._count(listener.counter, listener.batch(listener.counter))
            else:
                listener.listen()
                if listener.counter:
                    self._begin(listener.counter)

    def _begin(self, counter: CycleCounter) -> None:
        self._cutter = CycleCutter(self.reader.watched, len(self.inputs), counter.period)
        self._scatter = Scatter(self.reader.watched, counter.period)
        self.law.follow(counter.period)
        period = counter.period * self.reader.dt
        if self.stimulated:  # a waning rhythm takes long to find, so count the time until now
            counter.counts += counter.wanes * self.reader.samples / counter.period
            if self._dosing.given is not None:
                return
        wanes, hum = ", and waxes and wanes" * counter.wanes, ", under hum" * bool(self.reader.hum)
        log.info("Plant %r has a period of about %.4g%s%s", self.hello.plant, period, wanes, hum)
        self._hold_for(self._stimulation.hold or period / HOLDS_A_PERIOD)
        spreads = dict(zip(self.hello.channels, counter.spread, strict=True))
        guess = SPREADS_A_PERIOD * np.array([spreads.get(name, 0) for name in self.inputs]) / period
        strengths, most = self._dosing.first(guess), self._dosing.strongest
        if self._dosing.given is None:
            gently = not (self._dosing.fixed_height or counter.wanes)
            limit = most if most < math.inf else None
            scatter = counter.max_scatter if self._estimates else math.inf
            self._own = Amplitude(strengths, limit, self._dosing.one_way, gently, scatter)
        self._dose(self._own.values if self._own else strengths)

    def _hold_for(self, time: float) -> None:
        given, self._hold = self._stimulation, self.law.ticks_in(time)
        shortest = self._hold if given.hold else self.law.row
        self._dosing = Dosing(self.guard, given.amplitude, self._hold, shortest)

    def _count(self, counter: CycleCounter, batch: Batch) -> None:
        counted = counter.counts.copy()
        waned, was_stopped, rising = counter.wanes, counter.stopped, counter.count(batch.signals)
        if self.halted:  # such cycles teach nothing of Z, and are no reason for a stronger stimulus
            counter.counts[:] = counted
        if counter.wanes and not waned:
            log.info("Plant %r: its rhythm waxes and wanes", self.hello.plant)
            if self._own and self._own.restore():
                self._dose(self._own.values)
        if self._own and np.any(counter.stopped & ~was_stopped) and self._own.back_off():
            log.warning("Plant %r: an oscillator stopped, so the probe backs off", self.hello.plant)
            self._dose(self._own.values)
        deque(self._learning, maxlen=0)  # finish the last batch's learning first
        # Noise or hum does not respond, and would call for an ever stronger stimulus.
        watched = self.reader.watched
        sound = counter.clear[:watched] & (not batch.humming)
        if not counter.wanes:
            rising = np.where(sound, rising[:, :watched], np.nan)
            self._learning = self._learn(rising, batch, counter.period)
        elif self._estimates:
            signals = np.where(sound, batch.signals[:, :watched], np.nan)
            self._learning = self._learn_waves(self._estimates[1], signals, batch, counter.period)

    def _learn_waves(
        self, estimate: WaveEstimate, signals: Array, batch: Batch, period: float
    ) -> Iterator[None]:
        """As `_learn`."""
        both = np.concatenate([signals[:, :, None], batch.held], axis=2)
        before, self._waves = self._waves, waves_of(both, period, batch.first)
        yield
        if before is not None and estimate.add(before, self._waves, self._stands_for):
            effect = estimate.effect(self._strengths, self._hold, len(both))
            self._rise(effect, estimate.scatter)

    def _learn(self, rising: Array, batch: Batch, period: float) -> Iterator[None]:
        """Adapt the amplitude to new cycles, and add them to the estimate: a part at each state."""
        if own := self._own:
            # What was sent counts, since a stimulator may round a faint stimulus to nothing.
            share, self._sent = own.share * self._sent, False
            if self._scatter.add(rising, share) and share and own.adapt(self._scatter, self.cycles):
                self._dose(own.values)
            yield
        if not self._estimates:
            return
        estimate, cycles = self._estimates[0], self._cutter.cut(rising, batch.held)
        yield
        if estimate.add(*cycles, self._stands_for):
            if own and estimate.shows_nothing:
                own.take_scatter_as_own()
            self._rise(estimate.effect(self._strengths, self._hold, period), estimate.scatter)

    @property
    def _stands_for(self) -> float:
        return self.hello.oscillators / self.reader.watched

    def _rise(self, effect: float, scatter: float) -> None:
        if self._own and self._own.rise(effect, scatter, self.cycles):
            self._dose(self._own.values)

    def _dose(self, strengths: Array) -> None:
        law, self._strengths = self.law, strengths
        law.amplitudes, law.duties, law.hold = self._dosing.dose(strengths)
        hold, sign = law.hold * self.hello.dt, "±+−"[self.guard.actuator.sign]
        for name, amplitude, duty in zip(self.inputs, law.amplitudes, law.duties, strict=True):
            channel = name in self.hello.channels
            unit = f"added to d{name}/dt" if channel else "in the plant's own unit"
            share = f", in {100 * duty:.2g}% of the holds" if duty < 0.99 else ""
            line = "Plant %r: %s gets %s%.3g, %s, held for %.4g%s"
            log.info(line, self.hello.plant, name, sign, amplitude, unit, hold, share)
