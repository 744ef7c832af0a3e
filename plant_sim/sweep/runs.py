"""Pairs of oscillators under the daemon's own control step, judged by their true phases."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array, wrap
from controller.control.actuator.projection import ADVANCE, DELAY, Projection
from controller.control.controller import ControlLoop
from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.model.manifest import Manifest
from controller.model.runtime import Model, load_model
from controller.wire.messages import ActuatorTerms, Command, Hello, State, Status
from plant_sim.catalogue import load_system, read_source
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Rig, RigSettings, default_dt

PLANT = "pair"
# The settings that a sweep takes, besides `actuate` and `limit`.
KEYS = (*ActuatorTerms._fields, "fastest", "slew", "charge", "charge_window")
TIME_CONSTANTS = 20  # of the gap, 1/pull, in a run: places the tongue's edge to about 5%
MIN_PERIODS, MAX_PERIODS = 20, 500
LOCKED_BEAT = 0.05  # of the pull; just outside the tongue, the gap never creeps more slowly
START_GAPS = (0.5, 1.5)  # rad: clear of the unstable gap, wherever in the tongue that lies
SAMPLES_A_PERIOD = 8  # of the true phases


@dataclass(frozen=True)
class SweepSetup:
    """It holds everything itself, so workers need no files."""

    manifest: Manifest
    graphs: dict[str, bytes]
    system: str
    source: str | None
    parameters: tuple[tuple[str, float], ...] = ()
    dt: float | None = None
    actuate: tuple[str, ...] = ()
    limit: float | None = None
    compensate: bool = True  # whether the controller is told the delay
    keys: tuple[tuple[str, Any], ...] = ()  # those of KEYS that are not at their default

    @property
    def actuator(self) -> list[str]:
        """The inputs, and then the keys as a config file has them."""
        return [*self.actuate, *(f"{key} = {json.dumps(value)}" for key, value in self.keys)]

    @property
    def cycle(self) -> Cycle:
        return _cycle(self.system, self.source, self.parameters)

    @property
    def tick(self) -> float:
        window = self.manifest.window
        return self.dt or (window.dt if window else default_dt(self.cycle.period))

    def open_model(self) -> Model:
        return Model(self.manifest, self.graphs)


@lru_cache(maxsize=4)
def _cycle(name: str, source: str | None, parameters: tuple[tuple[str, float], ...]) -> Cycle:
    return find_cycle(load_system(name, source).with_parameters(dict(parameters)))


def load_setup(model: str, system: str, **options: Any) -> SweepSetup:
    """With no `system`, `model` must be a shipped name."""
    loaded = load_model(model)
    if not system and model not in PAPER_SYSTEMS:
        raise PhasesyncError(f"A sweep needs the equations that {model} learned. Give --system.")
    system = system or model
    return SweepSetup(loaded.manifest, loaded.graphs, system, read_source(system), **options)


class SweepCondition(NamedTuple):
    gain: float
    detuning: float  # ω₂ − ω₁
    delay: float
    noise: float  # of measurement, in standard deviations of the cycle
    seed: int


class SweepOutcome(NamedTuple):
    """Over the second half of a run. Gaps are θ₂ − θ₁. None where an oscillator diverged."""

    locked: bool
    gap: float | None  # the circular mean
    gap_sd: float | None
    beat: float | None  # the gap's mean speed
    stimulus_rms: float
    faults: float  # the share of ticks with a status other than ok


class Reach(NamedTuple):
    """What theory says of an actuator. A pull is the fastest that it can close a pair's gap."""

    most: float  # the pull at the limit
    at_limit: bool  # whether any gain uses it
    linear_gain: float  # up to this ε the gap follows Adler's equation, and locks if |Δω| < 2ε

    def pull(self, gain: float) -> float:
        return self.most if self.at_limit and gain else min(2 * gain, self.most)


def _reach(settings: Settings, projection: Projection, omega: float) -> Reach:
    limit, ways = math.inf if settings.limit is None else settings.limit, (ADVANCE, DELAY)
    peaks = [projection.peak(way) for way in ways]
    bent = settings.actuator.shared or settings.fastest or settings.slew or settings.charge
    # A wave must rise to its peak within a quarter of a period, and the budget bounds its mean.
    peak = min(limit, (settings.slew or math.inf) * math.tau / omega / 4)
    most = sum(projection.top_speed(way, peak, omega) for way in ways)
    if settings.charge and settings.charge_window:
        most = min(most, 2 * projection.strongest() * settings.charge / settings.charge_window)
    linear_gain = limit / max(peaks) if all(peaks) and not bent else 0.0
    return Reach(float(most), settings.fastest, linear_gain)


class SweepRun:
    """One run's controller and random numbers. Making one refuses a setup that cannot run."""

    def __init__(self, setup: SweepSetup, condition: SweepCondition, model: Model) -> None:
        settings = Settings(
            model=model.name,
            gain=condition.gain,
            delay=condition.delay if setup.compensate else 0,
            actuate=setup.actuate,
            limit=setup.limit,
            lockstep=1,
            **dict(setup.keys),
        )
        self._controller = ControlLoop(settings, lambda _: model, live=False, tests_effect=False)
        if condition.gain and not self._controller.drives:
            raise PhasesyncError(
                "This model has not learned what a stimulus does, so no run could lock. "
                "Train on a recording with a stimulus, as `phasesync probe` makes."
            )
        self.inputs = self._controller.join(
            Hello(PLANT, 2, setup.cycle.system.channels, setup.tick)
        ).inputs
        self.reach = _reach(settings, self._controller.setups.common.projection, model.omega)
        self._random = random = np.random.default_rng(condition.seed)
        self.start = random.uniform(0, math.tau) + np.array([0, random.uniform(*START_GAPS)])
        self._noise = condition.noise * setup.cycle.scale

    def command(self, rig: Rig, pair: Array) -> Command:
        x = pair + self._noise * self._random.normal(size=pair.shape)
        return self._controller.step([State(PLANT, rig.ticks, rig.t, x.astype(np.float32))])[0]


def _judge_gap(
    cycle: Cycle, states: Array, step: float, pull: float
) -> tuple[bool, float | None, float | None, float | None]:
    """An outcome's first four entries, from `states` [samples, 2, channels], `step` apart."""
    if not np.isfinite(states).all():
        return False, None, None, None
    phases = np.unwrap([cycle.nearby_phase(path)[0] for path in states.swapaxes(0, 1)])
    gaps = phases[1] - phases[0]
    beat = float(np.polyfit(step * np.arange(len(gaps)), gaps, 1)[0])
    # Two oscillators that the stimulus has stopped keep their gap too.
    turning = (phases[:, -1] - phases[:, 0]).min() > 0.25 * cycle.omega * step * len(gaps)
    mean = float(np.angle(np.exp(1j * gaps).mean()))
    scatter = float(wrap(gaps - mean).std())
    return bool(turning and abs(beat) < LOCKED_BEAT * pull), mean, scatter, beat


def run_batch(setup: SweepSetup, batch: Sequence[SweepCondition]) -> list[SweepOutcome]:
    """Runs of one gain and one delay, which share a rig: many cost little more than one."""
    cycle, dt, model = setup.cycle, setup.tick, setup.open_model()
    gain, delay = batch[0].gain, batch[0].delay
    runs = [SweepRun(setup, condition, model) for condition in batch]
    detunings = np.outer([condition.detuning for condition in batch], [-0.5, 0.5]).ravel()
    settings = RigSettings(dt, delay=delay, paces=1 + detunings / cycle.omega)
    starts = np.concatenate([run.start for run in runs])
    rig = Rig(cycle.system, cycle, starts, settings, np.random.default_rng(0))
    rig.connect(runs[0].inputs)

    pull = runs[0].reach.pull(gain)
    periods = TIME_CONSTANTS / (pull * cycle.period) if pull else 0
    half = math.ceil(np.clip(periods, MIN_PERIODS, MAX_PERIODS) * cycle.period / dt / 2)
    stride = max(round(cycle.period / dt / SAMPLES_A_PERIOD), 1)
    samples, energy, faults = [], np.zeros(len(batch)), np.zeros(len(batch))
    for tick in range(2 * half):
        states = rig.states.reshape(len(batch), 2, -1).copy()
        commands = [run.command(rig, pair) for run, pair in zip(runs, states, strict=True)]
        applied = rig.step(np.concatenate([command.u for command in commands], dtype=float))
        if tick >= half:
            energy += np.square(applied).reshape(len(batch), -1).sum(axis=1) / 2
            faults += [command.status != Status.OK for command in commands]
            if tick % stride == 0:
                samples.append(states)
    return [
        SweepOutcome(*_judge_gap(cycle, path, stride * dt, pull), math.sqrt(power), float(faulty))
        for path, power, faulty in zip(
            np.swapaxes(samples, 0, 1), energy / half, faults / half, strict=True
        )
    ]
