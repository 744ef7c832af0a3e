import numpy as np
import pytest

import phasesync
from tests.trainer.state import oscillators

pytestmark = [pytest.mark.usefixtures("brief"), pytest.mark.filterwarnings("ignore::UserWarning")]


def test_three_amplitudes_hold_a_complex_pair_and_a_real_mode_and_the_whole_state(monkeypatch):
    monkeypatch.setattr("trainer.state.amplitude_fit.STEPS", 700)
    monkeypatch.setattr("trainer.state.phase_fit.STEPS_A_BATCH", 1)
    recording = oscillators.record(300, channels=4)
    trained = phasesync.train(recording.trajectories, dt=recording.dt, amplitudes=3, progress=False)
    spiral, model = oscillators.SPIRAL_RATE, trained._model
    rates = [spiral.real, spiral.real, oscillators.RADIAL_RATE]
    assert trained.info["decay_rates"] == pytest.approx(rates, rel=0.03)
    assert trained.info["decay_frequencies"] == pytest.approx([0.9, -0.9, 0], rel=0.03)

    starts = oscillators.starts(300, np.random.default_rng(3), channels=4)
    states, later = oscillators.flow(*starts, np.array([0, 0.8])).swapaxes(0, 1)
    now, then = (model.encode(x)[:, 2:4] @ [1, 1j] for x in (states, later))
    assert np.median(np.abs(then / now - np.exp(0.8 * spiral))) < 0.05
    misses = (model.decode(model.encode(states)) - states) / oscillators.deviations(4)
    assert np.median(np.abs(misses)) < 0.05
