import numpy as np
import pytest
from scipy.integrate import solve_ivp

from controller.arrays import wrap
from controller.errors import PhasesyncError
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.system import system_from

PHASES = np.linspace(0, 2 * np.pi, 101)


def test_stuart_landau_matches_its_closed_form():
    cycle = find_cycle(PAPER_SYSTEMS["stuart-landau"])
    cos, sin = np.cos(PHASES), np.sin(PHASES)
    assert cycle.omega == pytest.approx(2 * np.pi - 1, rel=1e-9)
    assert cycle.states(PHASES) == pytest.approx(np.c_[cos, sin], abs=1e-6)
    assert cycle.tangent(PHASES) == pytest.approx(np.c_[-sin, cos], abs=1e-6)
    assert cycle.sensitivity(PHASES) == pytest.approx(np.c_[-sin - cos, cos - sin], abs=1e-6)
    assert cycle.exponents == pytest.approx([-2], abs=1e-6)
    x1, x2 = cycle.perturbed(PHASES, 0.5, np.random.default_rng(0)).T
    truth = np.arctan2(x2, x1) - np.log(np.hypot(x1, x2))
    assert wrap(cycle.phase(np.c_[x1, x2]) - truth) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "period", "decay"),
    [
        ("fitzhugh-nagumo", 36.51803, pytest.approx(-1.01, abs=0.02)),
        ("hodgkin-huxley", 10.127506, pytest.approx(-0.19093, abs=1e-5)),
        ("fhn-ring", 17.664312, pytest.approx(-0.0224, abs=1e-4)),
    ],
)
def test_periods_and_decay_rates_are_the_known_ones(name, period, decay):
    cycle = find_cycle(PAPER_SYSTEMS[name])
    assert cycle.period == pytest.approx(period, rel=2e-7)
    assert cycle.exponents[0].real == decay


def test_the_rings_slowest_exponents_are_a_complex_pair():
    first, second = find_cycle(PAPER_SYSTEMS["fhn-ring"]).exponents[:2]
    assert first.imag > 0.01
    assert second == pytest.approx(first.conjugate())


@pytest.mark.parametrize(
    ("name", "agreement"),
    [
        ("stuart-landau", 0.035),
        ("fitzhugh-nagumo", 0.008),
        ("hodgkin-huxley", 0.002),
        ("fhn-ring", 0.004),
    ],
)
def test_the_adjoint_agrees_with_the_authors(shared, name, agreement):
    cycle = find_cycle(PAPER_SYSTEMS[name])
    table = np.loadtxt(shared / "reference" / f"{name}.csv", delimiter=",", skiprows=1)
    states, published = np.split(table[:, 1:], 2, axis=1)
    phases, distances = cycle.nearby_phase(states)
    assert distances.max() < 0.02
    error = np.linalg.norm((cycle.sensitivity(phases) - published) * cycle.scale)
    assert error < agreement * np.linalg.norm(published * cycle.scale)


@pytest.mark.parametrize("name", BENCHMARK_SYSTEMS)
def test_the_sensitivity_is_the_gradient_of_the_asymptotic_phase(name):
    cycle = find_cycle(BENCHMARK_SYSTEMS[name])
    phases = PHASES[::10]
    on_cycle = cycle.states(phases)
    nudges = 2e-4 * cycle.scale * np.random.default_rng(1).normal(size=on_cycle.shape)
    ahead, behind = np.split(cycle.phase(np.vstack([on_cycle + nudges, on_cycle - nudges])), 2)
    predicted = np.sum(cycle.sensitivity(phases) * nudges, axis=1)
    assert wrap(ahead - behind) / 2 == pytest.approx(predicted, abs=2e-5 * abs(predicted).max())


def test_a_stiff_exponent_is_the_mean_divergence():
    cycle = find_cycle(BENCHMARK_SYSTEMS["van-der-pol"])
    position = cycle.states(np.linspace(0, 2 * np.pi, 20_000, endpoint=False))[:, 0]
    assert cycle.exponents == pytest.approx([np.mean(8 * (1 - position**2))], rel=1e-5)


def test_the_phase_advances_evenly_along_another_solvers_trajectory():
    system = PAPER_SYSTEMS["hodgkin-huxley"]
    times = np.linspace(0, 7, 8)
    path = solve_ivp(
        lambda _, x: system.velocity(x),
        (0, 7),
        [-55, 0.3, 0.3, 0.5],
        "LSODA",
        times,
        rtol=1e-11,
        atol=1e-12,
    )
    cycle = find_cycle(system)
    lag = cycle.phase(path.y.T) - cycle.omega * times
    assert wrap(lag - lag[0]) == pytest.approx(0, abs=1e-6)


def test_only_states_that_never_return_have_no_phase():
    states = np.array([[0.45, 0], [0.55, 0], [np.nan, 0], [1.5, 0]])
    phases = find_cycle(BENCHMARK_SYSTEMS["bistable"]).phase(states)
    assert np.isnan(phases).tolist() == [True, False, True, False]


def test_the_voltages_where_the_rates_are_zero_over_zero_are_ordinary():
    states = np.array([[V, 0.1, 0.5, 0.4] for V in (-40, -40 + 1e-7, -55, -55 + 1e-7)])
    rates = PAPER_SYSTEMS["hodgkin-huxley"].velocity(states)
    assert rates[::2] == pytest.approx(rates[1::2], rel=1e-5)


def test_a_channel_that_is_constant_on_the_cycle_is_no_obstacle():
    def field(x):
        return *PAPER_SYSTEMS["stuart-landau"].field(x[:2]), -0.5 * x[2]

    cycle = find_cycle(system_from(field, ["x1", "x2", "z"], [1, 0, 1]))
    assert cycle.exponents == pytest.approx([-0.5, -2], abs=1e-6)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (PAPER_SYSTEMS["hodgkin-huxley"].with_parameters({"I": 0}), "comes to rest"),
        (system_from(lambda x: (x[1], -x[0]), "xy", [1, 0]), "does not attract"),
        (system_from(lambda x: (x[1], x[0]), "xy", [1, 0]), "without bound"),
        (BENCHMARK_SYSTEMS["rossler"].with_parameters({"c": 5.7}), "no stable cycle"),
    ],
)
def test_a_system_with_no_stable_cycle_is_refused(system, cause):
    with pytest.raises(PhasesyncError, match=cause):
        find_cycle(system)
