"""The probe on a rhythm that waxes and wanes."""

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.control.settings import Settings
from controller.probe.probe import Probe
from controller.probe.spectrum import find_peak
from controller.probe.subject import Stimulation
from controller.wire.messages import Hello, State

PERIOD = BLOCK = 20  # samples
DT = 1 / 64  # far from the mains, in seconds and in ms


def probed(stimulation, decay, start=0.0, seed=0, **settings):
    """A resonance that noise drives. Returns the probe once it ends, and each cycle's stimulus."""
    settings = settings if stimulation.amplitude else {"limit": np.inf} | settings
    probe, random = Probe(Settings(**settings), stimulation), np.random.default_rng(seed)
    probe.join(Hello("p", 1, ["X"], DT, BLOCK, BLOCK))
    pole, memory, u, peaks = np.exp(2j * np.pi / PERIOD - decay), [start + 0j], np.zeros(BLOCK), []
    while not probe.finished and len(peaks) < 4000:
        kicks = u + random.normal(size=(BLOCK, 2)) @ [1, 1j]
        z, memory = lfilter([1], [1, -pole], kicks, zi=memory)
        x = (z.real + random.normal(size=BLOCK)).astype("f4")[:, None, None]
        peaks.append(np.abs(u).max())
        (command,) = probe.step([State("p", len(peaks), DT * BLOCK * len(peaks), x[-1], block=x)])
        u = DT * command.plan.ravel()
        probe.settle()
    return probe, np.array(peaks)


@pytest.mark.parametrize("decay", [0.005, 0.1])
def test_it_is_stimulated_throughout_for_the_cycles_asked_for(decay):
    """A broad resonance may take longer than that to hear, but it is never cut short."""
    stimulation = Stimulation(0.5 / DT, 2 * DT, 400, seed=0)
    runs = [probed(stimulation, decay, seed=seed)[1] for seed in range(5)]
    assert min(map(len, runs)) > 360
    assert np.median([len(peaks) for peaks in runs]) < 560
    assert np.mean(np.concatenate(runs) == 0.5) > 0.97


def test_one_that_was_heard_at_its_largest_gets_its_stimulus_back():
    _, peaks = probed(Stimulation(cycles=200, seed=0), 0.01, start=1000)
    first = peaks[peaks > 0][0]
    assert peaks[np.argmax(peaks > 0) :].min() == 0
    assert np.all(peaks[-100:] == first)


def test_under_a_limit_the_stimulus_rises_until_its_effect_is_known():
    probe, peaks = probed(Stimulation(seed=0), 0.03, limit=1 / DT)
    assert peaks[peaks > 0][0] < 0.25 < peaks[-1] <= 1
    assert probe.error <= 0.101
    assert len(peaks) < 2500


@pytest.mark.parametrize("pole", [0, 0.9, 1])
def test_only_a_peak_in_the_spectrum_is_a_rhythm(pole):
    random = np.random.default_rng(0)
    for count in np.geomspace(64, 20_000, 30).astype(int):
        background = lfilter([1], [1, -pole], random.normal(size=count))
        assert not find_peak(background).sure_period
    rhythm = lfilter([1], [1, -np.exp(2j * np.pi / PERIOD - 0.03)], random.normal(size=count)).real
    assert find_peak(background + 3 * rhythm).sure_period == pytest.approx(PERIOD, rel=0.05)
