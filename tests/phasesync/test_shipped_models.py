import pytest

from controller.model.runtime import load_model
from phasesync.evaluation.comparison import Comparison, find_truth
from phasesync.evaluation.measures import measure
from plant_sim.paper_systems import PAPER_SYSTEMS

# PSF, on-cycle, off-cycle, tangent: what every release must at least reach.
FLOORS = {
    "stuart-landau": (0.004, 0.002, 0.003, 0.015),
    "fitzhugh-nagumo": (0.015, 0.002, 0.003, 0.015),
    "hodgkin-huxley": (0.008, 0.002, 0.003, 0.015),
    "fhn-ring": (0.15, 0.004, 0.04, 0.08),
}


@pytest.mark.parametrize("name", FLOORS)
def test_a_shipped_model_agrees_with_its_equations(name):
    found = measure(Comparison(load_model(name), find_truth(PAPER_SYSTEMS[name])), unsure=True)
    measured = (found.psf, found.on_cycle, found.off_cycle, found.tangent)
    assert all(value < floor for value, floor in zip(measured, FLOORS[name], strict=True)), found
    assert found.omega < 1e-4
    assert found.decay < 0.1
