"""Pulses on a real rhythm, against its phase by hindsight."""

import numpy as np
from scipy import signal, stats

import phasesync
from phasesync.bench.pulses import BAND, RATE, play


def test_blanked_pulses_meet_the_trough_of_theta_through_their_own_artefacts(shared):
    x = np.load(shared / "recordings" / "theta.npy").ravel().astype(float)
    truth = np.angle(signal.hilbert(signal.filtfilt(*signal.butter(2, BAND, "band", fs=RATE), x)))
    model = phasesync.train(x[:45_000], band=BAND, rate=RATE, progress=False)
    pulses, held_out = {"at": "trough", "blanking": 0.012}, x[45_000:-1000]
    onsets = play(model, held_out, pulses, 10, 20, 50 * x.std()).onsets
    assert abs(np.degrees(stats.circmean(truth[45_000 + onsets])) - 180) < 10
    assert np.degrees(stats.circstd(truth[45_000 + onsets])) < 27
    assert len(onsets) / len(held_out) * RATE > 2.7
    assert np.diff(onsets).min() >= 0.2 * RATE
    assert len(play(model, held_out, pulses | {"skip_lulls": False}, 10, 20).onsets) > len(onsets)
