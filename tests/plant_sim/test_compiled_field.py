import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, exprel

from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.compiled_field import compile_field, given_table
from plant_sim.hard_systems import HARD_SYSTEMS
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.system import system_from
from plant_sim.vector_code import LANES

HH = PAPER_SYSTEMS["hodgkin-huxley"]
SYSTEMS = PAPER_SYSTEMS | BENCHMARK_SYSTEMS | HARD_SYSTEMS


def compiled_rates(system, states):
    field = compile_field(system, 0.1 * np.abs(system.start) + 1e-9)
    assert field.caveat is None
    padded = np.resize(states, (LANES * math.ceil(len(states) / LANES), states.shape[1]))
    found = np.empty(padded.T.shape)
    field.changes(padded.T.copy(), given_table(system, len(padded)), found)
    return found.T[: len(states)]


@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
def test_every_built_in_system_becomes_vector_code(system):
    states = system.start * np.random.default_rng(0).uniform(0.9, 1.1, (20, len(system.start)))
    assert compiled_rates(system, states) == pytest.approx(system.velocity(states), rel=1e-9)


SIZES = np.geomspace(1e-12, 700, 3001)
ANY = np.concatenate([-SIZES, SIZES, [0, np.nan], np.arange(-4, 4, 0.5)])
FUNCTIONS = [
    *(np.exp, np.exp2, np.expm1, exprel, expit, np.log, np.log2, np.log10, np.log1p, np.sqrt),
    *(np.sinh, np.cosh, np.tanh, np.floor, np.ceil, np.rint, np.sign, np.arctan, np.arcsin),
    *(lambda x: x**7, lambda x: x**-2, lambda x: x**2.5, lambda x: 1.5**x, lambda x: (-1.5) ** x),
    *(lambda x: np.heaviside(x, 0.5), lambda x: np.clip(x, -1, 2), lambda x: np.maximum(x, 1)),
    *(
        lambda x: x // 2,
        lambda x: np.arctan2(x, -1),
        lambda x: 1.0 * ((x > 1) & ~(x > 3) | (x < 0)),
    ),
]
WAVES = [np.sin, np.cos, lambda x: x % 2, lambda x: np.interp(x, [-1, 0, 2], [1, 3, 2])]


@pytest.mark.parametrize(("functions", "floor"), [(FUNCTIONS, 1e-300), (WAVES, 1e-13)])
def test_compiled_functions_are_numpys_to_rounding_and_nan_where_those_are(functions, floor):
    def each_of_its_own(x):
        return [function(value) for function, value in zip(functions, x, strict=True)]

    system = system_from(
        each_of_its_own, [*map(str, range(len(functions)))], [0.5] * len(functions)
    )
    states = np.repeat(ANY[:, None], len(functions), axis=1)
    with np.errstate(all="ignore"):
        expected = system.velocity(states)
    np.testing.assert_allclose(compiled_rates(system, states), expected, rtol=2e-13, atol=floor)


def test_each_branch_of_the_equations_is_taken_by_the_states_that_it_is_for():
    def steps(x):
        if x[0] > 1:
            return (1.0, x[1]) if x[1] > 0 else (2.0, -x[1])
        return (3.0 if x[0] < -1 or x[1] > 2 else 4.0), max(x[0], x[1], 0)

    states = 2 * np.random.default_rng(0).normal(size=(200, 2))
    system = system_from(steps, "xy", [0, 0])
    system = replace(system, field=lambda x: np.transpose([steps(each) for each in x.T]))
    assert compiled_rates(system, states).tolist() == [list(steps(each)) for each in states]


def test_the_neurons_rates_are_the_textbooks_even_where_those_are_zero_over_zero():
    offsets = np.array([0, 1e-9, -1e-4, 0.099, -0.101])
    V = np.concatenate([np.linspace(-150, 100, 501), offsets - 40, offsets - 55])
    opening = [1 / exprel(-(V + 40) / 10), 0.07 * np.exp(-(V + 65) / 20)]
    opening += [0.1 / exprel(-(V + 55) / 10)]
    closing = [4 * np.exp(-(V + 65) / 18), 1 / (1 + np.exp(-(V + 35) / 10))]
    closing += [0.125 * np.exp(-(V + 65) / 80)]
    states = np.column_stack([V, np.full((len(V), 3), 0.25)])
    found = compiled_rates(HH, states)
    expected = 0.75 * np.transpose(opening) - 0.25 * np.transpose(closing)
    assert found[:, 1:] == pytest.approx(expected, rel=1e-11, abs=1e-13)
