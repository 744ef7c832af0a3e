"""The standard experiments on neurons and populations, which the tests and benchmarks share."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from controller.arrays import rms
from controller.control.loop import Responder
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.generate import Protocol, SimulatedData, generate
from plant_sim.loop import ClosedLoop, controller_of
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.population import POPULATIONS, Population
from plant_sim.rig import Drift, Rig, RigSettings

# A neuron is seen through its voltage alone. Currents are in µA/cm².
DT, NOISE = 0.1, {"V": 1.0}  # ms and mV
TRIALS, CYCLES = 10, 50
GAIN, FIRST_GAP = 0.03, 2.5


@cache
def neuron(bias: float, name: str = "hodgkin-huxley") -> Cycle:
    return find_cycle((PAPER_SYSTEMS | BENCHMARK_SYSTEMS)[name].with_parameters({"I": bias}))


def stimulated(
    cycle: Cycle, current: float = 1.5, trials: int = TRIALS, channel_noise: float = 0.0
) -> SimulatedData:
    """Trials of a neuron under a random `current`, given in rms."""
    protocol = Protocol(
        trials,
        CYCLES,
        dt=DT,
        spread=0,
        noise=NOISE,
        dynamic_noise=channel_noise,
        observe=["V"],
        stimulus={"V": current},
    )
    return generate(cycle.system, protocol)


def neuron_pair(cycle: Cycle, drift: Drift | None = None) -> Rig:
    settings = RigSettings(DT, ["V"], NOISE, drift=drift)
    return Rig(cycle.system, cycle, np.array([0, FIRST_GAP]), settings, np.random.default_rng(1))


def neuron_dish(
    cycle: Cycle, responder: Responder, own_current: float = 0.0, count: int = 10, seed: int = 0
) -> ClosedLoop:
    """Neurons at random phases, which send a block each millisecond."""
    random = np.random.default_rng(seed)
    phases, settings = random.uniform(0, 6, count), RigSettings(DT, ["V"], NOISE)
    rig = Rig(cycle.system, cycle, phases, settings, random)
    return ClosedLoop(rig, responder, 10, own_current, run_in=True)


BLOCK = 4  # ticks in a population's message, and in a hold of its probe
PROBED_CYCLES, PROBE_SHARE = 300, 0.2  # the share is of the limit
BEFORE, DRIVEN, SCORED = 30, 100, 30  # cycles


@dataclass(frozen=True)
class Suppression:
    """A population that is seen through its noisy mean field, probed, and then driven."""

    parameters: dict[str, float] = field(default_factory=dict)
    system: Population = POPULATIONS["population"]
    dt: float = 0.5
    noise: float = 0.02
    band: tuple[float, float] = (0.02, 0.045)
    limit: float = 0.05
    target: str = "suppress"

    def _loop(self, responder: Responder, seed: int, delay: float = 0.0) -> ClosedLoop:
        settings = RigSettings(self.dt, noise={"X": self.noise}, delay=delay)
        system, cycle = self.system.with_parameters(self.parameters), find_cycle(self.system.unit)
        rig = Rig(system, cycle, np.zeros(1), settings, np.random.default_rng(seed))
        return ClosedLoop(rig, responder, BLOCK, run_in=True)

    def probed(self) -> SimulatedData:
        stimulation = Stimulation(PROBE_SHARE * self.limit, BLOCK * self.dt, PROBED_CYCLES, 0)
        return self._loop(Probe(Settings(), stimulation), 0).record_probe()

    def driven(
        self, model: Model, gain: float | None = None, delay: float = 0.0
    ) -> tuple[float, float]:
        """In rms: the true rhythm at the end over that before, and the stimulus over the limit."""
        controller = controller_of(
            model, gain=gain, target=self.target, limit=self.limit, delay=delay
        )
        loop, controller.paused = self._loop(controller, 1, delay), True
        before = loop.run(BEFORE * model.period)
        controller.paused = False
        loop.run((DRIVEN - SCORED) * model.period)
        after = loop.run(SCORED * model.period)
        return float(after.states.std() / before.states.std()), rms(after.u) / self.limit
