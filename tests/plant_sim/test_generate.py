import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plant_sim.cycle import find_cycle
from plant_sim.generate import Protocol, generate
from plant_sim.integrator import Integrator
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.system import system_from

HH, SL = PAPER_SYSTEMS["hodgkin-huxley"], PAPER_SYSTEMS["stuart-landau"]


def solved(system, start, times, push=0):
    rates = lambda _, x: system.velocity(x) + push  # noqa: E731
    return solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-12, atol=1e-13).y.T


def phase_steps(data):
    x1, x2 = np.moveaxis(data.states, 2, 0)
    return np.diff(np.unwrap(np.arctan2(x2, x1)) - np.log(np.hypot(x1, x2)))


@pytest.mark.parametrize("samples_per_period", [20, 203.7])
def test_trajectories_agree_with_another_solver(samples_per_period):
    data = generate(HH, Protocol(trajectories=3, samples_per_period=samples_per_period))
    assert data.dt * samples_per_period == pytest.approx(10.127506)
    for path in data.x:
        truth = solved(HH, path[0], data.dt * np.arange(len(path)))
        assert (path - truth) / find_cycle(HH).scale == pytest.approx(0, abs=2e-7)


def test_starts_surround_the_cycle_at_half_a_deviation_with_gates_in_range():
    starts = generate(HH, Protocol(periods=0.01)).x[:, 0]
    cycle = find_cycle(HH)
    offsets = starts - cycle.states(np.linspace(0, 2 * np.pi, 1000, endpoint=False))
    assert offsets[:, 0].std() == pytest.approx(0.5 * cycle.scale[0], rel=0.1)
    assert (starts[:, 1:].min(), starts[:, 1:].max()) == (0, 1)


def test_the_recorded_stimulus_is_the_one_held_from_each_sample_to_the_next():
    data = generate(HH, Protocol(2, 1, dt=0.1, observe=["V"], stimulus={"V": 2}, hold=4))
    assert (data.channels, data.inputs, data.x.shape[2]) == (["V"], ["V"], 1)
    assert np.flatnonzero(np.diff(data.u[0, :13, 0])).tolist() == [3, 7, 11]
    for k in (3, 4):
        truth = solved(HH, data.states[1, k], [0.1], [data.u[1, k, 0], 0, 0, 0])
        assert data.states[1, k + 1] == pytest.approx(truth[0], abs=1e-7)


@pytest.mark.parametrize(("level", "sizes"), [(0.1, [0.0707, 0.0707]), ({"x2": 0.3}, [0, 0.3])])
def test_measurement_noise_has_the_size_asked_for(level, sizes):
    data = generate(SL, Protocol(50, 1, noise=level))
    assert (data.x - data.states).std(axis=(0, 1)) == pytest.approx(sizes, rel=0.03)


@pytest.mark.parametrize("samples_per_period", [10, 200])
def test_noise_in_the_dynamics_diffuses_the_phase_as_theory_says(samples_per_period):
    data = generate(SL, Protocol(1000, 1, samples_per_period, spread=0, dynamic_noise=0.05))
    variance_a_period = phase_steps(data).var() * samples_per_period
    # |Z|² = 2, and σ² = 1/2 on each channel.
    assert variance_a_period == pytest.approx(0.05**2, rel=0.06)


def test_kicks_come_about_as_often_as_asked():
    steps = phase_steps(generate(SL, Protocol(1, 100, 20, kick_every=5)))
    assert 16 <= np.sum(abs(steps - 2 * np.pi / 20) > 1e-6) <= 24


def test_the_seed_decides_the_data():
    first, again, other = (generate(SL, Protocol(3, 0.1, noise=0.1, seed=k)).x for k in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_each_oscillator_follows_its_own_parameters():
    currents = np.array([15.0, 30.0, 60.0])
    flow = Integrator(HH.with_parameters({"I": currents}), [HH.start] * 3, find_cycle(HH).scale)
    flow.advance(12)
    truth = [solved(HH.with_parameters({"I": current}), HH.start, [12])[0] for current in currents]
    assert flow.states == pytest.approx(np.array(truth), abs=1e-5)


def test_an_oscillator_that_blows_up_spares_the_others():
    system = system_from(lambda x: (x[0] ** 2, -x[1]), "xy", [0, 0])
    flow = Integrator(system, [[1, 1], [-1, 1]], np.ones(2))
    flow.advance(3)
    assert np.isnan(flow.states[0]).all()
    assert flow.states[1] == pytest.approx([-1 / 4, np.exp(-3)])


def test_the_command_writes_a_dataset(cli, tmp_path):
    out = tmp_path / "data.npz"
    sizes = ["--trajectories", 4, "--periods", 2, "--param", "alpha=3"]
    cli("generate", "stuart-landau", "-o", out, *sizes, "--observe", "x2", "--stimulus", "x1=0.1")
    with np.load(out) as data:
        assert data["x"].shape == data["u"].shape == (4, 400, 1)
        assert data["dt"] == pytest.approx(np.pi / 200)
        assert (data["channels"].tolist(), data["inputs"].tolist()) == (["x2"], ["x1"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--param", "gamma=1"], "no parameter 'gamma'. It has: alpha, beta"),
        (["--dt", "nan"], "above zero"),
        (["--periods", "1e12"], "more than 250,000,000 numbers"),
    ],
)
def test_the_command_names_what_is_wrong(cli, tmp_path, arguments, cause):
    done = cli("generate", "stuart-landau", "-o", tmp_path / "data.npz", *arguments, ok=False)
    assert cause in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_long_stretch_of_short_steps_is_not_taken_for_a_blow_up():
    flow = Integrator(SL, [[1, 0]], np.ones(2))
    flow.advance(1000)
    assert np.hypot(*flow.states[0]) == pytest.approx(1)


def test_an_oscillator_driven_where_its_equations_are_absurdly_stiff_is_given_up():
    flow = Integrator(HH, [HH.start] * 2, find_cycle(HH).scale, 1e-6)
    flow.advance(1, np.array([[-1e4, 0, 0, 0], [0, 0, 0, 0]]))
    assert np.isnan(flow.states[:, 0]).tolist() == [True, False]


def test_an_oscillator_takes_the_same_path_alone_as_in_a_crowd_that_threads_share():
    cycle, random = find_cycle(HH), np.random.default_rng(0)
    starts, u = cycle.states(random.uniform(0, 7, 700)), random.normal(0, 5, (60, 700, 1))
    crowd = Integrator(HH, starts, cycle.scale, 1e-6).run(0.1, u, ["V"])
    for k in (0, 63, 64, 699):
        alone = Integrator(HH, starts[[k]], cycle.scale, 1e-6).run(0.1, u[:, [k]], ["V"])
        assert alone[:, 0] == pytest.approx(crowd[:, k], rel=1e-9)
    assert np.isfinite(crowd).all()


def test_two_inputs_of_one_name_add_up():
    flow = Integrator(system_from(lambda x, a=1.0: (a, 0 * a), "xy", [0, 0]), [[0, 0]], np.ones(2))
    assert flow.run(1, [[[2, 3, 4]]], ["a", "a", "y"]).ravel() == pytest.approx([6, 4])
