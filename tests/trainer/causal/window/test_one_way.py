"""Under any actuator's probe, a model gets the true Z and the period with no stimulus."""

from functools import cache

import numpy as np
import pytest

import phasesync
from controller.arrays import wrap
from controller.control.settings import Settings
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from plant_sim.experiments import DT, NOISE, neuron, neuron_dish
from plant_sim.rig import Rig, RigSettings
from tests.trainer.simulated import recorded
from trainer.causal.layout import read_trajectory
from trainer.causal.window.response import fit_response
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm

BIAS = 20
CYCLE = neuron(BIAS)


def recording_of(x, u):
    """Of [ticks, cells, 1], where each of `u` came before its sample."""
    x, u = x[:-1].swapaxes(0, 1), u[1:].swapaxes(0, 1)
    return Recording(list(x), DT, ["V"], stimuli=list(u), inputs=["V"])


@cache
def probed(**actuator):
    probe = Probe(Settings(limit=5, **actuator), Stimulation(seed=0))
    return recorded(neuron_dish(CYCLE, probe).record_probe())


def rig_at(phases):
    settings, random = RigSettings(DT, ["V"], NOISE), np.random.default_rng(0)
    rig = Rig(CYCLE.system, CYCLE, np.array(phases, float), settings, random)
    rig.connect(["V"])
    return rig


def played(height, dark=0, bias=0):
    """A lab's own stimulus, which is on half of the time once `dark` ticks have passed."""
    u = height * np.random.default_rng(1).integers(2, size=(1000, 8, 1)).repeat(4, axis=0)
    u[:dark], rig = 0, rig_at(range(8))
    return recording_of(rig.measure(rig.run(u + float(bias))[1]), u + float(bias))


def response_of(recording):
    """The result, and the error of its curve."""
    result = phasesync.response(recording.trajectories, u=recording.stimuli, dt=DT)
    phases = np.linspace(0, 2 * np.pi, 1000)
    spike = phases[np.argmax(CYCLE.states(phases)[:, 0])]
    truth = CYCLE.sensitivity(result["phase"] + spike)[:, :1]
    return result, np.linalg.norm(result["sensitivity"] - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    "actuator",
    [{"polarity": "negative"}, {"polarity": "positive", "on_off": True}, {"balanced": True}],
)
def test_each_actuators_probe_gives_the_curve_and_the_free_period(actuator):
    result, error = response_of(probed(**actuator))
    assert error < 0.12
    assert result["free_period"] == pytest.approx(CYCLE.period, rel=1e-3)
    assert not result["warnings"]


def test_a_balanced_probe_shows_the_curves_mean_and_first_harmonic():
    recording = probed(balanced=True)
    found = fit_response(recording, find_rhythm(recording)).coefficients[:2, 0]
    true = np.fft.rfft(CYCLE.sensitivity(np.linspace(0, 2 * np.pi, 64, endpoint=False))[:, 0]) / 64
    assert np.abs(found) == pytest.approx(np.abs(true[:2]) * [1, 2], rel=0.12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("height", "dark", "within"), [(-2, 0, 3e-3), (3, 1500, 1e-3)])
def test_a_labs_own_one_way_stimulus_gives_the_free_period(height, dark, within):
    result, error = response_of(played(height, dark))
    assert result["period"] != pytest.approx(CYCLE.period, rel=0.01)
    assert result["free_period"] == pytest.approx(CYCLE.period, rel=within)
    assert error < min(0.15, 1.5 * result["error"][0])


def test_a_mean_that_is_too_large_to_take_out_is_reported():
    recording = played(12)
    response = fit_response(recording, find_rhythm(recording))
    assert not response.fixed
    assert "period without it is uncertain" in " ".join(response.warnings)


def test_a_steady_bias_stays_part_of_the_oscillator():
    recording = played(2, bias=5)
    response = fit_response(recording, find_rhythm(recording))
    assert response.period == pytest.approx(neuron(BIAS + 6).period, rel=2e-3)
    assert "steady input" in response.warnings[0]


def test_a_model_learned_through_a_shutter_locks_a_pair_through_it(fit_briefly):
    actuator = {"polarity": "positive", "on_off": True}
    model = fit_briefly(probed(**actuator))
    assert model.period == pytest.approx(CYCLE.period, rel=1e-3)
    true_phases = CYCLE.omega * DT * np.arange(400)
    phases = read_trajectory(model, CYCLE.states(true_phases)[:, :1])[0][-200:]
    truth = CYCLE.sensitivity(true_phases[-200:])[:, :1]
    assert np.linalg.norm(model.sensitivity(phases) - truth) < 0.12 * np.linalg.norm(truth)

    controller = phasesync.Controller(
        phasesync.Model(model), ["V"], DT, oscillators=2, gain=0.02, limit=5, **actuator
    )
    rig = rig_at([0, 2.5])
    while rig.t < 300:
        rig.step(controller.step(rig.t, rig.measure()))
    assert abs(wrap(np.diff(CYCLE.nearby_phase(rig.states)[0]))) < 0.1
