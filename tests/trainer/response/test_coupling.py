"""Hodgkin–Huxley neurons joined by gap junctions, against one neuron's adjoint."""

import numpy as np
import pytest

import phasesync
from plant_sim.cycle import find_cycle
from plant_sim.noise import noisy_integrator
from plant_sim.paper_systems import PAPER_SYSTEMS
from trainer.causal.window.response import fit_response
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm

DT, HOLD, CELLS = 0.1, 4, 6


@pytest.fixture(scope="module")
def cycle():
    return find_cycle(PAPER_SYSTEMS["hodgkin-huxley"])


def probed(cycle, coupling, spread=2 * np.pi, shared=False):
    random = np.random.default_rng(1)
    starts, rates = cycle.states(random.uniform(0, spread, CELLS)), np.array([coupling, 0, 0, 0])
    cells = noisy_integrator(cycle.system, starts, cycle, 0.0, random, 1e-6, 1.0, rates)
    u = random.choice([-1.5, 1.5], (2500, 1 if shared else CELLS, 1)).repeat(HOLD, axis=0)
    u = np.broadcast_to(u, (len(u), CELLS, 1))
    x = cells.run(DT, u, ["V"])[:-1, :, :1] + random.normal(size=(len(u) - 1, CELLS, 1))
    return x.swapaxes(0, 1), u[1:].swapaxes(0, 1)


def true_curve(cycle, phases):
    fine = np.linspace(0, 2 * np.pi, 4000)
    return cycle.sensitivity(phases + fine[cycle.states(fine)[:, 0].argmax()])[:, 0]


def judged(cycle, x, u):
    result = phasesync.response(x, u=u, dt=DT)
    true = true_curve(cycle, np.array(result["phase"]))
    error = np.linalg.norm(np.ravel(result["sensitivity"]) - true) / np.linalg.norm(true)
    return error, any("coupled" in warning for warning in result["warnings"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("coupling", [0.1, 3])
def test_coupled_cells_give_one_cells_curve_and_are_called_coupled(cycle, coupling):
    error, called_coupled = judged(cycle, *probed(cycle, coupling))
    assert error < 0.15
    assert called_coupled


@pytest.mark.parametrize("setup", [{"spread": 0}, {"spread": 0, "shared": True}])
def test_cells_that_only_happen_to_be_in_step_are_not(cycle, setup):
    _, called_coupled = judged(cycle, *probed(cycle, 0, **setup))
    assert not called_coupled


@pytest.mark.filterwarnings("ignore")
def test_two_separate_groups_are_each_taken_as_one(cycle):
    (x, u), (other, _) = probed(cycle, 3), probed(cycle, 3, spread=0)
    error, called_coupled = judged(
        cycle, np.r_[x[:, 50:], other[:, :-50]], np.r_[u[:, 50:], u[:, :-50]]
    )
    assert error < 0.15
    assert called_coupled


def test_cells_that_are_held_in_turn_give_no_curve():
    """Two phase oscillators that repel each other, and so lock half a cycle apart."""
    random, dt = np.random.default_rng(0), 0.02
    u, phases = random.normal(size=(15_000, 2)), [np.array([0, np.pi])]
    for pushes in u:
        now = phases[-1]
        phases.append(now + dt * (2 * np.pi + np.sin(now) * pushes - 0.3 * np.sin(now[::-1] - now)))
    with pytest.raises(phasesync.PhasesyncError, match=r"coupled.*do not fire together"):
        phasesync.response(np.cos(phases[:-1]).T[..., None], u=u.T[..., None], dt=dt)


def test_a_model_of_coupled_cells_gets_one_cells_curve(cycle):
    x, u = probed(cycle, 3)
    recording = Recording(list(x), DT, ["V"], stimuli=list(u), inputs=["V"])
    coefficients = fit_response(recording, find_rhythm(recording)).coefficients[:4, 0]
    true = np.fft.rfft(true_curve(cycle, np.arange(64) * np.pi / 32))[:4] / 64 * [1, 2, 2, 2]
    assert np.linalg.norm(abs(coefficients) - abs(true)) < 0.15 * np.linalg.norm(true)


def test_a_push_that_fades_in_each_cell_by_itself_is_no_coupling():
    """Each is drawn back to a clock of its own, and the two run half a cycle apart."""
    random, dt = np.random.default_rng(0), 0.02
    u, offsets = random.normal(size=(15_000, 2)), [np.zeros(2)]
    clocks = 2 * np.pi * dt * np.arange(len(u))[:, None] + [0, np.pi]
    for pushes, clock in zip(u, clocks, strict=True):
        now = offsets[-1]
        offsets.append(now + dt * (np.sin(clock + now) * pushes - 0.6 * now))
    x = np.cos(clocks + offsets[:-1]).T[..., None]
    assert not any(
        "coupled" in w for w in phasesync.response(x, u=u.T[..., None], dt=dt)["warnings"]
    )
