"""What the learned field makes of imperfect data, and the obstacle named where it makes nothing."""

import copy
import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.trainer.state import oscillators
from tests.trainer.test_export import MANIFEST
from trainer.device import seeded
from trainer.obstacles import Cause, Obstacle
from trainer.progress import silent
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.state import uncertainty
from trainer.state.dynamics import analyze_cycle, learn_dynamics

pytestmark = pytest.mark.usefixtures("brief")
CPU = torch.device("cpu")


def learn(recording):
    with seeded(0):
        return learn_dynamics(recording, find_rhythm(recording), 1, 0, CPU, silent)


def error(dynamics):
    samples, orbit = dynamics.fit.samples, dynamics.orbit
    states = orbit.states * samples.scale + samples.center
    return oscillators.sensitivity_error(orbit.sensitivity / samples.scale, states)


def test_measurement_noise_is_measured_and_does_not_hide_the_sensitivity():
    dynamics = learn(oscillators.record(400, noise=0.05))
    assert dynamics.fit.measurement_noise == pytest.approx(0.05, rel=0.1)
    assert error(dynamics) < 0.06


@pytest.fixture(scope="module")
def kicked(brief):
    random, dt = np.random.default_rng(1), oscillators.PERIOD / 60.3
    z, stretches = np.array([1 + 0j]), []
    for length in random.integers(120, 240, 120):
        stretches.append(oscillators.flow(z, None, dt * np.arange(length + 1))[0])
        z = oscillators.oscillation(stretches[-1][-1:]) * (1 + 0.3 * random.choice([-1, 1]))
    trajectory = np.concatenate([stretch[:-1] for stretch in stretches])
    return learn(replace(oscillators.record(1), trajectories=[trajectory]))


def test_kicks_in_one_long_trial_are_cut_out_and_give_the_sensitivity(kicked):
    assert kicked.fit.kicks == pytest.approx(119, abs=6)
    assert error(kicked) < 0.02


def waves(*harmonics, variation=0.0):
    """60 cycles of a channel for each complex harmonic: 1 is cos θ, and 2j is sin 2θ."""
    lengths = 40.3 * np.exp(variation * np.random.default_rng(0).normal(size=60))
    phase = 2 * np.pi * np.interp(np.arange(lengths.sum()), np.cumsum(lengths), np.arange(60))
    x = np.column_stack([np.cos(abs(k) * phase - np.angle(k)) for k in harmonics])[41:]
    return Recording([x], 1.0, [f"x{k}" for k in range(len(harmonics))])


def half_hidden(count, **options):
    whole = oscillators.record(count, channels=4, **options)
    seen = [trial[:, [0, 3]] for trial in whole.trajectories]
    return replace(whole, trajectories=seen, channels=["a", "d"])


def one_sided():
    """Every trial starts off the cycle, but none moves the spiral."""
    radii, spirals = oscillators.starts(100, np.random.default_rng(0), channels=4)
    whole = oscillators.record(1, channels=4)
    times = whole.dt * np.arange(180)
    return replace(whole, trajectories=list(oscillators.flow(radii, 0 * spirals, times)))


OBSTACLES = {  # the data, whether one sample cannot be its state, and words of the advice
    Cause.ONE_CHANNEL: (lambda: waves(1), True, "one channel"),
    Cause.IRREGULAR_RHYTHM: (lambda: waves(1, 1j, variation=0.2), True, r"vary by 1\d%"),
    Cause.AMBIGUOUS_STATES: (lambda: waves(1, 2), True, r"[2-5]\d% of the states"),
    Cause.UNDISTURBED: (lambda: oscillators.record(30, spread=0), False, "start off the cycle"),
    Cause.FEW_DISTURBANCES: (
        lambda: oscillators.record(5, channels=4, spread=0.05),
        False,
        r"too few disturbances, about [3-5],.* more of them",
    ),
    Cause.ONE_SIDED_DISTURBANCES: (one_sided, False, "leave out some direction"),
    Cause.DISTURBED_BELOW_NOISE: (
        lambda: oscillators.record(30, spread=0.01, noise=0.05),
        False,
        r"noise, which is about 0\.0[3-6] ",
    ),
    Cause.UNPREDICTABLE_STEPS: (lambda: half_hidden(200), True, "variable is missing"),
    Cause.CORRELATED_ERRORS: (lambda: half_hidden(60, noise=0.03), True, "variable is missing"),
}


def obstacle_to(fit):
    with pytest.raises(Obstacle) as raised:
        analyze_cycle(fit, 1)
    return raised.value


def check(obstacle, cause, needs_window, words):
    assert (obstacle.cause, obstacle.needs_window) == (cause, needs_window)
    noted = obstacle.noted_in(MANIFEST)
    assert noted.training["obstacle"] == cause.name.lower()
    assert re.search(words, noted.warnings[-1]), noted.warnings


@pytest.mark.parametrize("cause", OBSTACLES, ids=lambda cause: cause.name)
def test_data_that_cannot_give_the_dynamics_is_told_its_own_reason(cause):
    record, *expected = OBSTACLES[cause]
    check(learn(record()), cause, *expected)


def test_noisy_data_with_too_many_channels_is_told_so(monkeypatch):
    monkeypatch.setattr("trainer.state.dynamics.MAX_CHANNELS", 1)
    outcome = learn(oscillators.record(100, noise=0.02))
    check(outcome, Cause.TOO_MANY_CHANNELS, False, "fills 2 directions.* at most 1")


def test_a_field_with_no_cycle_at_the_rhythms_period_is_not_used(kicked):
    fit = copy.copy(kicked.fit)
    fit.field = copy.deepcopy(fit.field)
    fit.field.speed *= 1.5
    outcome = obstacle_to(fit)
    check(outcome, Cause.NO_STABLE_CYCLE, False, r"period of 2\.[01]")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_cycle_that_a_change_of_the_field_loses_is_not_used(kicked, monkeypatch):
    monkeypatch.setattr(uncertainty, "NUDGE", 1e4)
    outcome = obstacle_to(kicked.fit)
    check(outcome, Cause.FRAGILE_CYCLE, False, "slightest change")
