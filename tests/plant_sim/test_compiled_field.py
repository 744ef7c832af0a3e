import numba
import numpy as np
import pytest
from scipy.special import exprel

from plant_sim.compiled_field import compile_field, exp
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS

HH = PAPER_SYSTEMS["hodgkin-huxley"]


@pytest.mark.parametrize("system", PAPER_SYSTEMS.values(), ids=PAPER_SYSTEMS)
def test_the_shipped_systems_compile(system):
    assert compile_field(system, find_cycle(system).scale).caveat is None


def test_the_compiled_exponential_is_right_to_rounding():
    x = np.linspace(-700, 700, 20_001)
    ours = numba.njit(lambda x: exp(x))
    assert np.array([ours(value) for value in x]) == pytest.approx(np.exp(x), rel=2e-13, abs=0)


def test_the_neurons_rates_are_the_textbooks_even_where_those_are_zero_over_zero():
    offsets = np.array([0, 1e-9, -1e-4, 0.099, -0.101])
    V = np.concatenate([np.linspace(-150, 100, 501), offsets - 40, offsets - 55])
    opening = [1 / exprel(-(V + 40) / 10), 0.07 * np.exp(-(V + 65) / 20)]
    opening += [0.1 / exprel(-(V + 55) / 10)]
    closing = [4 * np.exp(-(V + 65) / 18), 1 / (1 + np.exp(-(V + 35) / 10))]
    closing += [0.125 * np.exp(-(V + 65) / 80)]
    states = np.column_stack([V, np.full((len(V), 3), 0.25)])
    found = np.empty_like(states)
    rates = compile_field(HH, find_cycle(HH).scale).rates
    rates(states.ravel(), HH.parameter_table(len(V)).ravel(), found.ravel())
    expected = 0.75 * np.transpose(opening) - 0.25 * np.transpose(closing)
    assert found[:, 1:] == pytest.approx(expected, rel=1e-11, abs=1e-13)
