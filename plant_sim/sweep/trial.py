"""One run of two oscillators under the daemon's own control step, judged by their true phases."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array
from controller.control.controller import Controller
from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.model.manifest import Manifest
from controller.model.runtime import Model, load_model
from controller.wire.messages import Hello, State
from plant_sim.catalogue import load_system, read_source
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Rig, RigSettings, default_dt
from plant_sim.system import System

TIME_CONSTANTS = 20  # of the gap, 1/(2ε), in a run: places the tongue's edge to about 5%
FEWEST_PERIODS, MOST_PERIODS = 20, 500
LOCKED_BEAT = 0.05  # of 2ε; just outside the tongue, the gap never creeps more slowly
START_GAPS = (0.5, 1.5)  # rad: clear of the unstable gap, wherever in the tongue that lies
LOOKS_A_PERIOD = 8  # at the true phases


@dataclass(frozen=True)
class Setup:
    """What the runs of a sweep share. It holds everything itself, so workers need no files."""

    manifest: Manifest
    graphs: dict[str, bytes]
    system: str
    source: str | None
    parameters: tuple[tuple[str, float], ...] = ()
    dt: float | None = None
    actuate: tuple[str, ...] = ()
    limit: float | None = None
    compensate: bool = True  # whether the controller is told the delay

    @property
    def cycle(self) -> Cycle:
        return _cycle(self.system, self.source, self.parameters)


class Condition(NamedTuple):
    gain: float
    detuning: float  # ω₂ − ω₁
    delay: float
    noise: float  # of measurement, in standard deviations of the cycle
    seed: int


class Outcome(NamedTuple):
    """Over the second half of a run. Gaps are θ₂ − θ₁. None where an oscillator diverged."""

    locked: bool
    gap: float | None  # the circular mean
    gap_sd: float | None
    beat: float | None  # the gap's mean speed
    stimulus_rms: float
    faults: float  # the share of ticks with a status other than ok


@lru_cache(maxsize=4)
def _cycle(name: str, source: str | None, parameters: tuple[tuple[str, float], ...]) -> Cycle:
    return find_cycle(load_system(name, source).with_parameters(dict(parameters)))


def load_setup(model: str, system: str, **options: Any) -> Setup:
    """With no `system`, `model` must be a shipped name."""
    loaded = load_model(model)
    if not system and model not in PAPER_SYSTEMS:
        raise PhasesyncError(f"A sweep needs the equations that {model} learned. Give --system.")
    system = system or model
    return Setup(loaded.manifest, loaded.graphs, system, read_source(system), **options)


def _detuned(cycle: Cycle, detuning: float) -> System:
    """A pair whose clocks run slow and fast, which changes ω and nothing else of the cycle."""
    system = cycle.system

    def field(x: Array, __pace: float | Array, **parameters: Any) -> Array:
        return __pace * np.asarray(system.field(x, **parameters))

    paces = 1 + np.array([-0.5, 0.5]) * detuning / cycle.omega
    return replace(system, field=field, parameters={**system.parameters, "__pace": paces})


def assemble(setup: Setup, condition: Condition) -> tuple[Rig, Controller]:
    """The two halves of the loop, joined. Refuses a setup that cannot run."""
    cycle, window = setup.cycle, setup.manifest.window
    random = np.random.default_rng(condition.seed)
    phases = random.uniform(0, math.tau) + np.array([0, random.uniform(*START_GAPS)])
    dt = setup.dt or (window.dt if window else default_dt(cycle.period))
    rig_settings = RigSettings(dt, noise=condition.noise, delay=condition.delay)
    rig = Rig(_detuned(cycle, condition.detuning), cycle, phases, rig_settings, random)
    settings = Settings(
        model="the model",
        gain=condition.gain,
        delay=condition.delay if setup.compensate else 0,
        actuate=setup.actuate,
        limit=setup.limit,
        lockstep=1,
    )
    controller = Controller(settings, lambda name: Model(setup.manifest, setup.graphs, name))
    rig.connect(controller.join(Hello(setup.system, 2, rig.channels, dt)).inputs)
    return rig, controller


def _judge_gap(cycle: Cycle, states: Array, step: float, gain: float) -> tuple[Any, ...]:
    """An outcome's first four entries, from `states` [looks, 2, channels], `step` apart."""
    if not np.isfinite(states).all():
        return False, None, None, None
    phases = np.unwrap([cycle.nearby_phase(path)[0] for path in states.swapaxes(0, 1)])
    gaps = phases[1] - phases[0]
    beat = float(np.polyfit(step * np.arange(len(gaps)), gaps, 1)[0])
    # Two oscillators that the stimulus has stopped keep their gap too.
    turning = (phases[:, -1] - phases[:, 0]).min() > 0.25 * cycle.omega * step * len(gaps)
    mean = float(np.angle(np.exp(1j * gaps).mean()))
    scatter = float(np.angle(np.exp(1j * (gaps - mean))).std())
    return bool(turning and abs(beat) < LOCKED_BEAT * 2 * gain), mean, scatter, beat


def run_trial(setup: Setup, condition: Condition) -> Outcome:
    rig, controller = assemble(setup, condition)
    cycle, dt, gain = setup.cycle, rig.settings.dt, condition.gain
    periods = TIME_CONSTANTS / (2 * gain * cycle.period) if gain else 0
    ticks = round(np.clip(periods, FEWEST_PERIODS, MOST_PERIODS) * cycle.period / dt)
    states, stimuli, faults = [], [], []
    for tick in range(ticks):
        x = rig.measure().astype(np.float32)
        (command,) = controller.step([State(setup.system, tick, rig.t, x)])
        applied = rig.step(command.u.astype(float))
        if tick >= ticks // 2:
            states.append(rig.states.copy())
            stimuli.append(applied)
            faults.append(command.status != "ok")
    stride = max(round(cycle.period / dt / LOOKS_A_PERIOD), 1)
    locked, gap, gap_sd, beat = _judge_gap(cycle, np.array(states[::stride]), stride * dt, gain)
    rms = math.sqrt(np.square(stimuli).sum(axis=2).mean())
    return Outcome(locked, gap, gap_sd, beat, rms, float(np.mean(faults)))
