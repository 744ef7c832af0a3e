"""Put the step's stages together for a plant that is read through a model."""

import math
from collections.abc import Callable

import numpy as np

from controller.arrays import Array
from controller.control.actuator.onsets import Onsets
from controller.control.actuator.steering import Steering
from controller.control.check.checks import ModelChecks
from controller.control.check.effect import EffectWatch
from controller.control.check.faults import STILL_FOLLOWED
from controller.control.guard.guard import Guard
from controller.control.law.amplitude import AmplitudeLaw
from controller.control.law.coupling import CouplingLaw
from controller.control.law.goal import GoalWatch
from controller.control.law.loop_time import PlantClock
from controller.control.law.network import CouplingNetwork
from controller.control.law.pulses import PulseLaw
from controller.control.law.tuning import LoopWatch, Tuner
from controller.control.law.ways import WayFinder
from controller.control.read.blanking import Blanking
from controller.control.read.reader import Reader
from controller.control.settings import AMPLITUDE_TARGETS
from controller.control.setups import PlantSetup
from controller.control.step import ControlStep
from controller.wire.messages import Goal, Welcome


class ModelStep(ControlStep):
    reader: Reader
    checks: ModelChecks

    def __init__(
        self,
        reader: Reader,
        guard: Guard,
        setup: PlantSetup,
        network: CouplingNetwork,
        tests_effect: bool,
        tuner: Tuner,
        others_goal: Callable[[], Goal],
    ):
        settings, actuation = self.setup = setup
        hello, model, checks = guard.hello, reader.model, ModelChecks(reader, guard, settings)
        self.coupling: CouplingLaw | None = None
        self.loop_watch: LoopWatch | None = None
        self.goal_watch: GoalWatch | None = None
        self._ways: WayFinder | None = None
        if pulses := settings.pulses:
            if pulses.blanking:
                Blanking(reader, guard)
            onsets = Onsets(pulses, model, guard)
            passages = PulseLaw(pulses, reader, onsets, guard, actuation.lag)
            super().__init__(reader, checks, passages.decide, onsets.drive, guard)
        else:
            law: CouplingLaw | AmplitudeLaw
            of_phases = settings.target not in AMPLITUDE_TARGETS
            steering = Steering(setup.projection, reader, guard, of_phases, settings.fastest)
            if not of_phases:
                law = AmplitudeLaw(reader, steering, guard)
            else:
                law = self.coupling = CouplingLaw(network, reader, steering, guard)
                checks.at_each_look.append(law.post_rates)
                if actuation.drives:
                    self._ways = ways = WayFinder(law, reader, steering, guard)
                    self.goal_watch = GoalWatch(
                        law, guard, model.period, ways.slowest_turn, others_goal
                    )
                    self.loop_watch = LoopWatch(law, self.goal_watch, reader, tuner)
                    checks.watches += [self.goal_watch.look, self.loop_watch.look]
            (checks.at_each_look if steering.smooth else checks.at_each_state).append(
                steering.tally
            )
            if tests_effect and actuation.drives:
                effects = EffectWatch(law, steering.sums, guard, model.period, actuation.lag)
                checks.watches.append(effects.look)
            deciding = self._ways if self._ways and self._ways.needed else law
            super().__init__(reader, checks, deciding.decide, steering.drive, guard)

        spelt = dict(zip(model.manifest.channels, reader.channels, strict=True))
        learned = model.manifest.inputs or pulses
        inputs = actuation.inputs if learned else [spelt[name] for name in actuation.inputs]
        told = guard.train.terms.told if guard.train else None
        terms = guard.horizon, guard.limits, told, guard.actuator
        self.welcome = Welcome(inputs, model.omega, *terms, guard.net_so_far())
        self.clock = PlantClock(hello.block * hello.dt, model.period)
        self.heard_at, self.heard_time = math.nan, 0.0  # by the daemon's clock, and the loop's

    @property
    def goal(self) -> str | None:
        return self.goal_watch.goal.value if self.goal_watch else None

    def restart_goal(self) -> None:
        if self._ways and self.goal_watch and self.loop_watch:
            self._ways.restart()
            self.goal_watch.restart()
            self.loop_watch.gaps.clear()

    def withdraw(self) -> None:
        if self.coupling:
            self.coupling.withdraw()

    @property
    def omega(self) -> float:
        """At which its phases are carried forward."""
        return self.reader.model.omega * float(self.reader.rates.used.mean())

    def frequencies(self) -> Array:
        """Each oscillator's own, in cycles a unit of time. NaN at a fault, and until known."""
        rates, faults = self.reader.rates, self.guard.faults
        known = (rates.turns > 0) & (faults | STILL_FOLLOWED == STILL_FOLLOWED)
        return np.where(known, rates.own / self.reader.model.period, math.nan)
