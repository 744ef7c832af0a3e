"""Populations that are probed, learned in a band, and then suppressed or boosted."""

import math

import numpy as np

from controller.arrays import Array
from phasesync.bench.cases import trained
from phasesync.bench.harness import ResultTable, Row, results, some, start
from plant_sim.experiments import Suppression
from plant_sim.paper_systems import Rates
from plant_sim.population import population_of
from plant_sim.system import system_from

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


CASES = {
    "ψ = 0": Suppression(),
    "ψ = 0.8": Suppression({"psi": 0.8}),
    "ψ = 2.5": Suppression({"psi": 2.5}),
    "ψ = 0.8, coupling 0.045": Suppression({"psi": 0.8, "coupling": 0.045}),
    "Stuart–Landau, s and µV": Suppression(
        {"psi": 1}, population_of("", _LANDAU, "hertz", 1, 35), 0.001, 1.5, (13, 27), 2400
    ),
    "Wilson–Cowan, ms": Suppression(
        {}, population_of("", _COWAN, "drive", 0.015, -0.005), 1, 0.001, (0.017, 0.036), 0.0017
    ),
    "boost, coupling 0.01": Suppression({"coupling": 0.01}, target="boost"),
}


def _rows(name: str, quick: bool) -> tuple[Row, Row | None]:
    """Under the default gain, and under the others."""
    case = CASES[name]
    model = trained(case.probed(), band=case.band)
    response = model.manifest.amplitude_response
    error = model.manifest.quality["amplitude_phase_error"][0]
    if not (response and response["fixed"][0]):
        return [name, error, None, None, None, None], None
    gain, late = response["gain"], case.driven(model, delay=model.period / 2)[0]
    row = [name, error, gain / model.omega, *case.driven(model), late]
    if quick or case.target != "suppress":
        return row, None
    return row, [name, *(case.driven(model, share * gain)[0] for share in SHARES)]


def run(quick: bool) -> list[ResultTable]:
    found = results(start(_rows, name, quick) for name in some(CASES, quick))
    rows, others = [row for row, _ in found], [row for _, row in found if row]
    header = [
        "phase error, rad",
        "gain / ω",
        "rhythm left",
        "stimulus / limit",
        "left, with a delay",
    ]
    gains = [f"× {share:g}" for share in SHARES]
    tables = [
        ResultTable("A population's rhythm under the default gain", ["population", *header], rows),
        ResultTable("The rhythm left at other gains", ["population", *gains], others),
    ]
    return some(tables, quick)
