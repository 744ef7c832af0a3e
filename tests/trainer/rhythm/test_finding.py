import numpy as np
import pytest

from tests.trainer.rhythm.signals import (
    TAU,
    WAVES,
    heart_sounds,
    lifelike,
    mean_period,
    recording_of,
    wandering_phase,
)
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording
from trainer.rhythm.finding import find_rhythm
from trainer.rhythm.result import crossings


def scatter(found, true):
    offsets = np.exp(1j * (found - true))[np.isfinite(found)]
    return np.angle(offsets / offsets.mean()).std()


@pytest.mark.parametrize(
    ("name", "options", "period", "cycles"),
    [
        ("neuron.abf", {"trials": "17", "start": 0.2, "stop": 0.64}, 0.00787, 56),
        ("wake.dat", {"start": 120}, 5.584, 32),
        ("pulse-short.mat", {"rate": 100}, 1.019, 24),
        ("pulse.csv", {}, 0.615, 1100),
        ("gait.csv", {"rate": 204.8}, 1.09, 31),
    ],
)
def test_real_recordings_give_the_period_that_their_peaks_do(shared, name, options, period, cycles):
    rhythm = find_rhythm(read_recording([shared / "recordings" / name], ReadOptions(**options)))
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(period, rel=0.015)
    assert rhythm.cycles == pytest.approx(cycles, rel=0.05)


@pytest.mark.parametrize(
    ("name", "rate", "wanted", "period", "cycles", "hum"),
    [
        ("spikes-under-fainter-hum.csv", 500, None, 0.8, 40, True),
        ("only-hum.csv", None, 1 / 60, 1 / 60, 360, True),
        ("true-50-hz-rhythm.csv", None, 0.02, 0.02, 500, True),
        ("sawtooth-10-hz.csv", None, None, 0.1, 40, False),
        ("spikes-12-hz.csv", None, None, 1 / 12, 48, False),
        ("two-harmonics-25-hz.csv", None, None, 0.04, 100, False),
        ("aux-every-tenth-sample.txt", 250, None, 0.319, 31, False),
        ("heart-sounds-tone-bursts.csv", 1000, None, 0.8, 30, False),
        ("heart-clicks-noise-bursts.csv", 1000, None, 0.8, 30, False),
    ],
)
def test_made_up_cases_give_the_rhythm_that_they_were_made_with(
    shared, name, rate, wanted, period, cycles, hum
):
    rhythm = find_rhythm(read_recording([shared / "cases" / name], ReadOptions(rate=rate)), wanted)
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(period, rel=0.015)
    assert rhythm.cycles == pytest.approx(cycles, abs=1)
    assert any("mains hum" in warning for warning in rhythm.warnings) == hum


@pytest.mark.parametrize(("carrier", "second"), [("tone", 0), ("noise", 0.6)])
def test_a_beat_made_of_bursts_is_marked_once_a_beat(carrier, second):
    x, phase = heart_sounds(np.random.default_rng(8), carrier, second)
    rhythm = find_rhythm(recording_of([x]))
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(mean_period(phase), rel=0.01)
    assert scatter(rhythm.phases[0], phase) < 0.15


def test_a_faint_steady_tone_does_not_outweigh_such_a_beat():
    x, phase = heart_sounds(np.random.default_rng(8), "noise", 0.6)
    rhythm = find_rhythm(recording_of([x + 0.1 * np.sin(np.arange(len(x)) / 27.3)]))
    assert rhythm.period == pytest.approx(mean_period(phase), rel=0.01)


def test_samples_that_hit_and_miss_an_edge_make_no_longer_cycle():
    x = np.sign(np.sin(TAU * 0.03 * np.arange(2000) + 0.01))
    assert find_rhythm(recording_of([x])).period == pytest.approx(1 / 0.03, rel=0.002)


TROUBLES = [
    {"variation": 0.15},
    {"noise": 0.7, "variation": 0.04},
    {"wander": 3, "variation": 0.03},
]


@pytest.mark.parametrize(("kind", "trouble"), list(zip([*WAVES] * 2, TROUBLES * 6, strict=False)))
def test_the_period_is_neither_a_harmonic_nor_the_wander(kind, trouble):
    x, phase = lifelike(np.random.default_rng(1), kind, cycles=60, **trouble)
    rhythm = find_rhythm(recording_of([x], dt=0.01))
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(0.01 * mean_period(phase), rel=0.03)


def test_marks_fall_on_the_beats_and_measure_their_variation():
    x, phase = lifelike(np.random.default_rng(2), "ecg", variation=0.1, drift=0)
    rhythm = find_rhythm(recording_of([x]))
    beats = np.interp(TAU * np.arange(1, 80), phase, np.arange(len(x)))
    assert np.abs(crossings(rhythm.phases[0])[:, None] - beats).min(axis=0).max() < 4
    assert rhythm.variation == pytest.approx(np.diff(beats).std() / np.diff(beats).mean(), rel=0.1)
    assert scatter(rhythm.phases[0][100:-100], phase[100:-100]) < 0.06


@pytest.mark.parametrize("violence", [20, 500])
def test_pauses_and_artefacts_are_left_out_and_named(violence):
    random = np.random.default_rng(4)
    x, _ = lifelike(random, "pulse", variation=0.04, wander=0, drift=0)
    x[2000:3500] = x.mean() + 0.02 * random.standard_normal(1500)
    x[6000:6300] += violence * random.standard_normal(300)
    rhythm = find_rhythm(recording_of([x], 0.01))
    assert rhythm.period == pytest.approx(1, rel=0.02)
    assert [stretch.reason for stretch in rhythm.left_out] == ["silence", "artefact"]
    known = np.isfinite(rhythm.phases[0])
    assert not known[2100:3400].any()
    assert known[:1800].all()
    assert known[3700:5800].all()
    assert "(silence)" in rhythm.warnings[0]


def test_a_long_and_violent_artefact_does_not_drown_the_rhythm():
    random = np.random.default_rng(0)
    x, phase = lifelike(random, "pulse", variation=0.04)
    x[3000:4000] += 100 * random.standard_normal(1000)
    assert find_rhythm(recording_of([x])).period == pytest.approx(mean_period(phase), rel=0.02)


def test_channels_without_the_rhythm_do_not_hide_it():
    random = np.random.default_rng(5)
    x, phase = lifelike(random, "breath")
    noise = random.standard_normal((len(x), 2))
    others = [1e6 * noise[:, 0], np.cumsum(noise[:, 1]), np.arange(len(x)), np.ones(len(x))]
    rhythm = find_rhythm(recording_of([np.column_stack([1e-6 * x, *others])]))
    assert rhythm.period == pytest.approx(mean_period(phase), rel=0.02)


def test_a_short_rhythm_is_found_in_a_long_silence():
    random = np.random.default_rng(6)
    phase = wandering_phase(random, 40, 100, 0.03)
    x = np.concatenate([np.zeros(60_000), WAVES["spikes"](phase), np.zeros(30_000)])
    rhythm = find_rhythm(recording_of([x + 0.003 * random.standard_normal(len(x))]))
    assert rhythm.period == pytest.approx(mean_period(phase), rel=0.02)
    assert rhythm.cycles == pytest.approx(40, abs=2)


def orbit(random, period=1.0, size=1.0, centre=0.0, samples=50):
    """Three periods of a start off a circular cycle, and its phase."""
    times = np.arange(3 * samples) / samples
    phase = TAU * times / period + random.uniform(0, TAU)
    radius = size * (1 + 0.35 * random.standard_normal() * np.exp(-times))
    return centre + radius[:, None] * np.column_stack([np.cos(phase), 1e3 * np.sin(phase)]), phase


@pytest.mark.parametrize(
    "other",
    [{"size": 0, "centre": 3}, {"period": 0.4, "size": 2}, {"period": 0.85}, {"centre": 4}],
    ids=["rest", "faster and larger", "a little faster", "elsewhere"],
)
def test_a_large_minority_on_another_attractor_is_left_out_and_counted(other):
    random = np.random.default_rng(7)
    strays = sorted(random.choice(200, 80, replace=False))
    states, phases = zip(
        *(orbit(random, **(other if k in strays else {})) for k in range(200)), strict=True
    )
    rhythm = find_rhythm(recording_of(states, 0.02))
    assert rhythm.refusal is None
    assert rhythm.strays == strays
    assert "80 of 200" in rhythm.warnings[0]
    assert rhythm.period == pytest.approx(1, rel=0.01)
    assert np.isnan(np.array(rhythm.phases)[strays]).all()
    found, true = (np.delete(each, strays, axis=0) for each in (rhythm.phases, phases))
    assert np.isfinite(found).all()
    assert scatter(found, true) < 0.1
