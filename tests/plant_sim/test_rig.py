import numpy as np
import pytest
from scipy.integrate import solve_ivp

from controller.arrays import wrap
from controller.errors import PhasesyncError
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Drift, Rig, RigSettings

HH = PAPER_SYSTEMS["hodgkin-huxley"]


def rig_of(inputs, system=HH, phases=(1.0,), **settings):
    random = np.random.default_rng(0)
    rig = Rig(system, find_cycle(HH), np.array(phases), RigSettings(0.1, **settings), random)
    rig.connect(inputs)
    return rig


@pytest.mark.parametrize(
    ("delay", "applied"),
    [(0, [1, 2, 0, 0, 0]), (0.3, [0, 0, 0, 1, 2]), (0.125, [0, 0.75, 1.75, 0.5, 0])],
)
def test_a_command_takes_effect_after_the_delay(delay, applied):
    rig = rig_of(["V"], delay=delay)
    assert [rig.step(np.array([[u]])).item() for u in (1, 2, 0, 0, 0)] == pytest.approx(applied)


def test_the_stimulator_saturates():
    strong, weak = rig_of(["V"], saturation=2), rig_of(["V"])
    strong.step(np.array([[-50.0]]))
    weak.step(np.array([[-2.0]]))
    assert np.array_equal(strong.states, weak.states)


def test_a_current_is_the_same_by_channel_by_parameter_or_as_a_cells_own():
    by_channel, by_parameter = rig_of(["V"], phases=[1, 1]), rig_of(["I"], phases=[1, 1])
    own = rig_of([], HH.with_parameters({"I": np.array([25.0, 40.0])}), phases=[1, 1])
    for _ in range(30):
        by_channel.step(np.array([[-5.0], [10.0]]))
        by_parameter.step(np.array([[-5.0], [10.0]]))
        own.step(np.zeros((2, 0)))
    assert by_channel.states == pytest.approx(own.states)
    assert by_parameter.states == pytest.approx(own.states)


def test_an_input_that_the_system_lacks_is_named():
    with pytest.raises(PhasesyncError, match="drives 'light'"):
        rig_of(["light"])


def test_only_the_observed_channels_are_measured_with_their_noise():
    rig = rig_of([], phases=np.ones(2000), observe=["n", "V"], noise={"V": 1})
    assert (rig.measure() - rig.states[:, [3, 0]]).std(axis=0) == pytest.approx([0, 1], rel=0.05)


def test_left_alone_the_phase_keeps_time():
    rig, cycle = rig_of([]), find_cycle(HH)
    for _ in range(500):
        rig.step(np.zeros((1, 0)))
    expected = (1 + cycle.omega * rig.t) % (2 * np.pi)
    assert cycle.phase(rig.states) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("driven", ["V", "I"])
def test_a_drifting_bias_is_a_ramp_of_current_on_top_of_the_stimulus(driven):
    drifting = rig_of([driven], phases=[1, 2], drift=Drift({"I": [45, 11]}, 1, 3))
    ramp = np.clip((0.1 * np.arange(50) + 0.05 - 1) / 2, 0, 1)[:, None, None] * [[15], [-19]]
    for part in (20, 30):
        applied, path = drifting.run(np.full((part, 2, 1), 2.0))
    assert np.all(applied == 2)
    assert path == pytest.approx(rig_of(["V"], phases=[1, 2]).run(2 + ramp)[1][20:], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--drift", "I=45"], "needs --duration"),
        (["--drift", "I=45", "--drift-during", "5,1"], "in order"),
    ],
)
def test_a_drift_that_is_not_fully_given_is_refused(cli, options, words):
    assert words in cli("simulate", "hodgkin-huxley", *options, ok=False).stderr


def test_only_a_parameter_can_drift():
    with pytest.raises(PhasesyncError, match="no parameter 'J'"):
        rig_of([], drift=Drift({"J": [1]}, 0, 1))


@pytest.mark.parametrize("dt", [0.1, 2.0])
def test_gap_junctions_agree_with_the_coupled_equations_at_any_tick(dt):
    cycle, phases, random = find_cycle(HH), np.array([0, 1.0, 2.0]), np.random.default_rng(0)
    rig = Rig(HH, cycle, phases, RigSettings(dt, coupling={"V": 0.1}), random)
    rig.run(np.zeros((round(40 / dt), 3, 0)))

    def rates(_, flat):
        states = flat.reshape(3, 4)
        junctions = 0.1 * (states.mean(axis=0) - states) * [1, 0, 0, 0]
        return (HH.velocity(states) + junctions).ravel()

    solved = solve_ivp(rates, (0, 40), cycle.states(phases).ravel(), rtol=1e-8)
    truth = cycle.phase(solved.y[:, -1].reshape(3, 4))
    assert abs(wrap(truth - phases - 40 * cycle.omega)).max() > 0.5  # the junctions matter
    assert abs(wrap(cycle.phase(rig.states) - truth)).max() < 0.02


def test_a_cell_that_diverges_leaves_the_coupled_ones_running():
    rig = rig_of(["V"], phases=[0, 1, 2], coupling={"V": 0.1})
    rig.states[0] = np.nan
    rig.run(np.zeros((10, 3, 1)))
    assert np.isfinite(rig.states[1:]).all()


@pytest.mark.parametrize(
    ("system", "couple", "words"),
    [("hodgkin-huxley", "I=1", "no channel 'I'"), ("population", "X=1", "leave out --couple")],
)
def test_a_coupling_that_cannot_be_made_is_refused(cli, system, couple, words):
    assert words in cli("simulate", system, "--couple", couple, ok=False).stderr
