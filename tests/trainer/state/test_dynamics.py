"""What the learned field makes of imperfect data."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.trainer.state import oscillators
from trainer.device import seeded
from trainer.progress import silent
from trainer.rhythm.finding import find_rhythm
from trainer.state.dynamics import NoDynamics, learn_dynamics
from trainer.state.samples import samples_of

pytestmark = pytest.mark.usefixtures("brief")


def learn(recording):
    random = np.random.default_rng(0)
    samples = samples_of(recording, find_rhythm(recording), random)
    with seeded(0):
        return learn_dynamics(samples, random, torch.device("cpu"), silent)


def error(dynamics):
    samples, orbit = dynamics.fit.samples, dynamics.orbit
    states = orbit.states * samples.scale + samples.center
    return oscillators.sensitivity_error(orbit.sensitivity / samples.scale, states)


def test_measurement_noise_is_measured_and_does_not_hide_the_sensitivity():
    dynamics = learn(oscillators.record(400, noise=0.05))
    assert dynamics.measurement_noise == pytest.approx(0.05, rel=0.1)
    assert error(dynamics) < 0.06


def test_kicks_in_one_long_trajectory_are_cut_out_and_teach_the_sensitivity():
    random, dt = np.random.default_rng(1), oscillators.PERIOD / 60.3
    z, stretches = np.array([1 + 0j]), []
    for length in random.integers(120, 240, 120):
        stretches.append(oscillators.flow(z, None, dt * np.arange(length + 1))[0])
        z = oscillators.oscillation(stretches[-1][-1:]) * (1 + 0.3 * random.choice([-1, 1]))
    trajectory = np.concatenate([stretch[:-1] for stretch in stretches])
    dynamics = learn(replace(oscillators.record(1), trajectories=[trajectory]))
    assert dynamics.kicks == pytest.approx(119, abs=6)
    assert error(dynamics) < 0.02


def test_an_undisturbed_recording_does_not_fix_the_dynamics():
    with pytest.raises(NoDynamics) as raised:
        learn(oscillators.record(30, spread=0))
    assert not raised.value.hidden_variables


def test_channels_that_leave_out_part_of_the_state_are_noticed():
    whole = oscillators.record(channels=4)
    seen = [trajectory[:, [0, 3]] for trajectory in whole.trajectories]
    with pytest.raises(NoDynamics) as raised:
        learn(replace(whole, trajectories=seen, channels=["a", "d"]))
    assert raised.value.hidden_variables
