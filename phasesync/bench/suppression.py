"""Populations that are probed, learned in a band, and then suppressed or boosted."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controller.arrays import Array, rms
from controller.control.controller import ControlLoop
from controller.control.loop import Responder
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.wire.messages import Hello, State
from phasesync.bench.table import Table
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import Rates
from plant_sim.population import POPULATIONS, Population, population_of
from plant_sim.rig import Rig, RigSettings
from plant_sim.system import system_from
from trainer.recording import Recording
from trainer.train import Training, train

BLOCK = 4
PROBED_CYCLES, HOLD = 300, 4  # ticks
PROBE_SHARE = 0.2  # of the limit
BEFORE, DRIVEN, SCORED = 30, 100, 30  # cycles
SHARES = (0.25, 0.5, 1.5, 2, 3, 4)  # of the default gain


def stuart_landau_in_microvolts(x: Array, hertz: float = 20.0) -> Rates:
    """Timed in seconds, with shear."""
    x1, x2 = x
    growth = 30 * (1 - (x1 * x1 + x2 * x2) / 100**2)
    turning = math.tau * hertz + 0.3 * growth
    return growth * x1 - turning * x2, growth * x2 + turning * x1


def wilson_cowan(x: Array, drive: float = 1.25) -> Rates:
    """Timed in ms, with the parameters of their limit cycle (Biophys. J. 12, 1)."""
    excited, inhibiting = x
    first = 1 / (1 + np.exp(-1.3 * (16 * excited - 12 * inhibiting + drive - 4)))
    second = 1 / (1 + np.exp(-2 * (15 * excited - 3 * inhibiting - 3.7)))
    return ((1 - excited) * first - excited) / 8, ((1 - inhibiting) * second - inhibiting) / 8


_LANDAU = system_from(stuart_landau_in_microvolts, ["X", "Y"], [100, 0])
_COWAN = system_from(wilson_cowan, ["X", "Y"], [0.2, 0.1])


@dataclass(frozen=True)
class Case:
    parameters: dict[str, float] = field(default_factory=dict)
    system: Population = POPULATIONS["population"]
    dt: float = 0.5
    noise: float = 0.02
    band: tuple[float, float] = (0.02, 0.045)
    limit: float = 0.05
    target: str = "suppress"


CASES = {
    "ψ = 0": Case(),
    "ψ = 0.8": Case({"psi": 0.8}),
    "ψ = 2.5": Case({"psi": 2.5}),
    "ψ = 0.8, coupling 0.045": Case({"psi": 0.8, "coupling": 0.045}),
    "Stuart–Landau, s and µV": Case(
        {"psi": 1}, population_of("", _LANDAU, "hertz", 1, 35), 0.001, 1.5, (13, 27), 2400
    ),
    "Wilson–Cowan, ms": Case(
        {}, population_of("", _COWAN, "drive", 0.015, -0.005), 1, 0.001, (0.017, 0.036), 0.0017
    ),
    "boost, coupling 0.01": Case({"coupling": 0.01}, target="boost"),
}


class Subject:
    """One population, which sends its noisy mean field in blocks and follows the plans it gets."""

    def __init__(self, case: Case, responder: Responder, seed: int, delay: float = 0.0):
        settings = RigSettings(case.dt, noise={"X": case.noise}, delay=delay)
        system, cycle = case.system.with_parameters(case.parameters), find_cycle(case.system.unit)
        self.rig = Rig(system, cycle, np.zeros(1), settings, np.random.default_rng(seed))
        self.rig.connect(responder.join(Hello("p", 1, ["X"], case.dt, BLOCK, BLOCK)).inputs)
        self._responder, self._plan = responder, np.zeros((BLOCK, 1, 1))

    def step(self) -> Array:
        """[BLOCK, 3]: the samples, the stimulus before each, and the true mean field."""
        rig = self.rig
        held, path = rig.run(self._plan)
        x = rig.measure(path).astype("f4")
        (command,) = self._responder.step([State("p", rig.ticks, rig.t, x[-1], block=x)])
        self._responder.settle()
        self._plan = np.array(command.plan, float)
        return np.hstack([x, held, path])[:, :, 0]


def probed(case: Case, seed: int = 0) -> Recording:
    stimulation = Stimulation(PROBE_SHARE * case.limit, HOLD * case.dt, PROBED_CYCLES, seed)
    probe, blocks = Probe(Settings(), stimulation), []
    subject = Subject(case, probe, seed)
    while not probe.finished:
        blocks.append(subject.step())
    rows = np.concatenate(blocks)
    return Recording([rows[:-1, :1]], case.dt, ["X"], stimuli=[rows[1:, 1:2]], inputs=["X"])


def driven(
    case: Case, model: Model, gain: float | None = None, seed: int = 1, delay: float = 0.0
) -> tuple[float, float]:
    """In rms: the true rhythm at the end over that before, and the stimulus over the limit."""
    settings = Settings(model.name, gain, target=case.target, limit=case.limit, delay=delay)
    controller = ControlLoop(settings, lambda _: model)
    subject, blocks = Subject(case, controller, seed, delay), model.period / (BLOCK * case.dt)
    parts = []
    for cycles, paused in (BEFORE, True), (DRIVEN - SCORED, False), (SCORED, False):
        controller.paused = paused
        parts.append(np.concatenate([subject.step() for _ in range(round(cycles * blocks))]))
    return float(parts[2][:, 2].std() / parts[0][:, 2].std()), rms(parts[2][:, 1]) / case.limit


def run(quick: bool) -> list[Table]:
    rows, ranges = list[list[Any]](), list[list[Any]]()
    for name, case in list(CASES.items())[: 1 if quick else None]:
        model = train(probed(case), Training(band=case.band))
        response, quality = model.manifest.amplitude_response, model.manifest.quality
        assert response
        rows.append([name, quality["amplitude_phase_error"][0], None, None, None, None])
        if response["fixed"][0]:
            gain, late = response["gain"], driven(case, model, delay=model.period / 2)[0]
            rows[-1][2:] = gain / model.omega, *driven(case, model), late
            if case.target == "suppress" and not quick:
                ranges.append([name, *(driven(case, model, share * gain)[0] for share in SHARES)])
    header = ["population", "phase error, rad", "gain / ω", "rhythm left", "stimulus / limit"]
    tables = [
        Table(
            "A population's rhythm under the default gain",
            [*header, "left, with a delay"],
            rows,
            f"{PROBED_CYCLES} cycles are probed at {PROBE_SHARE:g} of the limit. A new draw of the "
            f"population is then driven for {DRIVEN} cycles, and the last {SCORED} are scored. The "
            "delay is half a period.",
        ),
        Table(
            "The rhythm left at other gains", ["population", *(f"× {s:g}" for s in SHARES)], ranges
        ),
    ]
    return tables[: 1 if quick else None]
