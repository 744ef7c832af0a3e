"""A stimulus that acts late is found to, and one that does not has a lag of zero."""

from functools import cache

import numpy as np
import pytest

import phasesync
from controller.response.cycles import DrivenCycles
from phasesync import PhasesyncError
from plant_sim import experiments
from plant_sim.rig import Rig, RigSettings
from plant_sim.synthetic import DT, STIMULI, biphasic, stimulus
from tests.trainer.response.test_response_curve import cell, error
from tests.trainer.rhythm.signals import recording_of
from trainer.causal.window.response import fit_response
from trainer.response.lag import find_lags
from trainer.response.marks import stretches_of
from trainer.rhythm.finding import find_rhythm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def neuron(lag):
    """Hodgkin and Huxley's, with a period of 10.1 ms: its voltage, current, spikes and true Z."""
    cycle, random = experiments.neuron(30), np.random.default_rng(0)
    u = 1.5 * random.choice([-1.0, 1.0], (1500, 4, 1)).repeat(4, axis=0)
    rig = Rig(cycle.system, cycle, random.uniform(0, 6, 4), RigSettings(0.1, delay=lag), random)
    rig.connect(["V"])
    voltage = rig.run(u)[1][:-1, :, 0].T
    rises = [np.flatnonzero((v[:-1] < -20) & (v[1:] >= -20)) for v in voltage]
    spikes = [
        0.1 * (k + (-20 - v[k]) / (v[k + 1] - v[k])) for v, k in zip(voltage, rises, strict=True)
    ]
    phases = np.linspace(0, 2 * np.pi, 1000)
    peak = phases[np.argmax(cycle.states(phases)[:, 0])]
    truth = cycle.sensitivity(phases[::10] + peak)[:, 0]
    noisy = voltage + random.normal(size=voltage.shape)
    return noisy[:, :, None], u[1:].swapaxes(0, 1), spikes, truth


@pytest.mark.parametrize("lag", [0, 4, 13])
def test_a_voltage_shows_the_lag_of_its_current_and_the_true_curve(lag):
    voltage, u, _, truth = neuron(lag)
    result = phasesync.response(voltage, u=u, dt=0.1)
    assert result["lag"][0] == pytest.approx(lag, abs=0.15 * bool(lag))
    missed = np.linalg.norm(result["sensitivity"][:, 0] - truth) / np.linalg.norm(truth)
    assert missed < min(2 * result["error"][0], 0.15)


@pytest.mark.parametrize("lag", [0, 13])
def test_spike_times_alone_show_it_roughly(lag):
    _, u, spikes, _ = neuron(lag)
    result = phasesync.response(events=spikes, u=u, dt=0.1)
    assert result["lag"][0] == pytest.approx(lag, abs=2.5 * bool(lag))
    assert ("lag=" in str(result["warnings"])) == bool(lag)


def test_training_finds_the_lag_or_takes_the_given_one():
    voltage, u, _, _ = neuron(13)
    recording = recording_of(voltage[:, :, 0], 0.1, stimuli=list(u), inputs=["I"])
    rhythm = find_rhythm(recording)
    found = fit_response(recording, rhythm)
    assert found.fixed
    assert found.lags[0] == pytest.approx(13, abs=0.15)
    assert not fit_response(recording, rhythm, "30").fixed


def test_each_input_has_its_own_lag_and_a_given_one_narrows_the_band():
    u, _, times = cell()
    # Every other hold is put down to the second input, which is recorded 1.5 before it acts.
    own = (np.arange(len(u[0]))[:, None] // 4 % 2).astype(bool)
    both = [np.hstack([each * own, np.roll(each * ~own, -150)]) for each in u[:12]]
    found = phasesync.response(events=times[:12], u=both, dt=DT)
    assert found["lag"] == pytest.approx([0, 1.5], abs=0.15)
    given = phasesync.response(events=times[:12], u=both, dt=DT, lag=[0, 1.5])
    assert error(given) < 0.25
    assert given["error"][1] < found["error"][1] / 2
    assert np.abs(given["sensitivity"][:, 1] - biphasic(given["phase"])).max() < 0.5


@pytest.mark.parametrize("kind", STIMULI)
def test_the_search_finds_no_lag_in_a_stimulus_that_does_nothing(kind):
    random = np.random.default_rng(0)
    for _ in range(5):
        u = stimulus(kind, 1, 6500, random)
        wander = np.convolve(random.normal(size=79), np.full(20, 0.5), "valid")
        runs = [(0, np.cumsum(100 + wander + 2 * random.normal(size=60)))]
        recording = recording_of(u, DT, stimuli=[u.T], inputs=["I"])
        cycles = DrivenCycles(stretches_of(recording, runs), DT)
        assert not find_lags(recording, runs, cycles, has_waveform=False).times.any()


@pytest.mark.parametrize("lag", [-1, "soon", [1, 2], np.nan, 1e9])
def test_a_lag_that_cannot_be_is_refused(lag):
    u, _, times = cell()
    with pytest.raises(PhasesyncError, match="lag= must be a time"):
        phasesync.response(events=times, u=u, dt=DT, lag=lag)


def test_breathing_explains_a_real_hearts_intervals(shared):
    folder = shared / "recordings/heart"
    breathing, beats = folder / "breathing.csv", folder / "beats.csv"
    # An ECG with its R and T waves at those beats.
    t, times = np.arange(0, 611, 0.008), np.loadtxt(beats, skiprows=1)
    since = t - times[np.searchsorted(times, t + 0.1) - 1]
    ecg = np.exp(-((since / 0.012) ** 2)) + 0.3 * np.exp(-(((since - 0.27) / 0.05) ** 2))
    ecg += 0.02 * np.random.default_rng(0).normal(size=len(t))
    airflow = np.interp(t, *np.loadtxt(breathing, delimiter=",", skiprows=1).T)
    for result in (
        phasesync.response(breathing, stimulus="airflow", events=beats),
        phasesync.response(ecg, u=airflow, dt=0.008),
    ):
        assert result["explained"] > 0.7
        assert 1 < result["lag"][0] < 2
