"""Training data by the paper's protocol: perturbed starts all round the cycle, left to relax."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.integrator import TOLERANCE, Integrator
from plant_sim.noise import Level, noisy_integrator, per_channel
from plant_sim.system import System

MAX_VALUES = 250_000_000  # 2 GB
REDRAWS = 8  # of a trajectory that diverges
SAMPLES_A_CALL = 20  # at most, to the integrator; progress and Ctrl-C come between calls

# Moves states off a cycle: (cycle, their phases, spread, random) -> [states, channels].
Scatter = Callable[[Any, Array, float, np.random.Generator], Array]


@dataclass(frozen=True)
class Protocol:
    trajectories: int = 1000
    periods: float = 3.0
    samples_per_period: float = 200.0
    dt: float | None = None  # overrides samples_per_period
    spread: float = 0.5  # of the starts and the kicks, in standard deviations of the cycle
    noise: Level = 0.0  # of measurement
    dynamic_noise: Level = 0.0
    kick_every: float | None = None  # mean periods from one kick to the next
    observe: Sequence[str] = ()  # all channels, if empty
    stimulus: Mapping[str, float] = field(default_factory=dict)  # rms, by channel or parameter
    hold: int = 4  # samples for which each value of the stimulus is held
    seed: int = 0
    scatter: Scatter = Cycle.perturbed  # of the starts


@dataclass(frozen=True)
class SimulatedData:
    x: Array  # [trajectories, samples, channels], as measured
    dt: float
    channels: list[str]
    u: Array  # [trajectories, samples, inputs], held from each sample to the next
    inputs: list[str]
    states: Array  # [trajectories, samples, all the system's channels], without measurement noise


def _kicks(
    protocol: Protocol, shape: tuple[int, int], period: float, random: np.random.Generator
) -> Array:
    """Whether each sample follows a kick. `period` is in samples."""
    kicked = np.zeros(shape, dtype=bool)
    if protocol.kick_every:
        mean = max(protocol.kick_every * period, 2)
        # Waits differ enough to hit every phase, and leave time to relax.
        waits = mean * random.uniform(0.5, 1.5, (shape[0], math.ceil(2 * shape[1] / mean)))
        for row, samples in zip(kicked, waits.cumsum(axis=1).astype(int), strict=True):
            row[samples[samples < shape[1]]] = True
    return kicked


def _run(
    cycle: Cycle,
    protocol: Protocol,
    phases: Array,
    u: Array,
    dt: float,
    random: np.random.Generator,
    progress: Callable[[str, float], None],
) -> Array:
    system, (count, samples, _) = cycle.system, u.shape
    starts = protocol.scatter(cycle, phases, protocol.spread, random)
    flow = noisy_integrator(system, starts, cycle, protocol.dynamic_noise, random, TOLERANCE)
    kicked = _kicks(protocol, (count, samples), cycle.period / dt, random)
    states = np.empty((count, samples, len(system.channels)))
    states[:, 0] = starts
    pauses = kicked.any(axis=0) | (np.arange(samples) % SAMPLES_A_CALL == 0)
    pauses[-1] = True
    for first, last in pairwise(np.flatnonzero(pauses)):
        path = flow.run(dt, u[:, first:last].swapaxes(0, 1), list(protocol.stimulus))
        states[:, first + 1 : last + 1] = path.swapaxes(0, 1)
        if (hit := kicked[:, last]).any():
            kicked_to = cycle.displaced(flow.states[hit], protocol.spread, random)
            states[hit, last] = flow.states[hit] = kicked_to
        progress("Integrating", last / samples)
    return states


def _sample_count(system: System, protocol: Protocol, samples_per_period: float) -> int:
    samples = protocol.periods * samples_per_period
    if protocol.trajectories * samples * len(system.channels) > MAX_VALUES:
        raise PhasesyncError(
            f"That would be more than {MAX_VALUES:,} numbers. "
            "Ask for fewer trials, periods or samples, and make several files."
        )
    if round(samples) < 2:
        raise PhasesyncError("A trial would have under two samples. Ask for more periods.")
    return round(samples)


def generate(
    system: System,
    protocol: Protocol,
    progress: Callable[[str, float], None] = lambda stage, fraction: None,
    warn: Callable[[str], None] = lambda message: None,
) -> SimulatedData:
    """Trajectories that go to another attractor are kept. Those that diverge are drawn again."""
    observed = system.columns(protocol.observe or system.channels)
    system.columns(name for name in protocol.stimulus if name not in system.parameters)
    cycle = find_cycle(system)
    noise = per_channel(protocol.noise, cycle)[observed]
    dt = protocol.dt or cycle.period / protocol.samples_per_period
    count, samples = protocol.trajectories, _sample_count(system, protocol, cycle.period / dt)
    random = np.random.default_rng(protocol.seed)
    if caveat := Integrator(system, system.start[None], cycle.scale).caveat:
        warn(caveat)

    rms = list(protocol.stimulus.values())
    levels = rms * random.normal(size=(count, math.ceil(samples / protocol.hold), len(rms)))
    u = levels[:, np.arange(samples) // protocol.hold]
    phases = np.linspace(0, math.tau, count, endpoint=False)
    states = _run(cycle, protocol, phases, u, dt, random, progress)
    for redraws in range(REDRAWS + 1):
        if not (lost := np.isnan(states[:, -1, 0])).any():
            break
        if redraws == REDRAWS:
            raise PhasesyncError(
                f"Trials of {system.name} keep diverging. "
                "Lower the spread, the noise in the dynamics or the stimulus."
            )
        states[lost] = _run(cycle, protocol, phases[lost], u[lost], dt, random, progress)

    x = states[:, :, observed]
    if noise.any():
        x += noise * random.normal(size=x.shape)
    channels = [system.channels[column] for column in observed]
    return SimulatedData(x, dt, channels, u, list(protocol.stimulus), states)
