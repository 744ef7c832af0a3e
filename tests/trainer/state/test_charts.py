"""Channels that span decades, or that mix many variables, against a phase known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from controller.arrays import rms, wrap
from controller.control.controller import ControlLoop
from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.model.step_graph import step_graph
from tests.trainer.state import oscillators
from trainer.optimize import soap
from trainer.state.chart import filled_subspace, logarithm_floors
from trainer.state.field import VectorField
from trainer.state.wide_field import WideField, fixed_terms
from trainer.train import Training, train

PHASES = np.linspace(0, 2 * np.pi, 200, endpoint=False)
GROWTH = 2.5 / oscillators.deviations()  # so each concentration spans three decades


def concentrations(states):
    return np.exp(GROWTH * (states - oscillators.OFFSETS[:2]))


def origin(model, cycle):
    return np.angle(np.exp(1j * (model.phase(cycle) - PHASES)).mean())


@pytest.fixture(scope="module")
def of_concentrations(brief):
    plain = oscillators.record(120, spread=0.1)
    raw = replace(plain, trajectories=[concentrations(x) for x in plain.trajectories])
    return train(raw, Training())


def test_concentrations_over_decades_give_z_in_their_own_units(of_concentrations):
    model, cycle = of_concentrations, concentrations(oscillators.cycle(PHASES))
    true = oscillators.sensitivity(PHASES) / (GROWTH * cycle) * cycle.std(axis=0)
    found = model.sensitivity(PHASES + origin(model, cycle)) * cycle.std(axis=0)
    assert model.manifest.sensitivity_fixed
    assert rms(found - true) < 0.02 * rms(true)


def test_a_concentration_that_cannot_be_is_far_from_the_cycle_or_not_a_number(of_concentrations):
    states = np.repeat(concentrations(oscillators.cycle(PHASES[100:101])), 4, axis=0)
    states[1:, 0] = 0, -1, np.nan
    # As the daemon reads it, which must not lighten the logarithms away.
    session = step_graph(of_concentrations).session
    distances = np.sqrt(np.abs(session.run(None, {"state": np.float32(states)})[0][:, 2]))
    assert distances[0] < 0.1
    assert np.all(distances[1:3] > of_concentrations.manifest.distance_limit)
    assert np.isnan(distances[3])


def test_logarithms_are_not_taken_of_narrow_channels_or_of_ones_pushed_to_zero():
    cycle = np.array([[0.01, 1.0, 0.01, 0.01], [1.0, 2.0, 1.0, 1.0]])
    states = np.r_[cycle, [[0.005, 0.5, 0.0, 1e-6]]]
    assert list(logarithm_floors(states, cycle) > 0) == [True, False, False, False]
    one_plunge = np.r_[np.geomspace(0.01, 1, 5000), 1e-9][:, None]
    assert logarithm_floors(one_plunge, cycle[:, :1]) > 0


def test_sensors_beyond_the_variables_add_no_coordinates_even_with_noise():
    random = np.random.default_rng(0)
    variables = np.cumsum(random.normal(size=(5000, 3)), axis=0)
    variables = (variables - variables.mean(axis=0)) / variables.std(axis=0)
    assert filled_subspace(variables[:-1], variables[1:]) is None
    for noise in (0, 0.05):
        sensors = variables @ random.normal(size=(3, 20)) + noise * random.normal(size=(5000, 20))
        assert filled_subspace(sensors[:-1], sensors[1:]).shape == (20, 3)


def test_ten_variables_in_fourteen_sensors_of_unlike_gains_give_the_phase_and_z(brief):
    random = np.random.default_rng(0)
    mixing = random.normal(size=(10, 14)) * 10 ** random.uniform(-2, 2, 14)
    units, plain = oscillators.deviations(4), oscillators.record(300, channels=4)
    decays = np.exp(-np.outer(plain.dt * np.arange(180), np.linspace(0.7, 2, 6)))

    def sensed(states, others):
        return np.c_[(states - oscillators.OFFSETS) / units, others] @ mixing

    trials = [sensed(x, 0.3 * random.normal(size=6) * decays) for x in plain.trajectories]
    names = [f"y{k}" for k in range(14)]
    model = train(replace(plain, trajectories=trials, channels=names), Training())
    zero = origin(model, sensed(oscillators.cycle(PHASES, 4), np.zeros((200, 6))))

    true = np.c_[oscillators.sensitivity(PHASES, 4) * units, np.zeros((200, 6))]
    error = rms(model.sensitivity(PHASES + zero) @ mixing.T - true) / rms(true)
    assert model.manifest.sensitivity_fixed
    assert error < min(0.05, max(0.03, 3 * model.manifest.quality["sensitivity_uncertainty"]))
    assert any("directions" in warning for warning in model.manifest.warnings)
    with pytest.raises(PhasesyncError, match="along 10 directions of its 14 channels"):
        ControlLoop(Settings(actuate=["y3"]), lambda _: model)
    assert ControlLoop(Settings(actuate=names), lambda _: model).drives

    fresh = oscillators.observe(*oscillators.starts(200, random, channels=4))
    read = model.phase(sensed(fresh, 0.3 * random.normal(size=(200, 6))))
    assert np.median(np.abs(wrap(read - zero - oscillators.phase(fresh)))) < 0.03


def test_a_wide_fields_maps_are_the_derivatives_of_its_flow():
    torch.manual_seed(0)
    states = torch.randn(200, 6, dtype=torch.double)
    field = WideField(torch.ones(6).double(), torch.eye(6).double(), fixed_terms(states, states))
    field.weights.data.normal_(std=0.02)
    for found, true in zip(
        field.transitions(states[:5], 0.05, 4),
        VectorField.transitions(field, states[:5], 0.05, 40),
        strict=True,
    ):
        assert found.detach().numpy() == pytest.approx(true.numpy(), abs=1e-5)


def test_soap_solves_a_problem_whose_columns_are_nearly_alike():
    torch.manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(8, 8)).Q
    rows = torch.randn(256, 8) * torch.logspace(0, -2.5, 8) @ rotation
    true, weights = torch.randn(3, 8), torch.zeros(3, 8, requires_grad=True)
    soap([weights], lambda _: (rows @ (weights - true).T).square().mean(), 600, lambda _: 0, 0.05)
    assert (weights - true).abs().max() < 0.02
