"""Recordings of known systems, as users might make them, and the truth in the recorded channels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, orth

from controller.arrays import Array, rms
from phasesync.bench.reset_cases import OFF_CYCLE_STATES, RESET_CASES, ResetCase
from phasesync.evaluation.comparison import SEED
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.generate import Protocol, generate
from plant_sim.hard_systems import HARD_SYSTEMS
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.system import System
from trainer.recording import Recording

SYSTEMS = {**PAPER_SYSTEMS, **BENCHMARK_SYSTEMS, **HARD_SYSTEMS}
USUAL = Protocol(trajectories=500, periods=612 / 203.7, samples_per_period=203.7)
COSINES = 8  # that make up a scatter of a medium


def _by_factors(cycle: Cycle, phases: Array, spread: float, random: np.random.Generator) -> Array:
    """Scatter concentrations, each by a factor whose logarithm has this spread."""
    states = cycle.states(phases)
    return states * np.exp(spread * random.normal(size=states.shape))


def _cosines(cells: int) -> Array:
    """[2·cells, 2·COSINES]: smooth patterns of a medium's two fields, with a mean variance of 1."""
    waves = np.cos(np.pi * np.outer((np.arange(cells) + 0.5) / cells, range(COSINES)))
    return np.asarray(block_diag(waves, waves) / math.sqrt((COSINES + 1) / 2))


def smoothly(cycle: Cycle, phases: Array, spread: float, random: np.random.Generator) -> Array:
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

    system: System
    protocol: Protocol = USUAL
    mixing: Array | None = None  # [channels, the system's variables]
    even: bool = False  # whether the variables are divided by their σ before they are mixed

    @property
    def _cycle(self) -> Cycle:
        return find_cycle(self.system)

    @cached_property
    def _sensors(self) -> Array:
        if self.mixing is not None:
            return self.mixing / (self._cycle.scale if self.even else 1)
        observed = self.system.columns(self.protocol.observe or self.system.channels)
        return np.eye(len(self.system.channels))[observed]

    def recording(self) -> Recording:
        data = generate(self.system, self.protocol)
        if self.mixing is None:
            return Recording(list(data.x.astype(np.float32)), data.dt, data.channels)
        names = [f"y{k + 1}" for k in range(len(self.mixing))]
        return Recording(list((data.x @ self._sensors.T).astype(np.float32)), data.dt, names)

    def states(self, phases: Array) -> Array:
        return self._cycle.states(phases) @ self._sensors.T

    @cached_property
    def scale(self) -> Array:
        """Each channel's standard deviation on the cycle."""
        return np.asarray(self.states(np.linspace(0, math.tau, 4096, endpoint=False)).std(axis=0))

    def sensitivity(self, phases: Array) -> Array:
        """Z. With more sensors than variables, only its part along `projection` has a meaning."""
        inverse = np.linalg.pinv(self._sensors / self.scale[:, None] * self._cycle.scale)
        return np.asarray(
            self._cycle.sensitivity(phases) * self._cycle.scale @ inverse / self.scale
        )

    @cached_property
    def projection(self) -> Array:
        """[channels, k]: orthonormal columns that span the starts' offsets, in units of σ."""
        moved = self._sensors / self.scale[:, None] * self._cycle.scale
        if self.protocol.scatter is smoothly:
            moved = moved @ _cosines(len(self._cycle.scale) // 2)
        return np.eye(len(moved)) if moved.shape[1] >= len(moved) else np.asarray(orth(moved))

    def scored(self, phases: Array) -> Array:
        return np.ones(len(phases), dtype=bool)

    def off_cycle(self) -> tuple[Array, Array]:
        """Fresh starts that return to the cycle, and their asymptotic phases."""
        random = np.random.default_rng(SEED)
        phases = random.uniform(0, math.tau, OFF_CYCLE_STATES)
        starts = self.protocol.scatter(self._cycle, phases, self.protocol.spread, random)
        phases = self._cycle.phase(starts)
        return starts[np.isfinite(phases)] @ self._sensors.T, phases[np.isfinite(phases)]


Truth = Case | ResetCase


def compare(truth: Truth, phases: Array, sensitivity: Array, band: Array) -> tuple[float, float]:
    """The PSF error of a Z at the system's `phases`, and the share of the truth in its band."""
    phases, sensitivity, band = (each[truth.scored(phases)] for each in (phases, sensitivity, band))
    along = truth.projection @ truth.projection.T
    true = truth.sensitivity(phases) * truth.scale @ along
    misses = sensitivity * truth.scale @ along - true
    return rms(misses) / rms(true), float(np.mean(np.abs(misses) <= band * truth.scale))


def case(name: str, parameters: dict[str, float] | None = None, **changes: Any) -> Case:
    """A system's usual recording, but for these changes to the protocol."""
    system = SYSTEMS[name].with_parameters(parameters) if parameters else SYSTEMS[name]
    return Case(system, replace(USUAL, **changes))


def _skewed(name: str, sensors: int) -> Case:
    return Case(SYSTEMS[name], USUAL, _skew(sensors, len(SYSTEMS[name].channels)), even=True)


def concentrations(name: str, noise: float = 0.0, **parameters: float) -> Case:
    return case(name, parameters, scatter=_by_factors, spread=0.3, noise=noise)


HARD_CASES: dict[str, Truth] = {
    "mixed-ring": Case(SYSTEMS["fhn-ring"], mixing=_rotation(20)),
    "oregonator": concentrations("oregonator"),
    "mammalian-clock": case("mammalian-clock"),
    "spot": case("spot", scatter=smoothly, spread=0.25),
    "izhikevich": RESET_CASES["izhikevich"],
    "hh-from-10": case("hodgkin-huxley", trajectories=10),
    "hh-from-30": case("hodgkin-huxley", trajectories=30),
}
# Others of the same kinds, which show whether a kind is solved or only its example.
SIBLINGS: dict[str, Truth] = {
    "skewed-repressilator": _skewed("repressilator", 6),
    "skewed-neuron-ring": _skewed("neuron-ring", 12),
    "hh-by-12-sensors": _skewed("hodgkin-huxley", 12),
    "fly-clock-by-30-sensors": _skewed("fly-clock", 30),
    "stiff-oregonator": concentrations("oregonator", epsilon=0.04, delta=0.002),
    "stiffest-oregonator": concentrations("oregonator", epsilon=0.04, delta=0.0004, q=0.0008),
    "predator-prey": concentrations("predator-prey"),
    "steep-repressilator": concentrations("repressilator", alpha=1000, leak=0.1),
    "fly-clock": case("fly-clock"),
    "brusselator-strip": case("brusselator-strip", scatter=smoothly, spread=0.25),
    **{name: RESET_CASES[name] for name in ("adaptive-exponential", "adaptive-leaky")},
    "morris-lecar-from-30": case("morris-lecar", trajectories=30),
    "wang-buzsaki-from-30": case("wang-buzsaki", trajectories=30),
}
