"""All that the controller keeps for one plant."""

import math

import numpy as np

from controller.arrays import Array
from controller.control.actuation import Actuation
from controller.control.clocks import PlantClock
from controller.control.health import Faults, Health
from controller.control.networks import Post, Pull
from controller.control.safety import Safety, validity
from controller.control.sensor import Sensor
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.wire.messages import Hello, State, Status, Welcome

INTEGRAL_REACH = 0.3  # of ω: the most detuning that integral action takes up, against wind-up


class Plant:
    """`settings` are this plant's own."""

    def __init__(self, hello: Hello, settings: Settings, model: Model, actuation: Actuation):
        self.name, self.oscillators, self.omega = hello.plant, hello.oscillators, model.omega
        self.sensor = Sensor(model, hello)
        self.health = Health(model, self.sensor)
        self.clock = PlantClock(hello.dt, model.period)
        self.actuation = actuation
        # A command acts from `delay` after its state, for one tick: aim at the middle of that.
        self.lead = model.omega * (settings.delay + hello.dt / 2) % math.tau
        shape = (hello.oscillators, len(actuation.inputs))
        self.safety = Safety(settings, shape, hello.dt, validity(settings, hello.dt, model.period))
        self.welcome = Welcome(self._inputs_as_spelt(hello, model), model.omega)
        self.targets: Array | None = None

        self._integral_time = settings.integral_time
        self._integral = np.zeros(hello.oscillators)
        self.t, self.elapsed = -math.inf, math.inf
        self.phases = np.zeros(hello.oscillators, np.float32)
        self.faults: Faults = {}
        self.post: Post | None = None

    def _inputs_as_spelt(self, hello: Hello, model: Model) -> list[str]:
        if model.manifest.inputs:
            return self.actuation.inputs
        columns = dict(zip(model.manifest.channels, self.sensor.columns, strict=True))
        return [hello.channels[columns[name]] for name in self.actuation.inputs]

    def read(self, state: State) -> None:
        self.t, self.elapsed = state.t, state.t - self.t
        self.sensor.read(state)

    def judge(self) -> Array | None:
        """Set `phases` and `faults` from what was read. Return who is healthy, or None for all."""
        self.phases, self.faults = self.sensor.phases(), self.health.faults()
        if self.elapsed < 0:
            self.faults = {Status.CLOCK_REVERSED: np.ones(self.oscillators, bool), **self.faults}
        if math.ulp(self.t) > self.clock.tolerance:  # so large that it cannot count the ticks
            self.faults = {Status.WRONG_RATE: np.ones(self.oscillators, bool), **self.faults}
        if not self.faults:
            return None
        for unreadable in {Status.NOT_FINITE, Status.FILLING} & self.faults.keys():
            self.phases[self.faults[unreadable]] = 0
        return ~np.logical_or.reduce(list(self.faults.values()))

    def speed_change(self, gain: float, pull: Pull, healthy: Array | None) -> Array:
        """s = ε·pull, and with integral action also ε·∫pull dt / integral_time."""
        pulls, heard = pull
        if not self._integral_time:
            return gain * pulls
        step = min(self.elapsed, self.safety.valid_for) / self._integral_time
        self._integral += np.where(self.safety.held_back, 0, gain * step * pulls)
        self._integral *= heard & (True if healthy is None else healthy) & (gain != 0)
        reach = INTEGRAL_REACH * self.omega
        return gain * pulls + np.clip(self._integral, -reach, reach, out=self._integral)

    def settle(self) -> None:
        self.health.look(self.t)

    def rest(self) -> None:
        """While nothing is commanded, nothing may build up."""
        self._integral[:] = 0
