"""Z from a map, where an offset is gone by the next sample and only its effect is left."""

import numpy as np
import pytest
import torch

from tests.trainer.state import oscillators
from tests.trainer.state.oscillators import RADIAL_RATE, SCALES
from trainer.device import seeded
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.state.dynamics import analyze_cycle, usable_samples
from trainer.state.map_fit import MapFit

# From the oscillator's two channels and a fleeting offset, to the three that are recorded.
MIXING = np.array([[1, 0, 0], [0, 1, 1 / SCALES[1]], [0.5 * SCALES[0], 0, 1]])
UNMIXING = np.linalg.inv(MIXING)


@pytest.fixture(scope="module")
def dynamics(brief):
    """With a whole number of samples a period, a run meets the same few states for ever."""
    plain, random = oscillators.record(300, per_period=64), np.random.default_rng(0)
    x = np.pad(plain.trajectories, [(0, 0), (0, 0), (0, 1)])
    x[:, 0, 2] = random.normal(0, 0.3, len(x))
    recording = Recording(list(x @ MIXING), plain.dt, list("abc"))
    with seeded(0):
        samples = usable_samples(recording, find_rhythm(recording), random, logarithms=False)
        fit = MapFit(samples, random, torch.device("cpu"))
        fit.fit(lambda _: None)
        return analyze_cycle(fit, 1)


def test_the_map_gives_z_along_the_fleeting_offset_too(dynamics):
    orbit, chart = dynamics.orbit, dynamics.fit.samples.chart
    states = chart.raw(orbit.states)
    own = oscillators.sensitivity(oscillators.phase(states @ UNMIXING))
    true = np.pad(own, [(0, 0), (0, 1)]) @ UNMIXING.T * states.std(axis=0)
    found = chart.raw_gradients(orbit.sensitivity, orbit.states) * states.std(axis=0)
    assert np.linalg.norm(true[:, 2]) > 0.2 * np.linalg.norm(true)
    error = np.linalg.norm(found - true) / np.linalg.norm(true)
    assert error < min(0.05, 3 * dynamics.uncertainty.width)


def test_the_map_has_the_true_cycle_period_and_decay_rate(dynamics):
    orbit, samples = dynamics.orbit, dynamics.fit.samples
    states = samples.chart.raw(orbit.states) @ UNMIXING
    assert np.abs(oscillators.oscillation(states)) == pytest.approx(1, abs=0.01)
    assert np.diff(np.unwrap(oscillators.phase(states))).std() < 0.05 * 2 * np.pi / len(states)
    assert orbit.period / samples.omega == pytest.approx(oscillators.PERIOD, rel=1e-3)
    assert dynamics.modes[0].exponent * samples.omega == pytest.approx(RADIAL_RATE, rel=0.1)
