import numpy as np

from tests.trainer.causal.window.test_response import DT, judged, true_response
from tests.trainer.rhythm.signals import TAU, WAVES, recording_of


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
