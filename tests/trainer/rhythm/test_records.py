"""Short, fading, uneven and bursty records, and those that only look like them."""

import json
import re

import numpy as np
import pytest
from scipy import signal

from tests.trainer.rhythm.records import NO_RHYTHM, activity, ecg, sweeps, well
from tests.trainer.rhythm.signals import lifelike, recording_of
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording
from trainer.rhythm import blocks
from trainer.rhythm.finding import choose_rhythm, find_rhythm
from trainer.rhythm.result import crossings

DAY = 86_400


def exported(shared, name, wanted=None, **options):
    recording = read_recording([shared / "exports" / name], ReadOptions(**options))
    return choose_rhythm(recording, wanted)


def period_of(x, wanted=None):
    return find_rhythm(recording_of([x]), wanted).period or 0


@pytest.mark.parametrize(
    ("name", "options", "period", "tolerance"),
    [
        ("reporter-on-a-trend.csv", {}, 144, 0.04),
        ("fading-reporter.csv", {}, 25, 0.02),
        ("fading-reporter.csv", {"wanted": 24}, 25, 0.02),
        ("slowing-on-a-trend.csv", {}, 17, 0.06),
        ("light-for-two-days.csv", {}, 1440, 0.02),
        ("monitor-two-peaks-a-day.txt", {"wanted": DAY}, DAY, 0.02),
        ("hours-named-timesh.csv", {}, 24, 0.01),
    ],
)
def test_a_record_too_short_to_train_on_has_a_period(shared, name, options, period, tolerance):
    rhythm = exported(shared, name, **options)
    assert rhythm.period == pytest.approx(period, rel=tolerance)
    assert "too few" in rhythm.refusal


def test_inspect_shows_the_period_of_a_fading_reporter(shared, cli):
    file = shared / "exports" / "fading-reporter.csv"
    found = json.loads(cli("inspect", file, "--json").stdout)
    assert (round(found["period"]), found["trainable"]) == (25, False)
    assert re.search(r"Period +2[45]\.\d+ h", cli("inspect", file).stdout)


def test_the_seventh_well_has_its_own_period(shared):
    table = np.loadtxt(shared / "exports" / "wells-named-by-number.csv", delimiter=",", skiprows=1)
    assert period_of(table[:, 8]) / 6 == pytest.approx(27, rel=0.01)


def test_most_wells_get_their_period_and_none_a_wrong_one():
    wells = [well(np.random.default_rng(seed)) for seed in range(32)]
    shares = np.array([period_of(x) / period for x, period in wells])
    assert np.count_nonzero(shares) >= 28
    assert shares[shares > 0] == pytest.approx(1, abs=0.07)


def test_flashes_and_a_dropout_do_not_hide_a_well():
    x, period = well(np.random.default_rng(1))
    x[[90, 333, 610]] += 400
    x[420:435] = 0
    assert period_of(x) == pytest.approx(period, rel=0.03)


def test_short_records_with_no_rhythm_seldom_get_a_period():
    records = [
        make(np.random.default_rng(seed), samples).astype(float)
        for make in NO_RHYTHM.values()
        for seed, samples in enumerate([60, 150, 150, 400, 400, 1000])
    ]
    assert sum(period_of(x) > 0 for x in records) <= 1


def test_one_step_in_each_sweep_is_no_rhythm(shared):
    assert exported(shared, "one-step-a-sweep.atf").period is None
    for seed in range(2):
        assert find_rhythm(recording_of(sweeps(np.random.default_rng(seed)))).period is None


def assert_marked_once_each(marks, beats):
    offsets = marks[np.abs(marks[:, None] - beats).argmin(axis=0)] - beats
    assert len(marks) == len(beats)
    assert offsets == pytest.approx(np.median(offsets), abs=3)


def test_a_heart_whose_rate_swings_is_one_rhythm_marked_at_every_beat(shared):
    name = "ecg-sinus-arrhythmia.npy"
    rhythm = exported(shared, name, rate=125)
    assert rhythm.period == pytest.approx(0.695, rel=0.005)
    assert (rhythm.refusal, rhythm.warnings, len(rhythm.found)) == (None, [], 1)
    beats, _ = signal.find_peaks(np.load(shared / "exports" / name).ravel(), height=0.6)
    assert_marked_once_each(crossings(rhythm.phases[0]), beats)


@pytest.mark.parametrize("seed", range(2))
def test_so_are_other_hearts(seed):
    x, beats = ecg(np.random.default_rng(seed), beats=80)
    assert_marked_once_each(crossings(find_rhythm(recording_of([x])).phases[0]), beats)


@pytest.mark.parametrize("wanted", [None, DAY])
def test_counts_of_movement_repeat_daily(shared, wanted):
    rhythm = exported(shared, "activity-25-days.npy", wanted, dt=60)
    assert rhythm.period == pytest.approx(DAY, rel=0.01)
    assert rhythm.refusal is None


@pytest.mark.parametrize(("peaks", "wanted"), [(1, None), (2, 1440)])
def test_so_do_two_weeks_of_other_counts(peaks, wanted):
    counts = activity(np.random.default_rng(0), 14, peaks)
    assert period_of(counts, wanted) == pytest.approx(1440, rel=0.02)


def test_the_band_suggested_after_a_high_pass_is_the_rhythm_s(shared):
    refusal = exported(shared, "eeg-alpha-after-high-pass.npy", rate=100).refusal
    low, high = map(float, re.search(r"try --band (.+),(.+)\.", refusal).groups())
    assert np.sqrt(low * high) == pytest.approx(10.3, rel=0.05)


@pytest.mark.parametrize("order", [2, 4])
def test_a_filter_s_corner_is_no_peak(order):
    pink = NO_RHYTHM["pink noise"](np.random.default_rng(0), 20_000)
    x = signal.sosfiltfilt(signal.butter(order, 0.5, "high", fs=100, output="sos"), pink)
    refusal = choose_rhythm(recording_of([x], 0.01), band=(0.45, 0.9)).refusal
    assert "no rhythm above the background" in refusal
    assert "try --band" not in refusal


@pytest.mark.parametrize("band", [None, (8, 12)])
def test_working_in_blocks_changes_no_phase(monkeypatch, band):
    x, _ = lifelike(np.random.default_rng(0), "sine", cycles=400, variation=0.03)
    hum = 2 * np.sin(np.pi * np.arange(len(x)) / 10)
    recording = recording_of([np.column_stack([x + hum, hum - x])], 1e-3)
    whole = choose_rhythm(recording, band=band)
    monkeypatch.setattr(blocks, "MAX_BLOCK", 2**13)
    parts = choose_rhythm(recording, band=band)
    assert parts.cycles == whole.cycles == pytest.approx(400, rel=0.01)
    inside = slice(500, -500)
    assert np.abs(parts.phases[0] - whole.phases[0])[inside].max() <= 0.02
