"""A model from a probe at one rate, on a neuron whose rate drifts, and on faults."""

import numpy as np
import pytest

from controller.arrays import rms
from phasesync import Controller, Model
from plant_sim.experiments import DT, GAIN, neuron, neuron_pair, stimulated
from plant_sim.loop import PLANT, ClosedLoop, controller_of
from plant_sim.rig import Drift
from tests.trainer.simulated import recorded
from trainer.causal.layout import read_trajectory

SOUND, BROKEN = 600, 2400  # ticks


@pytest.fixture(scope="module")
def model(fit_briefly):
    return fit_briefly(recorded(stimulated(neuron(20))))


def voltage(bias, ticks, speed=1):
    cycle = neuron(bias)
    phases = speed * cycle.omega * DT * np.arange(ticks)
    return cycle.states(phases)[:, :1] + np.random.default_rng(0).normal(size=(ticks, 1)), phases


@pytest.mark.parametrize(("bias", "error"), [(20, 0.03), (11, 0.25), (60, 0.1)])
def test_the_phase_is_read_at_rates_that_the_probe_did_not_show(model, bias, error):
    x, truth = voltage(bias, 1500)
    phases, distances = (each[300:] for each in read_trajectory(model, x))
    offsets = np.exp(1j * (phases - truth[300:]))
    assert np.angle(offsets / offsets.mean()).std() < error
    assert np.mean(distances > model.manifest.distance_limit) < 0.03


@pytest.mark.parametrize(("bias", "block"), [(45, 20), (11, 1)])
def test_a_pair_stays_locked_while_its_bias_drifts(model, bias, block):
    controller = controller_of(model, gain=GAIN, limit=5)
    rig = neuron_pair(neuron(20), Drift({"I": [bias]}, 100, 250))
    history = ClosedLoop(rig, controller, block, own_input=1.0).run(550)
    assert history.since(100).faulty.mean() < 0.03
    assert rms(history.since(250).gaps(neuron(bias), every=50)) < 0.15
    rate = np.mean(controller.frequencies(PLANT)) * model.period
    assert rate == pytest.approx(neuron(bias).omega / neuron(20).omega, rel=0.03)


def statuses(model, x, times, block=5):
    controller = Controller(Model(model), ["V"], DT, block=block, gain=0.03, limit=5)
    seen = []
    for t, samples in zip(times[block - 1 :: block], x.reshape(-1, block, 1, 1), strict=True):
        controller.step(t, samples)
        seen += block * [controller.status]
    assert seen[SOUND - 1] == "ok"
    return np.array(seen[SOUND:])


FAULTS = {
    "stopped": lambda x, noise: -60 + noise,
    "blocked": lambda x, noise: -40 + 2 * np.sin(0.06 * np.arange(BROKEN))[:, None] + noise,
    "stuck": lambda x, noise: np.full_like(x, x[0, 0]),
    "volts": lambda x, noise: x / 1000,
    "microvolts": lambda x, noise: x * 1000,
    "noise": lambda x, noise: x + 100 * noise,
    "hum": lambda x, noise: x + 150 * np.sin(2 * np.pi * DT / 20 * np.arange(BROKEN))[:, None],
    "half speed": lambda x, noise: voltage(20, BROKEN, 0.5)[0],
    "double speed": lambda x, noise: voltage(20, BROKEN, 2)[0],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_not_taken_for_a_drift(model, fault):
    x = voltage(20, SOUND + BROKEN)[0]
    x[SOUND:] = FAULTS[fault](x[SOUND:], np.random.default_rng(1).normal(size=(BROKEN, 1)))
    within = 1200 if "speed" in fault else 250
    assert "ok" not in statuses(model, x, DT * np.arange(len(x)))[within:]


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_clock_in_the_wrong_unit_is_a_fault(model, unit):
    steps = np.repeat([DT, unit * DT], [SOUND, 1000])
    assert "ok" not in statuses(model, voltage(20, len(steps))[0], np.cumsum(steps), 1)[850:]


def test_a_brief_artefact_is_a_fault_until_it_has_left_the_window(model):
    x = voltage(45, SOUND + 400)[0]
    x[SOUND : SOUND + 20] += 500
    seen = statuses(model, x, DT * np.arange(len(x)))
    assert "ok" not in seen[10:180]
    assert set(seen[250:]) == {"ok"}
