"""The probe chooses its amplitude and its length by what it has learned of Z."""

import numpy as np
import pytest

from controller.control.settings import Settings
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.wire.messages import Hello, State

CELLS, DT, BLOCK = 10, 0.02, 25  # the period is 1


def probed(noise, stimulation, stops_above=np.inf, sends_applied=False, **settings):
    """Cells with Z = 0.3 (1 − cos θ), until the probe ends. Returns it, and each block's peak."""
    settings = settings if stimulation.amplitude else {"limit": np.inf} | settings
    probe, random = Probe(Settings(**settings), stimulation), np.random.default_rng(0)
    probe.join(Hello("p", CELLS, ["V"], DT, BLOCK, BLOCK))
    phases, plan, peaks = random.uniform(0, 6, CELLS), np.zeros((BLOCK, CELLS, 1)), []
    sizes = np.full(CELLS, 2.5)
    while not probe.finished:
        kicks = noise * 2 * np.pi * np.sqrt(DT) * random.standard_normal((BLOCK, CELLS))
        x = np.empty((BLOCK, CELLS, 1), np.float32)
        for k in range(BLOCK):
            phases += DT * (2 * np.pi + 0.3 * (1 - np.cos(phases)) * plan[k, :, 0]) + kicks[k]
            x[k, :, 0] = sizes * np.sin(phases - 0.3)
        peaks.append(np.abs(plan).max())
        sizes[0] *= peaks[-1] <= stops_above
        applied = plan if sends_applied else None
        state = State("p", len(peaks), len(peaks) * BLOCK * DT, x[-1], block=x, applied=applied)
        plan = probe.step([state])[0].plan
        probe.settle()
    return probe, np.array(peaks)


def test_quiet_cells_are_moved_by_a_hundredth_of_a_cycle_in_the_shortest_run():
    probe, peaks = probed(0.003, Stimulation(seed=0), limit=5)
    effect = peaks[-1] * 0.3 * np.sqrt(1.5 / 25)  # a · rms(Z) · √(hold × period)
    assert effect == pytest.approx(0.07, rel=0.3)
    assert 50 < probe.cycles < 72
    assert probe.error < 0.1


@pytest.mark.parametrize("sends_applied", [False, True])
def test_noisy_cells_get_more_within_the_limit_until_z_is_known(sends_applied):
    probe, peaks = probed(0.04, Stimulation(seed=0), sends_applied=sends_applied, limit=2.5)
    assert peaks[peaks > 0][0] < 1.2
    assert 2.49 < peaks[-1] <= peaks.max() <= 2.5
    assert 60 < probe.cycles < 300
    assert probe.describe()["response_error"] == pytest.approx(0.1, abs=0.005)


def test_without_a_limit_it_never_rises_and_gives_up_in_the_end():
    probe, peaks = probed(0.08, Stimulation(seed=0))
    assert np.ptp(peaks[peaks > 0]) == 0
    assert CELLS * len(peaks) * BLOCK * DT < 4000
    assert "still uncertain" in probe.warnings()[0]


def test_a_given_amplitude_and_count_are_kept():
    probe, peaks = probed(0.04, Stimulation(0.5, cycles=40, seed=0), stops_above=0.4, limit=5)
    assert set(peaks) == {0, 0.5}
    assert probe.cycles in (40, 41, 42)


def test_it_backs_off_for_good_when_a_cell_stops():
    _, peaks = probed(0.04, Stimulation(cycles=80, seed=0), stops_above=1.8, limit=5)
    stopped = np.argmax(peaks > 1.8)
    assert stopped
    assert peaks[stopped + 12 :] == pytest.approx(peaks.max() / 2)
