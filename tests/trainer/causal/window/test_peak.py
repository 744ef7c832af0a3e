"""Phase zero is the first channel's peak, so that separate models lock peak to peak."""

import numpy as np
import pytest

from controller.arrays import wrap
from tests.trainer.causal.window.test_response import DT, probed, true_response
from tests.trainer.rhythm.signals import TAU, recording_of
from trainer.causal.assembly import BAND_PHASES
from trainer.causal.layout import read_trajectory
from trainer.response.marks import find_peak, runs_of

# Each peaks at phase zero.
WAVES = {
    "spike": lambda phases: np.exp(60 * (np.cos(phases) - 1)) + 0.2 * np.sin(phases - 2),
    "ramp": lambda phases: np.interp(phases, [0, 0.6], [1, 0], period=TAU),
    "plateau": lambda phases: np.tanh(8 * np.cos(phases)),
    "burst": lambda phases: (np.abs(wrap(phases)) < 1) * (2 + np.cos(12 * phases)),
}


@pytest.mark.parametrize("name", WAVES)
def test_noise_does_not_move_the_peak_to_another_spike_or_along_a_plateau(name):
    phases = np.arange(8000) * TAU / 100.37
    for seed, origin in enumerate([0, 2, -3]):
        random = np.random.default_rng(seed)
        x = (wave := WAVES[name](phases - origin)) + 0.05 * wave.std() * random.normal(size=8000)
        peak = find_peak(recording_of([x], 1), runs_of([phases])).phase
        assert abs(wrap(np.array(peak - origin))) < 0.15


def test_a_models_phase_and_its_z_both_begin_at_the_peak(fit_briefly):
    recording, phases = probed(0, 0.5, spread=0)
    x = np.exp(2 * np.cos(phases - 2)) + np.sin(2 * (phases - 2)) ** 3 / 4
    model = fit_briefly(recording_of(x, DT, stimuli=recording.stimuli, inputs=recording.inputs))
    read = read_trajectory(model, x[0, :, None])[0]
    assert abs(np.nanmedian(wrap(read - phases[0] + 2))) < 0.08
    truth = true_response(BAND_PHASES + 2)
    misses = np.linalg.norm(model.sensitivity(BAND_PHASES) - truth, axis=0)
    assert np.all(misses < 0.25 * np.linalg.norm(truth, axis=0))
