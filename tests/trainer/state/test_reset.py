"""Oscillators with a reset: finding the jumps, the model across them, and those that give no Z."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest

import phasesync
from controller.arrays import rms, wrap
from phasesync.evaluation.comparison import SEED
from plant_sim.generate import Protocol
from plant_sim.reset_systems import ResetCycle, izhikevich, run
from tests.trainer.state.test_dynamics import check, learn, obstacle_to
from trainer.device import seeded
from trainer.export import export
from trainer.fourier import FourierSeries
from trainer.obstacles import Cause
from trainer.progress import silent
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.state import filter_fit, fit
from trainer.state.diagnosis import find_jumps
from trainer.state.samples import samples_of

pytestmark = pytest.mark.usefixtures("brief")
NEURON = ResetCycle(izhikevich())
PHASES = (np.arange(200) + 0.5) * math.tau / 200
SCORED = PHASES[2:-2]


def trials(noise=0.0):
    """The whole upstroke falls within two samples, and the step divides the period."""
    data = NEURON.generate(Protocol(120, samples_per_period=80, noise=noise))
    return Recording(list(data.x.astype(np.float32)), data.dt, data.channels)


def jumps_in(x):
    recording = Recording(list(x), 1.0, ["a", "b"])
    samples = samples_of(recording, find_rhythm(recording), np.random.default_rng(0))
    return samples, find_jumps(samples)


def sawtooth(flyback):
    """Trials [trials, samples, 2] that fall back within `flyback` samples, with the odd kick."""
    random = np.random.default_rng(0)
    ages = (np.arange(300) + random.uniform(0, 50.3, (40, 1))) % 50.3
    ramp = np.interp(ages, [0, flyback, 50.3], [1, 0, 1])
    x = np.stack([ramp, np.sin(math.tau * ages / 50.3)], axis=-1)
    return x + 0.1 * np.cumsum(
        random.normal(size=x.shape) * (random.random(x.shape) < 0.001), axis=1
    )


@pytest.mark.parametrize("mixing", [[[0, -1], [1, 0]], [[0.6, -0.8], [0.8, 0.6]]])
def test_every_reset_is_found_in_any_direction_and_no_kick_is_taken_for_one(mixing):
    samples, jumps = jumps_in(sawtooth(1e-9) @ mixing)
    ramp = (samples.chart.raw(samples.states) @ np.transpose(mixing))[:, 0]
    true = np.flatnonzero((np.diff(ramp) < -0.7) & ~samples.ends[:-1])
    assert len(true) > 200
    assert jumps.tolist() == true.tolist()


@pytest.mark.parametrize("flyback", [0.1, 3])
def test_a_fast_but_continuous_jump_is_no_reset(flyback):
    assert not len(jumps_in(sawtooth(flyback))[1])


def test_a_series_across_a_jump_does_not_ring_beyond_a_hundredth_of_the_cycle():
    ramp = (np.arange(1024) - 1.0) % 1024 + 1
    phases = np.linspace(0.01, 0.99, 3000) * math.tau
    found = FourierSeries.across_jump(ramp[:, None] / 1024).at(phases)[:, 0]
    assert found == pytest.approx(phases / math.tau, abs=2e-4)


@pytest.fixture(scope="module")
def recording():
    return trials()


@pytest.fixture(scope="module")
def dynamics(brief, recording):
    return learn(recording)


@pytest.fixture(scope="module")
def model(recording, dynamics):
    with seeded(0):
        return export(*fit.fit_state_model(recording, dynamics, 1, silent))


def test_the_sensitivity_and_the_phase_are_learned_up_to_the_reset(model):
    assert model.manifest.sensitivity_fixed
    assert model.manifest.training["resets"] == pytest.approx(360, abs=15)
    true = NEURON.sensitivity(SCORED) * NEURON.scale
    assert rms(model.sensitivity(SCORED) * NEURON.scale - true) < 0.01 * rms(true)
    phases = np.r_[1e-3, PHASES, -1e-3]
    assert wrap(model.phase(NEURON.states(phases)) - phases) == pytest.approx(0, abs=0.02)
    random = np.random.default_rng(SEED)
    states = NEURON.perturbed(random.uniform(0, math.tau, 300), 0.5, random)
    assert np.median(np.abs(wrap(model.phase(states) - NEURON.phase(states)))) < 0.01


def test_the_cycle_is_right_on_both_sides_and_its_tangent_holds_no_jump(model):
    states = NEURON.states(SCORED)
    phases = SCORED + np.mean(wrap(model.phase(states) - SCORED))
    assert (model.cycle(phases) - states) / NEURON.scale == pytest.approx(0, abs=0.01)
    true = NEURON.system.velocity(states) / NEURON.omega
    assert rms(model.tangent(phases) - true) < 0.03 * rms(true)
    at_reset = model.tangent(np.linspace(-0.1, 0.1, 500))[:, 0]
    assert 2 * true[:, 0].min() < at_reset.min() < at_reset.max() < 4 * true[:, 0].max()


def test_two_neurons_are_locked_through_their_voltage(model):
    states, dt = NEURON.states(np.array([1.0, 3.0])), NEURON.period / 40.3
    controller = phasesync.Controller(
        phasesync.Model(model), ["v", "u"], dt, oscillators=2, actuate="v", gain=0.02
    )
    for tick in range(240):
        push = controller.step(tick * dt, states) * [1, 0]
        assert controller.status == "ok"
        states = run(NEURON.system, states, np.array([dt]), push)[0][:, 0]
    assert wrap(np.diff(NEURON.phase(states))) == pytest.approx(0, abs=0.01)


def test_noise_is_measured_by_a_filter_that_runs_across_the_resets(monkeypatch):
    monkeypatch.setattr(filter_fit, "SCHEDULE", ((0.1, 3), (0.5, 2)))
    monkeypatch.setattr(filter_fit, "WORK_A_STEP", 2e7)
    dynamics = learn(trials(noise=0.01))
    assert dynamics.fit.measurement_noise == pytest.approx(0.01, rel=0.2)
    assert dynamics.orbit.period / dynamics.fit.samples.omega == pytest.approx(
        NEURON.period, rel=0.01
    )


def test_a_burst_is_told_that_it_has_several_resets():
    neuron, random = izhikevich(c=-50, d=2), np.random.default_rng(0)
    starts = random.normal([-65, -4], [5, 2], (60, 2))
    x = run(neuron, starts, 0.4 * np.arange(500), 0 * starts)[0]
    outcome = learn(Recording(list(x), 0.4, neuron.channels))
    check(outcome, Cause.SEVERAL_RESETS, True, r"[45]\.\d times a cycle")


def outcome_with(dynamics, states):
    changed = copy.copy(dynamics.fit)
    changed.samples = replace(changed.samples, states=states)
    return obstacle_to(changed)


def test_a_state_that_is_held_after_its_reset_gives_no_sensitivity(dynamics):
    states, jumps = dynamics.fit.samples.states.copy(), dynamics.fit.samples.jumps[:-1]
    states[jumps + 2] = states[jumps + 1]
    check(outcome_with(dynamics, states), Cause.HELD_AFTER_RESET, True, "refractory period")


def test_a_reset_that_does_not_follow_from_the_state_gives_no_sensitivity(dynamics):
    states, jumps = dynamics.fit.samples.states.copy(), dynamics.fit.samples.jumps
    for row, unseen in zip(jumps, np.random.default_rng(0).normal(size=len(jumps)), strict=True):
        states[row + 1 : row + 3, 1] += 0.2 * unseen
    check(outcome_with(dynamics, states), Cause.UNPREDICTABLE_RESETS, True, "variable is missing")
