import re

import numpy as np
import pytest

from controller.errors import PhasesyncError
from controller.response.curve import SURE_GAIN
from plant_sim.experiments import GAIN, neuron, neuron_pair, stimulated
from plant_sim.loop import ClosedLoop, controller_of
from tests.trainer.rhythm.signals import TAU, WAVES, recording_of
from tests.trainer.simulated import recorded
from trainer.causal.assembly import BAND_PHASES
from trainer.causal.layout import read_trajectory
from trainer.causal.window.response import fit_response
from trainer.fourier import FourierSeries
from trainer.rhythm.finding import find_rhythm

DT = 0.02


def true_response(phases):
    """To two inputs, of very different units."""
    return np.stack([1 - np.cos(phases), 1e-3 * np.sin(2 * phases)], axis=-1)


def probed(seed, strength, cycles=60, trajectories=4, spread=TAU):
    """A noisy phase oscillator of period 1 under two random inputs, and its true phases."""
    random = np.random.default_rng(seed)
    samples = round(cycles / DT)
    signs = random.choice([-1.0, 1.0], (trajectories, samples // 2, 2)).repeat(2, axis=1)
    stimuli = strength * signs * [1, 1e3]
    phases = np.zeros((trajectories, samples))
    phases[:, 0] = spread * np.arange(trajectories) / trajectories
    kicks = 0.005 * random.standard_normal(phases.shape)
    for k in range(samples - 1):
        drive = np.sum(true_response(phases[:, k] + TAU * DT / 2) * stimuli[:, k], axis=1)
        phases[:, k + 1] = phases[:, k] + DT * (TAU + drive) + kicks[:, k]
    x = WAVES["pulse"](phases) + 0.01 * random.standard_normal(phases.shape)
    return recording_of(x, DT, stimuli=list(stimuli), inputs=["a", "b"]), phases


def judged(recording, phases):
    """The response, the size of its misses, and the truth, on the response's own phase axis."""
    response = fit_response(recording, find_rhythm(recording))
    lead = np.angle(np.nanmean(np.exp(1j * (phases - response.phases))))
    truth = true_response(BAND_PHASES + lead)
    return response, np.abs(FourierSeries(response.coefficients).at(BAND_PHASES) - truth), truth


def relative(misses, truth):
    return np.linalg.norm(misses, axis=0) / np.linalg.norm(truth, axis=0)


def test_each_input_gets_its_own_response_with_a_band_that_covers_it():
    inside = []
    for seed in range(2):
        response, misses, truth = judged(*probed(seed, 0.8, trajectories=8))
        assert relative(misses, truth).max() < 0.15
        assert response.fixed
        assert not response.warnings
        inside.append(misses < response.band)
    assert np.mean(inside) > 0.88


def test_a_weak_probe_is_reported_and_the_advice_mends_it():
    response, _, _ = judged(*probed(0, 0.15))
    assert not response.fixed
    assert response.gain_errors.max() < SURE_GAIN  # which is enough to drive
    factors = [
        float(re.search(r"([\d.]+) times as strongly", line)[1]) for line in response.warnings
    ]
    response, misses, truth = judged(*probed(1, 0.15 * max(factors)))
    assert response.fixed
    assert relative(misses, truth).max() < 0.2


def test_a_probe_with_no_effect_leaves_a_wide_band_and_says_so():
    response, _, _ = judged(*probed(0, 1e-6, cycles=30))
    assert not response.fixed
    assert response.gain_errors.min() > SURE_GAIN
    assert "does not stand out" in response.warnings[0]
    assert response.band[:, 0].min() > 2  # the true response's peak


def test_a_constant_stimulus_is_refused():
    recording, _ = probed(0, 0, cycles=10)
    with pytest.raises(PhasesyncError, match="a never changes"):
        fit_response(recording, find_rhythm(recording))


def test_a_neuron_is_read_and_synchronized_from_its_voltage_alone(fit_briefly):
    cycle = neuron(20)
    data = stimulated(cycle)
    model = fit_briefly(recorded(data))
    assert model.manifest.inputs == ["V"]
    assert model.manifest.sensitivity_fixed

    true_phases = cycle.omega * data.dt * np.arange(400)
    phases = read_trajectory(model, cycle.states(true_phases)[:, :1])[0][-200:]
    truth = cycle.sensitivity(true_phases[-200:])[:, :1]
    assert relative(model.sensitivity(phases) - truth, truth) < 0.1

    history = ClosedLoop(neuron_pair(cycle), controller_of(model, gain=GAIN)).run(250)
    gaps, faults = history.since(200).gaps(cycle), history.since(2 * cycle.period).faulty.mean()
    assert np.sqrt(np.mean(gaps**2)) < 0.02
    assert faults < 0.01


def test_a_rate_that_wanders_further_than_the_probe_moves_it_does_not_hide_z():
    random, samples = np.random.default_rng(0), round(150 / DT)
    stimuli = 0.2 * random.choice([-1.0, 1.0], (2, samples // 2, 1)).repeat(2, axis=1)
    rates = 1 + np.linspace([-0.04, 0.04], [0.04, -0.04], samples).T
    phases = np.zeros((2, samples))
    for k in range(samples - 1):
        drive = true_response(phases[:, k] + TAU * DT / 2)[:, 0] * stimuli[:, k, 0]
        phases[:, k + 1] = phases[:, k] + DT * (TAU * rates[:, k] + drive)
    x = WAVES["pulse"](phases) + 0.01 * random.standard_normal(phases.shape)
    recording = recording_of(x, DT, stimuli=list(stimuli), inputs=["a"])
    response, misses, truth = judged(recording, phases)
    assert response.gain_errors[0] < 0.1
    assert np.linalg.norm(misses[:, 0]) < 0.2 * np.linalg.norm(truth[:, 0])
