import numpy as np
import pytest

from controller.errors import PhasesyncError
from tests.trainer.rhythm.signals import (
    TAU,
    WAVES,
    lifelike,
    mean_period,
    recording_of,
    wandering_phase,
)
from trainer.rhythm.finding import find_rhythm


def of_lengths(kind, lengths):
    random = np.random.default_rng(0)
    ends = np.cumsum([0, *lengths * (1 + 0.03 * random.standard_normal(len(lengths)))])
    x = WAVES[kind](np.interp(np.arange(ends[-1]), ends, TAU * np.arange(len(ends))))
    return recording_of([x / x.std() + 0.1 * random.standard_normal(len(x))])


@pytest.mark.parametrize(("fast", "slow"), [("ecg", "breath"), ("sine", "sine")])
def test_rhythms_that_run_together_are_listed_and_either_can_be_chosen(fast, slow):
    random = np.random.default_rng(1)
    beat = wandering_phase(random, 140, 60, 0.03)
    breath = wandering_phase(random, 34, 282, 0.05)[: len(beat)]
    x, y = WAVES[fast](beat), WAVES[slow](breath)
    recording = recording_of([x / x.std() + y / y.std()])
    periods = [mean_period(beat), mean_period(breath)]
    rhythm = find_rhythm(recording)
    assert [found.period for found in rhythm.found] == pytest.approx(periods, rel=0.02)
    assert "several rhythms" in rhythm.warnings[0]
    chosen = find_rhythm(recording, 250)
    assert chosen.refusal is None
    assert abs(np.nanmean(np.exp(1j * (chosen.phases[0] - breath)))) > 0.98


@pytest.mark.parametrize(("kind", "periods"), [("sine", (50, 100)), ("ecg", (100, 75))])
def test_each_rate_is_listed_with_its_own_stretch(kind, periods):
    recording = of_lengths(kind, np.repeat(periods, [40, 30]))
    rhythm = find_rhythm(recording)
    assert "The rate changes" in rhythm.warnings[0]
    assert "(another rhythm)" in rhythm.warnings[1]
    early, late = sorted(rhythm.found, key=lambda found: found.start)
    assert [early.period, late.period] == pytest.approx(periods, rel=0.02)
    assert [early.cycles, late.cycles] == pytest.approx([40, 30], abs=3)
    assert [early.stop, late.start] == pytest.approx([40 * periods[0]] * 2, abs=250)
    chosen = find_rhythm(recording, 1.1 * periods[1])
    assert chosen.period == pytest.approx(periods[1], rel=0.02)
    assert np.isnan(chosen.phases[0][: 37 * periods[0]]).all()


def test_a_modulation_that_is_nearly_in_step_is_a_rhythm_of_its_own():
    phase = wandering_phase(np.random.default_rng(0), 200, 50, 0.01)
    swell = 0.3 * np.sin(phase / 4.1)
    rhythm = find_rhythm(recording_of([np.cos(phase) * (1 + swell) + swell]))
    assert [found.period for found in rhythm.found] == pytest.approx([50, 205], rel=0.01)


def test_a_rate_that_swings_back_and_forth_is_one_rhythm():
    rhythm = find_rhythm(of_lengths("sine", np.tile(np.repeat([80, 115], 8), 5)))
    assert [found.cycles for found in rhythm.found] == pytest.approx([80], abs=1)


def test_a_rate_that_drifts_is_one_rhythm():
    rhythm = find_rhythm(of_lengths("ecg", np.linspace(130, 70, 100)))
    assert [found.cycles for found in rhythm.found] == pytest.approx([100], abs=1)


@pytest.mark.parametrize(
    ("kind", "period"), [("sine", 1e-9), ("ecg", 30), ("ecg", 200), ("sine", 1e9)]
)
def test_a_period_with_no_rhythm_is_an_error_that_names_the_rhythm_found(kind, period):
    x, phase = lifelike(np.random.default_rng(2), kind, cycles=50, variation=0.02, drift=0)
    with pytest.raises(PhasesyncError, match=rf"near .* Found: {int(mean_period(phase))}"):
        find_rhythm(recording_of([x]), period)


@pytest.mark.parametrize("period", [0, -1, np.nan, np.inf, "1"])
def test_a_period_must_be_a_positive_number(period):
    with pytest.raises(PhasesyncError, match="positive number"):
        find_rhythm(recording_of([np.arange(100.0)]), period)
