"""One whole run of `phasesync train`, judged from its files alone."""

import json
import math

import numpy as np
import onnxruntime
import pytest

from controller.arrays import wrap
from controller.model.runtime import load_model
from tests.trainer.state import oscillators

PHASES = np.linspace(0, math.tau, 200, endpoint=False)
NEAR_REST = np.geomspace(0.2, 0.4, 10) * np.exp(2.4j * np.arange(10))


@pytest.fixture(scope="module")
def trained(cli, tmp_path_factory):
    folder, recording = tmp_path_factory.mktemp("train"), oscillators.record(300)
    x = np.array(recording.trajectories)
    fading = np.exp(-np.arange(x.shape[1]) / 15)[:, None]
    x[:12] = x[:12, :1] * fading + oscillators.observe(np.array(2 + 2j)) * (1 - fading)
    x[-len(NEAR_REST) :] = oscillators.flow(NEAR_REST, None, recording.dt * np.arange(x.shape[1]))
    np.savez(folder / "data.npz", x=x, dt=recording.dt)
    done = cli("train", folder / "data.npz", "-o", folder / "model", "--json")
    return folder / "model", json.loads(done.stdout)


@pytest.fixture(scope="module")
def model(trained):
    return load_model(trained[0])


@pytest.fixture(scope="module")
def fresh():
    """States off the cycle, now and a third of a period later."""
    starts = oscillators.starts(500, np.random.default_rng(9))
    return oscillators.flow(*starts, np.array([0, oscillators.PERIOD / 3])).swapaxes(0, 1)


def test_the_frequency_is_positive_for_a_clockwise_oscillator(model):
    assert model.omega == pytest.approx(oscillators.OMEGA, rel=1e-5)


def test_the_sensitivity_is_the_true_phases_gradient(model):
    assert oscillators.sensitivity_error(model.sensitivity(PHASES), model.cycle(PHASES)) < 0.003
    assert model.manifest.sensitivity_fixed


def test_the_band_holds_most_of_the_true_sensitivity(model):
    band = np.array(model.manifest.sensitivity_band)
    phases = np.linspace(0, math.tau, len(band), endpoint=False)
    true = oscillators.sensitivity(oscillators.phase(model.cycle(phases)))
    assert np.mean(np.abs(model.sensitivity(phases) - true) < band) > 0.75
    assert np.all(band.mean(axis=0) < 0.02 * true.std(axis=0))


def test_the_phase_is_right_off_the_cycle(model, fresh):
    offset = oscillators.phase(model.cycle(PHASES[:1]))
    errors = wrap(model.phase(fresh[0]) + offset - oscillators.phase(fresh[0]))
    assert np.median(np.abs(errors)) < 5e-4


def test_a_push_along_the_tangent_moves_the_phase_by_that_much(model):
    pushed = model.cycle(PHASES) + 0.01 * model.tangent(PHASES)
    assert wrap(model.phase(pushed) - PHASES) == pytest.approx(0.01, abs=5e-4)


def test_the_amplitude_is_zero_on_the_cycle_and_decays_at_the_true_rate(model, fresh):
    assert model.manifest.decay_rates == pytest.approx([oscillators.RADIAL_RATE], rel=0.01)
    now, later = (model.encode(states)[:, 2] for states in fresh)
    kept = math.exp(oscillators.RADIAL_RATE * oscillators.PERIOD / 3)
    assert np.median(np.abs(later - kept * now)) < 0.02 * np.median(np.abs(now))
    assert np.abs(model.encode(model.cycle(PHASES))[:, 2]).max() < 0.002 * now.std()


def test_the_decoder_gives_back_states_off_the_cycle(model, fresh):
    misses = (model.decode(model.encode(fresh[0])) - fresh[0]) / oscillators.deviations()
    assert np.median(np.abs(misses)) < 0.01


def test_the_decoder_gives_back_recorded_states_that_are_slow_to_return(model):
    states = oscillators.observe(NEAR_REST)
    misses = (model.decode(model.encode(states)) - states) / oscillators.deviations()
    assert np.abs(misses).max() < 0.1


def test_trajectories_that_go_elsewhere_are_counted_and_quality_is_stored(trained):
    folder, printed = trained
    stored = json.loads((folder / "model.json").read_text())
    assert stored["training"]["trajectories_left_out"] == 12
    assert 0 < stored["quality"]["phase_drift"] == printed["phase_drift"] < 1e-3
    assert 0 < stored["quality"]["normalization_error"] < 5e-3


@pytest.mark.parametrize(
    ("graph", "source", "widths"),
    [
        ("encoder", "state", (2, 3)),
        ("decoder", "latent", (3, 2)),
        ("decoder_derivative", "phase", (1, 2)),
        ("sensitivity", "phase", (1, 2)),
    ],
)
def test_any_runtime_can_use_a_graph_by_itself(trained, graph, source, widths):
    session = onnxruntime.InferenceSession((trained[0] / f"{graph}.onnx").read_bytes())
    for count in (1, 3, 1000):
        result = session.run(None, {source: np.ones((count, widths[0]), np.float32)})[0]
        assert (result.shape, result.dtype) == ((count, widths[1]), np.float32)
