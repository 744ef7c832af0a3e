"""The population's mean field, against SciPy's solver on the published equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from controller.errors import PhasesyncError
from plant_sim.catalogue import find_system
from plant_sim.cycle import find_cycle
from plant_sim.population import POPULATIONS, UNITS
from plant_sim.rig import Rig, RigSettings

POPULATION = POPULATIONS["population"]


def rig_of(count, **parameters):
    system, cycle = POPULATION.with_parameters(parameters), find_cycle(POPULATION.unit)
    rig = Rig(system, cycle, np.zeros(count), RigSettings(0.5), np.random.default_rng(0))
    rig.connect(["X"])
    return rig


def test_it_follows_its_equations_under_a_stimulus():
    rig, u, psi = rig_of(1, psi=0.8), 0.05, 0.8
    start, currents = rig._flow._units[0].flatten(), 0.6 + 0.1 * rig._flow._own[0]

    def field(_, state):
        x, y = state.reshape(2, UNITS)
        fast = x - x**3 / 3 - y + currents + 0.03 * x.mean() + u * np.cos(psi)
        return np.append(fast, 0.1 * (x - 0.8 * y + 0.7) + u * np.sin(psi))

    true = solve_ivp(field, (0, 40), start, t_eval=np.arange(1, 81) / 2, rtol=1e-7, atol=1e-9)
    path = rig.run(np.full((80, 1, 1), u))[1]
    assert path[:, 0, 0] == pytest.approx(true.y[:UNITS].mean(axis=0), abs=0.01)


def test_only_coupled_units_make_a_rhythm():
    rig = rig_of(2, coupling=np.array([0.03, 0]))
    coupled, uncoupled = rig.run(np.zeros((1000, 2, 1)))[1].std(axis=0)[:, 0]
    assert uncoupled < 0.15 < 0.9 < coupled


def test_what_needs_a_cycle_or_too_many_populations_is_refused():
    with pytest.raises(PhasesyncError, match="only `simulate` runs it"):
        find_system("population")
    with pytest.raises(PhasesyncError, match="at most 100"):
        rig_of(101)
