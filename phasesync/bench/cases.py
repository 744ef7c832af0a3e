"""Recordings of known systems, as users might make them, and the truth in the recorded channels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, orth

from controller.arrays import Array, rms
from controller.model.runtime import Model
from phasesync.evaluation.comparison import SEED
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.generate import Protocol, SimulatedData, generate
from plant_sim.hard_systems import HARD_SYSTEMS
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.reset_systems import (
    ResetCycle,
    ResetSystem,
    adaptive_exponential,
    adaptive_leaky,
    izhikevich,
)
from plant_sim.system import System
from trainer.recording import Recording
from trainer.train import Training, train

SYSTEMS = {**PAPER_SYSTEMS, **BENCHMARK_SYSTEMS, **HARD_SYSTEMS}
USUAL = Protocol(trajectories=500, periods=612 / 203.7, samples_per_period=203.7)
COSINES = 8  # that make up a scatter of a medium
OFF_CYCLE_STATES = 300


def recording_of(data: SimulatedData, trials: slice = slice(None)) -> Recording:
    stimuli = list(data.u[trials]) if data.inputs else []
    return Recording(
        list(data.x[trials]), data.dt, data.channels, stimuli=stimuli, inputs=data.inputs
    )


def trained(data: SimulatedData, **options: Any) -> Model:
    return train(recording_of(data), Training(**options))


def _by_factors(cycle: Cycle, phases: Array, spread: float, random: np.random.Generator) -> Array:
    """Scatter concentrations, each by a factor whose logarithm has this spread."""
    states = cycle.states(phases)
    return states * np.exp(spread * random.normal(size=states.shape))


def _cosines(cells: int) -> Array:
    """[2·cells, 2·COSINES]: smooth patterns of a medium's two fields, with a mean variance of 1."""
    waves = np.cos(np.pi * np.outer((np.arange(cells) + 0.5) / cells, range(COSINES)))
    return np.asarray(block_diag(waves, waves) / math.sqrt((COSINES + 1) / 2))


def _smoothly(cycle: Cycle, phases: Array, spread: float, random: np.random.Generator) -> Array:
    """Scatter a medium by long waves alone."""
    patterns = _cosines(len(cycle.scale) // 2)
    offsets = random.normal(size=(len(phases), patterns.shape[1])) @ patterns.T
    return cycle.states(phases) + spread * cycle.scale * offsets


def _rotation(size: int) -> Array:
    rotation, triangle = np.linalg.qr(np.random.default_rng(5).normal(size=(size, size)))
    return np.asarray(rotation * np.sign(np.diag(triangle)))


def _skew(sensors: int, variables: int) -> Array:
    """A mixing that stretches some directions five times as much as others, with unequal gains."""
    random = np.random.default_rng(6)
    left, _, right = np.linalg.svd(random.normal(size=(sensors, variables)), full_matrices=False)
    gains = 10 ** random.uniform(-1, 1, (sensors, 1))
    return np.asarray(gains * (left * np.geomspace(1, 0.2, variables)) @ right)


@dataclass(frozen=True)
class Case:
    """Phases are the system's, and all else is in the recorded channels."""

    system: System | ResetSystem
    protocol: Protocol = USUAL
    mixing: Array | None = None  # [channels, the system's variables]
    even: bool = False  # whether the variables are divided by their σ before they are mixed

    @cached_property
    def cycle(self) -> Any:
        system = self.system
        return find_cycle(system) if isinstance(system, System) else ResetCycle(system)

    @cached_property
    def _sensors(self) -> Array:
        if self.mixing is not None:
            return self.mixing / (self.cycle.scale if self.even else 1)
        names = self.system.channels
        return np.eye(len(names))[[*map(names.index, self.protocol.observe or names)]]

    def data(self) -> SimulatedData:
        """In single precision, as a file would hold it."""
        if isinstance(self.system, System):
            data = generate(self.system, self.protocol)
        else:
            data = self.cycle.generate(self.protocol)
        if self.mixing is not None:
            names = [f"y{k + 1}" for k in range(len(self.mixing))]
            data = replace(data, x=data.x @ self._sensors.T, channels=names)
        return replace(data, x=data.x.astype(np.float32))

    def states(self, phases: Array) -> Array:
        return self.cycle.states(phases) @ self._sensors.T

    @cached_property
    def scale(self) -> Array:
        """Each channel's standard deviation on the cycle."""
        return self.states(np.linspace(0, math.tau, 4096, endpoint=False)).std(axis=0)

    @cached_property
    def _gains(self) -> Array:
        """The sensors, with both channels and variables in units of σ."""
        return self._sensors / self.scale[:, None] * self.cycle.scale

    def sensitivity(self, phases: Array) -> Array:
        """Z. Only its part along `projection` has a meaning."""
        scaled = self.cycle.sensitivity(phases) * self.cycle.scale
        return scaled @ np.linalg.pinv(self._gains) / self.scale

    @cached_property
    def projection(self) -> Array:
        """[channels, k]: orthonormal columns that span the starts' offsets, in units of σ."""
        moved = self._gains
        if self.protocol.scatter is _smoothly:
            moved = moved @ _cosines(moved.shape[1] // 2)
        elif isinstance(self.system, System):
            moved = moved @ self.system.free_directions(self.cycle.scale)
        return orth(moved, rcond=1e-9)

    def compare(self, phases: Array, sensitivity: Array, band: Array) -> tuple[float, float]:
        """The PSF error of a Z at the system's `phases`, and the share of the truth in its band."""
        kept = self.cycle.scored(phases) if isinstance(self.cycle, ResetCycle) else slice(None)
        along = self.projection @ self.projection.T
        true = self.sensitivity(phases[kept]) * self.scale @ along
        misses = sensitivity[kept] * self.scale @ along - true
        return rms(misses) / rms(true), float(np.mean(np.abs(misses) <= band[kept] * self.scale))

    def off_cycle(self) -> tuple[Array, Array]:
        """Fresh starts that return to the cycle, and their asymptotic phases."""
        random = np.random.default_rng(SEED)
        phases = random.uniform(0, math.tau, OFF_CYCLE_STATES)
        starts = self.protocol.scatter(self.cycle, phases, self.protocol.spread, random)
        phases = self.cycle.phase(starts)
        return starts[np.isfinite(phases)] @ self._sensors.T, phases[np.isfinite(phases)]


def _case(name: str, parameters: dict[str, float] | None = None, **changes: Any) -> Case:
    """A system's usual recording, but for these changes to the protocol."""
    system = SYSTEMS[name].with_parameters(parameters) if parameters else SYSTEMS[name]
    return Case(system, replace(USUAL, **changes))


def _skewed(name: str, sensors: int) -> Case:
    return Case(SYSTEMS[name], USUAL, _skew(sensors, len(SYSTEMS[name].channels)), even=True)


def _concentrations(name: str, noise: float = 0.0, **parameters: float) -> Case:
    return _case(name, parameters, scatter=_by_factors, spread=0.3, noise=noise)


def _inverted(name: str, **parameters: float) -> Case:
    """Concentrations of which no logarithm can be taken, so the field must span their decades."""
    return replace(_concentrations(name, **parameters), mixing=-np.eye(len(SYSTEMS[name].channels)))


def _reset(system: ResetSystem, **changes: Any) -> Case:
    return Case(system, replace(USUAL, scatter=ResetCycle.perturbed, **changes))


HARD_CASES = {
    "hodgkin-huxley": _case("hodgkin-huxley"),  # the yardstick of the others' times
    "mixed-ring": Case(SYSTEMS["fhn-ring"], mixing=_rotation(20)),
    "oregonator": _concentrations("oregonator"),
    "mammalian-clock": _case("mammalian-clock"),
    "spot": _case("spot", scatter=_smoothly, spread=0.25),
    "izhikevich": _reset(izhikevich()),
    "hh-from-10": _case("hodgkin-huxley", trajectories=10),
    "hh-from-30": _case("hodgkin-huxley", trajectories=30),
}
# Others of the same kinds, which show whether a kind is solved or only its example.
SIBLINGS = {
    "skewed-repressilator": _skewed("repressilator", 6),
    "skewed-neuron-ring": _skewed("neuron-ring", 12),
    "hh-by-12-sensors": _skewed("hodgkin-huxley", 12),
    "fly-clock-by-30-sensors": _skewed("fly-clock", 30),
    "stiff-oregonator": _concentrations("oregonator", epsilon=0.04, delta=0.002),
    "stiffest-oregonator": _concentrations("oregonator", epsilon=0.04, delta=0.0004, q=0.0008),
    "predator-prey": _concentrations("predator-prey"),
    "steep-repressilator": _concentrations("repressilator", alpha=1000, leak=0.1),
    "fly-clock": _case("fly-clock"),
    "brusselator-strip": _case("brusselator-strip", scatter=_smoothly, spread=0.25),
    "adaptive-exponential": _reset(adaptive_exponential()),
    "adaptive-leaky": _reset(adaptive_leaky()),
    "morris-lecar-from-30": _case("morris-lecar", trajectories=30),
    "wang-buzsaki-from-30": _case("wang-buzsaki", trajectories=30),
}
# Further cases, for the claimed error of Z alone.
TRYING_CASES = {
    **{name: _case(name) for name in ("brusselator", "bistable", "repressilator", "van-der-pol")},
    "inverted predator-prey": _inverted("predator-prey"),
    "inverted deep predator-prey": _inverted("predator-prey", capacity=10),
    "inverted mild oregonator": _inverted("oregonator", q=0.01),
    "fast spiking at 40 samples a period": _reset(izhikevich(a=0.1, d=2), samples_per_period=40),
    # Noisy.
    "noisy izhikevich": _reset(izhikevich(), noise=0.01),
    "noisy fitzhugh-nagumo": _case("fitzhugh-nagumo", noise=0.05),
    "noisy hodgkin-huxley": _case("hodgkin-huxley", noise=0.05),
    "very noisy brusselator": _case("brusselator", noise=0.12),
    "noisy predator-prey": _concentrations("predator-prey", noise=0.01),
    "morris-lecar with noisy dynamics": _case("morris-lecar", dynamic_noise=0.05),
    # Coarse, or with few disturbances.
    "hh at 20 samples a period": _case("hodgkin-huxley", samples_per_period=20.3),
    "brusselator at 15 samples a period": _case("brusselator", samples_per_period=15.3),
    "goodwin at 10 samples a period": _case("goodwin", samples_per_period=10.3),
    "fitzhugh-nagumo-from-10": _case("fitzhugh-nagumo", trajectories=10),
    "one kicked rossler trial": _case("rossler", trajectories=1, periods=200, kick_every=3),
    # Hidden variables, and other data that cannot give Z.
    "hh without m": _case("hodgkin-huxley", observe=["V", "h", "n"]),
    "hh without m and h": _case("hodgkin-huxley", observe=["V", "n"]),
    "goodwin without y": _case("goodwin", observe=["x", "z"]),
    "noisy wang-buzsaki without h": _case("wang-buzsaki", observe=["V", "n"], noise=0.02),
    "undisturbed hh": _case("hodgkin-huxley", trajectories=30, spread=0),
    "brusselator disturbed below its noise": _case("brusselator", spread=0.02, noise=0.05),
}
