import numpy as np
import pytest

from controller.arrays import rms, wrap
from controller.control.controller import ControlLoop
from controller.control.settings import Settings
from controller.model.step_graph import step_graph
from controller.wire.messages import Hello, State
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from tests.trainer.rhythm.signals import TAU, lifelike, recording_of
from trainer.causal.layout import read_trajectory, stack_windows
from trainer.causal.window.examples import examples_of, fit_series
from trainer.phases import phase_table
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording, recording_from_arrays
from trainer.rhythm.finding import find_rhythm

PHASES = np.linspace(0, TAU, 100)


def pulse(seed, cycles=30):
    return lifelike(np.random.default_rng(seed), "pulse", cycles, 50, 0.05, wander=0.5, drift=0.05)


def errors(found, true):
    offsets = np.exp(1j * (found - true))[np.isfinite(found)]
    return np.angle(offsets / offsets.mean())


@pytest.fixture(scope="module")
def model(train_briefly):
    return train_briefly(recording_of([pulse(0)[0]]))


def test_a_window_is_newest_first_with_channels_together():
    trajectory = np.column_stack([np.arange(5), 10 * np.arange(5)])
    assert stack_windows(trajectory, [0, 3]).tolist() == [[3, 30, 0, 0], [4, 40, 1, 10]]


@pytest.mark.parametrize("span", [7, 8])
def test_no_window_crosses_a_join_or_a_gap_or_trains_on_held_out_samples(span):
    phases = [np.arange(300.0), np.arange(400.0)]
    phases[1][100:110] = np.nan
    labels = [np.ones(300), np.repeat([2, 0, 3], [100, 10, 290])]
    examples = examples_of([own[:, None] for own in labels], phases, 10)
    lags = np.arange(span + 1)
    trained, held_out = (examples.rows(span, flag) for flag in (False, True))
    assert not np.ptp(examples.windows(np.append(trained, held_out), lags), axis=1).any()
    assert not examples.held_out[trained[:, None] - lags].any()
    assert trained[0] == span
    assert 0.1 < len(held_out) / 700 < 0.25


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (0.7, 40), (1.5, -40)])
def test_the_phase_of_a_new_recording_is_right_at_any_baseline(model, gain, offset):
    x, truth = pulse(1)
    phases, distances = read_trajectory(model, gain * x[:, None] + offset)
    assert np.isnan(phases).sum() == model.manifest.window.lags[-1] < 50
    assert errors(phases, truth).std() < 0.25
    assert np.mean(distances > model.manifest.distance_limit) < 0.03


def test_the_reported_error_is_that_of_new_data(model):
    x, truth = pulse(2)
    fresh = errors(read_trajectory(model, x[:, None])[0], truth).std()
    assert 0.4 < model.manifest.quality["phase_error"] / fresh < 2


@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_uncertainty_is_the_error_on_new_data(model, noise):
    x, truth = pulse(2, cycles=80)
    x = x + noise * x.std() * np.random.default_rng(0).standard_normal(len(x))
    table = phase_table(model, recording_from_arrays(x, ReadOptions(dt=1), ["x1"]))
    claimed, real = table.uncertainty[np.isfinite(table.phase)], errors(table.phase, truth)
    assert 0.6 < rms(claimed) / rms(real) < 1.6
    surer = claimed < np.median(claimed)
    assert rms(real[surer]) < rms(real[~surer])


def test_a_channel_that_hardly_follows_the_cycle_does_not_swamp_the_reconstruction(fit_briefly):
    phase = TAU * np.arange(750) / 30.3
    creeping = 2 + 0.01 * phase / phase[-1] + 1e-6 * np.sin(phase)
    model = fit_briefly(recording_of([np.column_stack([np.cos(phase), creeping])]))
    assert model.manifest.quality["reconstruction_error"] < 0.2


def test_silence_noise_and_wrong_units_are_flagged(model):
    x, noise = pulse(3)[0], np.random.default_rng(0).standard_normal(1000)
    for odd in (np.zeros(1000), 0.02 * noise, 5 * noise, x / 1000, x * 1000):
        distances = read_trajectory(model, odd[:, None])[1][100:]
        assert np.mean(distances > model.manifest.distance_limit) > 0.95


def test_the_decoded_cycle_encodes_to_its_own_phase(model):
    latents = model.encode(model.cycle(PHASES))
    assert np.abs(np.angle((latents[:, 0] + 1j * latents[:, 1]) * np.exp(-1j * PHASES))).max() < 0.2
    assert latents[:, 2] == pytest.approx(0, abs=0.03)
    gain = np.sum(model.sensitivity(PHASES) * model.tangent(PHASES), axis=1)
    assert gain.mean() == pytest.approx(1, abs=0.03)


def test_an_unprobed_model_says_what_the_data_leaves_open(model):
    assert not model.manifest.sensitivity_fixed
    assert model.manifest.decay_rates_fixed == [False]
    assert "not give the sensitivity" in model.manifest.warnings[-1]
    assert model.manifest.training["obstacle"] == "one_channel"


def test_the_same_seed_gives_the_same_model(model, train_briefly):
    assert train_briefly(recording_of([pulse(0)[0]])).checksum == model.checksum


@pytest.mark.parametrize(
    ("name", "rate", "cycles"), [("pulse-short.mat", 100, 24), ("gait.csv", 204.8, 29)]
)
def test_the_phase_of_a_real_recording_turns_once_a_cycle(shared, fit_briefly, name, rate, cycles):
    recording = read_recording([shared / "recordings" / name], ReadOptions(rate=rate))
    assert phase_table(fit_briefly(recording), recording).cycles == pytest.approx(cycles, rel=0.05)


def test_an_undisturbed_whole_state_needs_no_window(fit_briefly):
    cycle = find_cycle(PAPER_SYSTEMS["hodgkin-huxley"])
    starts = np.random.default_rng(0).uniform(0, TAU, 12)
    states = [cycle.states(start + TAU * np.arange(300) / 100) for start in starts]
    model = fit_briefly(recording_of(states, cycle.period / 100), present_may_do=True)
    assert model.manifest.window is None
    assert model.omega == pytest.approx(cycle.omega, rel=1e-4)
    phases = model.phase(cycle.states(PHASES))
    assert errors(phases, PHASES).std() < 0.02
    misses = (model.tangent(phases) - cycle.tangent(PHASES)) / cycle.scale
    assert np.linalg.norm(misses) < 0.1 * np.linalg.norm(cycle.tangent(PHASES) / cycle.scale)


def test_the_model_follows_the_chosen_one_of_two_rhythms(train_briefly):
    fast, slow = TAU * np.arange(1800) / np.array([[7.3], [60]])
    x = np.cos(fast) + 2 * np.cos(slow) + 0.05 * np.random.default_rng(0).normal(size=1800)
    recording = recording_of([x], 1.0)
    assert find_rhythm(recording).period == pytest.approx(7.3, rel=0.02)
    model = train_briefly(recording, period=63)
    assert model.period == pytest.approx(60, rel=0.03)
    assert errors(read_trajectory(model, x[:, None])[0], slow).std() < 0.25


def test_a_cycle_that_passes_twice_through_the_same_states_keeps_its_window(fit_briefly):
    phase = TAU * np.arange(750) / 30.3
    states = np.column_stack([np.cos(phase), np.cos(2 * phase)])
    assert fit_briefly(recording_of([states]), present_may_do=True).manifest.window is not None


def test_the_daemon_reads_windows_of_any_size_as_the_stored_graph_does(model):
    assert step_graph(model).sizes.width
    gains, window = np.geomspace(0.01, 100, 41), model.manifest.window
    x = pulse(1)[0][: window.lags[-1] + 1, None, None] * gains[:, None]
    controller = ControlLoop(Settings(model="m"), lambda _: model)
    controller.join(Hello("a", len(gains), model.manifest.channels, window.dt, len(x)))
    controller.step([State("a", 0, 0.0, x[-1], block=x)])
    sensor = controller.plants["a"].reader
    phases, distances = model.read(x[::-1, :, 0][list(window.lags)].T)
    assert wrap(sensor.phases - phases) == pytest.approx(0, abs=1e-4)
    assert np.sqrt(sensor.distances) == pytest.approx(distances, abs=2e-3)
    assert min(distances[[0, -1]]) > model.manifest.distance_limit > distances.min()


def test_scatter_about_the_cycle_does_not_make_its_tangent_jagged():
    random = np.random.default_rng(0)
    phases = random.uniform(0, TAU, 20_000)
    values = np.sin(phases) + 0.3 * np.cos(3 * phases) + 0.3 * random.normal(size=len(phases))
    series = fit_series(phases, values[:, None], 200, np.ones(len(phases)))
    slope = np.cos(phases) - 0.9 * np.sin(3 * phases)
    assert np.abs(series.derivative().at(phases)[:, 0] - slope).max() < 0.05
