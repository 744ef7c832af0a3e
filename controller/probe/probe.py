"""The loop for plants that have no model yet. It stands where the controller would."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from controller.control.channels import place_of
from controller.control.guard.names import Guards
from controller.control.loop import Responder
from controller.control.settings import OTHER_PLANTS, Change, Settings
from controller.control.setups import allowed_settings
from controller.errors import PhasesyncError
from controller.probe.estimate import MAX_INPUTS, Estimate, WaveEstimate
from controller.probe.subject import ProbedPlant, Stimulation
from controller.response.curve import WANTED_ERROR, WANTED_GAIN_ERROR, Verdict
from controller.runlog.export import SAME_STEP
from controller.wire.messages import Code, Command, Hello, Refusal, State, Status, Welcome

CYCLES_IN_ALL = 500  # at least: they teach the phase, and fix a quiet neuron's response to 5%
MAX_CYCLES_IN_ALL = 3600  # while the response is still unsure
# A probe for control needs only the phase and the effect. One oscillator alone gets by with fewer.
CYCLES_FOR_CONTROL, ENOUGH_FOR_ONE, MAX_CYCLES_FOR_CONTROL = 280, 160, 1500
MIN_CYCLES_EACH = 50  # for one oscillator, however many there are
MAX_VALUES = 50_000_000  # stays within what `train` reads
CURVE_PHASES = 64
NO_LIMIT = -1.0  # stands for one that was neither given nor lifted
LATE_SHARE = 0.05  # with more states than this overtaken, the plant does not wait for commands


class Probe(Responder[ProbedPlant]):
    """It keeps no samples but those that it has yet to count. A recorder keeps the run."""

    models: ClassVar[dict[str, Any]] = {}

    def __init__(self, settings: Settings, stimulation: Stimulation, guards: Guards | None = None):
        super().__init__(settings, guards)
        names = OTHER_PLANTS, *settings.plants
        limits = [settings.for_plant(name, NO_LIMIT).limit for name in names]
        if NO_LIMIT in limits and not stimulation.amplitude:
            raise PhasesyncError(
                "A probe cannot know the unit in which your plant takes a stimulus. Give --limit, "
                "the most that is safe, and it finds its own size below that. Or give --amplitude."
            )
        self._stimulation, self._seeds = stimulation, np.random.SeedSequence(stimulation.seed)
        self.first: ProbedPlant | None = None  # to send a state; the others must be like it
        self._estimates: tuple[Estimate, WaveEstimate] | None = None
        self._stimulated = self._gave = self._ending = self._done = False
        self.told: set[str] = set()  # the plants that know that it has finished
        self._states = self._overtaken = self.values = 0

    @property
    def _estimate(self) -> Estimate | WaveEstimate | None:
        """That of the waves, once the rhythm has turned out to wax and wane."""
        if not self._estimates:
            return None
        cycles, waves = self._estimates
        return waves if waves.scatter else cycles

    @property
    def error(self) -> float | None:
        """The expected error of Z, or of the effect on waves, as a share up to 1."""
        known = self._estimate
        return min(known.error, 1.0) if known and math.isfinite(known.error) else None

    @property
    def verdict(self) -> Verdict:
        """On the input that is known least."""
        known = self._estimate
        return Verdict.of(known.gain_error, known.error) if known else Verdict.UNSURE

    @property
    def goal(self) -> int:
        """Cycles for each oscillator: as many as Z seems to need, unless they were given."""
        if self._stimulation.cycles:
            return self._stimulation.cycles
        oscillators = max(sum(subject.hello.oscillators for subject in self.plants.values()), 1)
        if self._stimulation.for_control:
            least = min(CYCLES_FOR_CONTROL / oscillators, ENOUGH_FOR_ONE)
            error = min(self._estimate.gain_error, 1) if self._estimate and self.error else 0
            most, shortfall = MAX_CYCLES_FOR_CONTROL, error / WANTED_GAIN_ERROR
        else:
            least = CYCLES_IN_ALL / oscillators
            most, shortfall = MAX_CYCLES_IN_ALL, (self.error or 0) / WANTED_ERROR
        faint = max((subject.faint_cycles for subject in self.plants.values()), default=0)
        needed = min(math.ceil(self.cycles * shortfall**2), most // oscillators)
        return max(faint + max(math.ceil(least), MIN_CYCLES_EACH), needed)

    @property
    def cycles(self) -> int:
        """Those of the plant that has made fewest."""
        return min((subject.cycles for subject in self.plants.values()), default=0)

    @property
    def finished(self) -> bool:
        deserted = bool(self.first) and not self.plants
        return deserted or self._done or self.values >= MAX_VALUES

    def _settings_for(self, hello: Hello) -> Settings:
        """A probe gives no pulses."""
        return allowed_settings(replace(self.settings, pulses=None), hello.plant, hello.channels)

    def _inputs(self, hello: Hello, settings: Settings) -> list[str]:
        inputs, own = [], settings.for_plant(hello.plant)
        for name in own.actuate or hello.channels:
            place = place_of(name, hello.channels)
            if place is None and not self._stimulation.amplitude and own.limit is None:
                raise Refusal(
                    Code.WRONG_CHANNELS,
                    f"The probe drives {name}, which is not one of this plant's channels, so the "
                    "data cannot show its size. Start the probe with a finite --limit, or with "
                    "--amplitude.",
                )
            inputs.append(name if place is None else hello.channels[place])
        return list(dict.fromkeys(inputs))

    def inputs_of(self, hello: Hello) -> list[str]:
        return self._inputs(hello, self._settings_for(hello))

    def end(self) -> None:
        """At once, however far it is."""
        self._done = True

    def _check_alike(self, hello: Hello, inputs: list[str]) -> None:
        """All plants go into one dataset."""
        others = [subject for name, subject in self.plants.items() if name != hello.plant]
        for other in [self.first, *others] if self.first else others:
            if list(hello.channels) != list(other.hello.channels) or inputs != other.inputs:
                raise Refusal(
                    Code.WRONG_CHANNELS,
                    f"This probe records {list(other.hello.channels)!s:.200} under "
                    f"{other.inputs!s:.200}. Send those channels, in that order, or start another.",
                )
            if hello.simulated != other.hello.simulated and not self.settings.hybrid:
                raise Refusal(
                    Code.NOT_HYBRID,
                    "A simulated plant and a real one cannot share a dataset. Start another probe.",
                )
            if not math.isclose(hello.dt, other.hello.dt, rel_tol=SAME_STEP):
                raise Refusal(
                    Code.WRONG_DT,
                    f"This probe records at dt = {other.hello.dt:g}. Use that, or start another.",
                )

    def compile(self) -> None:
        """Load or compile the step now, so that no plant waits for it."""
        guard = Guards().issue(Hello("", 1, [""], 1.0), Settings(), 1)
        ProbedPlant([""], guard, Stimulation(), np.random.SeedSequence(), None)

    def join(self, hello: Hello) -> Welcome:
        settings = self._settings_for(hello)
        inputs = self._inputs(hello, settings)
        self._check_alike(hello, inputs)
        self.settle()
        # As a float32 has it, so that the limit takes nothing off a command of that amplitude.
        amplitude = self._stimulation.amplitude or math.inf
        size = max(amplitude, float(np.float32(amplitude))) * math.sqrt(len(inputs))
        size = size if len(inputs) == 1 else math.nextafter(size, math.inf)
        try:
            settings = settings.for_plant(hello.plant, size).keeping(hello.actuator)
        except PhasesyncError as cause:
            advice = "It keeps the second from an earlier daemon, so restart the plant."
            raise Refusal(Code.NOT_CONFIGURED, f"{cause} {advice}") from None
        guard = self._guards.issue(hello, settings, len(inputs))
        if not self.first and not self.plants.keys() - {hello.plant}:
            few = len(inputs) <= MAX_INPUTS
            self._estimates = (Estimate(len(inputs)), WaveEstimate(len(inputs))) if few else None
        seed = self._seeds.spawn(1)[0]
        self.plants[hello.plant] = ProbedPlant(
            inputs, guard, self._stimulation, seed, self._estimates
        )
        return Welcome(
            inputs, 0.0, guard.horizon, guard.limits, None, guard.actuator, guard.net_so_far()
        )

    def step(self, states: Sequence[State]) -> list[Command]:
        for state in states:
            self._stimulated |= self._count(state).stimulated
        commands = super().step(states)
        self._gave = self._gave or any(self.plants[each.plant].guard.u.any() for each in states)
        return commands

    def settle(self) -> None:
        counts = any(subject.reader.due for subject in self._unsettled)
        super().settle()
        self._ending = self._ending or (counts and self.cycles >= self.goal)
        if self._ending and not self._done:
            for subject in self.plants.values():
                subject.law.wind_down()
            self._done = all(subject.may_end for subject in self.plants.values())

    def _halt(self, plant: ProbedPlant, state: State) -> Status | None:
        if self.finished:
            self.told.add(state.plant)
            return Status.FINISHED
        listening = Status.NO_RHYTHM if plant.reader.hum else Status.NOT_STARTED
        halt = super()._halt(plant, state)
        plant.halted = halt is not None or not self._signed_gain
        return halt or (None if plant.stimulated else listening)

    def skip(self, state: State) -> None:
        super().skip(state)
        # Plans agree where they overlap, and `applied` leaves nothing to guess.
        self._overtaken += not self._count(state).hello.horizon and state.applied is None

    def period(self, plant: str) -> float | None:
        listener = self.plants[plant].reader
        return float(listener.counter.period * listener.dt) if listener.counter else None

    def _count(self, state: State) -> ProbedPlant:
        subject = self.plants[state.plant]
        self.first = self.first or subject
        samples, oscillators, channels = state.samples.shape
        self._states += 1
        self.values += samples * oscillators * (channels + len(subject.inputs))
        return subject

    def curve(self, plant: str = "") -> dict[str, Any] | None:
        """Z so far, from the peak, with its 95% band. It is that of all plants together."""
        first, curve = self.first, self._estimates and self._estimates[0].curve
        if not (first and curve and (counter := first.reader.counter)) or counter.wanes:
            return None
        phases = np.linspace(0, math.tau, CURVE_PHASES, endpoint=False) + counter.peak
        z, band = (each(phases % math.tau).T / first.reader.dt for each in (curve.at, curve.band))
        return {"inputs": list(first.inputs), "z": z.tolist(), "band": band.tolist()}

    def check(self, change: Change) -> None:
        if change.gain is not None or change.of_the_goal or change.relearn:
            raise Refusal(
                Code.FORBIDDEN, "A probe has no gain or goal. It can only be paused and resumed."
            )

    def adjust(self, change: Change) -> None:
        """Under `--learn` a gain of 0 means no stimulus, from the probe too."""
        super().adjust(change)
        if change.gain is not None:
            self._signed_gain = float(change.gain != 0)

    def describe(self) -> dict[str, Any]:
        return {"paused": self.paused, "cycles": self.cycles, "response_error": self.error}

    def warnings(self) -> list[str]:
        late = self._overtaken / max(self._states, 1)
        unsure = self.error is not None and self.verdict < Verdict.SHAPE_FIXED
        unheard, held_back = not self._stimulated, self._stimulated and not self._gave
        cases = {
            "No steady rhythm was heard, but for any hum, so no stimulus was given. Check the "
            "electrodes, record for longer, or give both --amplitude and --hold.": unheard,
            "The stimulus was zero throughout. Check for a pause or a fault, and that the limits "
            "allow a whole command. A plant with long blocks should ask for plans.": held_back,
            f"{late:.0%} of the states were overtaken before they were answered, so commands "
            "probably act later than recorded. Send `applied`, ask for plans, slow the plant, or "
            "state the lag with --delay.": late > LATE_SHARE,
            f"Z is still uncertain by {self.error or 0:.0%}. To mend that, probe for longer with "
            "--cycles, or more strongly with --amplitude or a higher --limit.": unsure,
            f"The probe stopped at its limit of {MAX_VALUES:,} values.": self.values >= MAX_VALUES,
        }
        return [warning for warning, holds in cases.items() if holds]
