"""Oscillators behind an imperfect amplifier and stimulator. It knows nothing of sockets."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Array
from controller.control.channels import is_made_up
from controller.errors import PhasesyncError
from controller.wire.messages import PULSE_INPUT
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.integrator import Integrator
from plant_sim.noise import Level, noisy_integrator, per_channel
from plant_sim.population import MeanFields, Population
from plant_sim.system import Parameters, System

TICKS_A_PERIOD = 100  # unless dt is given
TOLERANCE = 1e-6  # of one step; the phase then drifts by under 1e-5 rad a period


def default_dt(period: float) -> float:
    """About a hundredth of the period, rounded to one digit."""
    return float(f"{period / TICKS_A_PERIOD:.0e}")


def population(
    system: System,
    count: int,
    values: Mapping[str, Sequence[float]],
    deviations: Mapping[str, float],
    random: np.random.Generator,
) -> System:
    """Set parameters to one value or to `count`, then scatter some by a standard deviation."""
    given: Parameters = {
        name: np.array(each) if len(each) > 1 else each[0] for name, each in values.items()
    }
    system = system.with_parameters(given)
    return system.with_parameters(
        {
            name: system.parameters.get(name, 0) + deviation * random.normal(size=count)
            for name, deviation in deviations.items()
        }
    )


def typical_cycle(system: System, nominal: Cycle) -> Cycle:
    """The cycle at the mean parameters, or the nominal one if there is none there."""
    means = {
        name: value.mean() if isinstance(value, np.ndarray) else value
        for name, value in system.parameters.items()
    }
    if means != nominal.system.parameters and not isinstance(system, Population):
        with suppress(PhasesyncError):
            return find_cycle(system.with_parameters(means))
    return nominal


@dataclass(frozen=True)
class Drift:
    """Parameters move evenly to `targets` from the time `start` to `end`, and then stay."""

    targets: Mapping[str, Sequence[float]]  # one value, or one for each oscillator
    start: float
    end: float

    def changes(self, system: System, count: int) -> Array:
        """[oscillators, targets]: how far each moves in all."""
        system.with_parameters(dict.fromkeys(self.targets, 0))  # refuses an unknown name
        moves = [np.subtract(to, system.parameters[name]) for name, to in self.targets.items()]
        return np.column_stack([np.broadcast_to(move, count) for move in moves])


@dataclass(frozen=True)
class RigSettings:
    dt: float
    observe: Sequence[str] = ()  # all channels, if empty
    noise: Level = 0.0  # of measurement
    dynamic_noise: Level = 0.0
    delay: float = 0.0  # from a command's arrival to its effect
    saturation: float = math.inf  # the most that the stimulator gives on any input
    paces: float | Array = 1.0  # how fast each oscillator's equations run
    drift: Drift | None = None
    coupling: Mapping[str, float] = field(default_factory=dict)  # of channels, each to its mean


class Rig:
    """Starts its oscillators on `cycle` at `phases`. Their parameters may differ from its own.

    For a population, `cycle` is a unit's, and there are as many populations as `phases`.
    """

    def __init__(
        self,
        system: System,
        cycle: Cycle,
        phases: Array,
        settings: RigSettings,
        random: np.random.Generator,
    ) -> None:
        self.system = system
        self.settings = settings
        self.channels = list(settings.observe or system.channels)
        self.ticks = 0
        self._observed = system.columns(self.channels)
        self._noise = per_channel(settings.noise, cycle)[self._observed]
        self._noisy = self._noise.any()
        self.random = random
        if settings.drift:
            self._drift_changes = settings.drift.changes(system, len(phases))
        self._flow: Integrator | MeanFields
        noise = cycle, settings.dynamic_noise, random
        if isinstance(system, Population):
            if settings.coupling:
                raise PhasesyncError(
                    "A population's units are coupled by its parameter `coupling`. "
                    "Set that with --param, and leave out --couple."
                )
            self._flow = MeanFields(system, len(phases), *noise)
        else:
            starts, coupling = cycle.states(phases), per_channel(settings.coupling, cycle)
            self._flow = noisy_integrator(
                system, starts, *noise, TOLERANCE, settings.paces, coupling
            )
        self.caveat = self._flow.caveat
        self._lag, self._lag_fraction = divmod(settings.delay / settings.dt, 1)
        self._on_the_way: deque[Array] = deque()
        self.connect([])

    @property
    def t(self) -> float:
        return self.ticks * self.settings.dt

    @property
    def states(self) -> Array:
        """The truth, [oscillators, all the system's channels]."""
        return self._flow.states

    def connect(self, inputs: Sequence[str]) -> None:
        """Name the columns of the stimulus. Each adds to a channel's rate, or to a parameter.

        A single input that has no name of its own goes to the first channel that is observed.
        """
        known = [*self.system.channels, *self.system.parameters]
        unnamed = len(inputs) == 1 and inputs[0] not in known
        unnamed = unnamed and (inputs[0] == PULSE_INPUT or is_made_up(inputs[0], of_input=True))
        self._driven = self.channels[:1] if unnamed else list(inputs)
        for name in self._driven:
            if name not in known:
                raise PhasesyncError(
                    f"The daemon drives {name!r}, which is no channel or parameter of "
                    f"{self.system.name}. Serve a model whose inputs are among: {', '.join(known)}."
                )
        self.inputs = list(inputs)
        self._on_the_way.clear()

    def measure(self, states: Array | None = None) -> Array:
        """The observed channels of `states`, or of the present ones, with their noise."""
        x = self.states.copy() if states is None else states
        if self.channels != self.system.channels:
            x = x.take(self._observed, axis=-1)
        return x + self._noise * self.random.standard_normal(x.shape) if self._noisy else x

    def _delayed(self, command: Array) -> Array:
        """The mean over this tick of what was commanded `delay` ago."""
        queue = self._on_the_way
        queue.append(command)
        older = queue.popleft() if len(queue) > self._lag + 1 else np.zeros_like(command)
        newer = queue[0] if len(queue) > self._lag else np.zeros_like(command)
        return newer + self._lag_fraction * (older - newer)

    def run(self, commands: Array) -> tuple[Array, Array]:
        """Let a tick pass for each row of `commands`, [ticks, oscillators, inputs].

        Returns what was applied in each tick, and the true states after it.
        """
        most, applied = self.settings.saturation, commands
        if most < math.inf:
            applied = np.clip(applied, -most, most)
        if self.settings.delay:
            applied = np.array([self._delayed(command) for command in applied])
        drive, inputs = applied, self._driven
        if drift := self.settings.drift:
            middles = self.t + self.settings.dt * (np.arange(len(applied)) + 0.5)
            shares = np.interp(middles, [drift.start, drift.end], [0, 1])[:, None, None]
            drive = np.concatenate([applied, shares * self._drift_changes], axis=2)
            inputs = [*inputs, *drift.targets]
        path = self._flow.run(self.settings.dt, drive, inputs)
        self.ticks += len(path)
        return applied, path

    def step(self, command: Array) -> Array:
        """Let one tick pass under `command`, [oscillators, inputs]. Returns what was applied."""
        return np.asarray(self.run(command[None])[0][0])
