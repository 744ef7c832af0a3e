import numpy as np
import pytest
from scipy import signal

from controller.errors import PhasesyncError
from tests.trainer.rhythm.signals import (
    TAU,
    WAVES,
    humps,
    lifelike,
    mean_period,
    recording_of,
    wandering_phase,
)
from trainer.readers.options import ReadOptions
from trainer.readers.read import recording_from_arrays
from trainer.rhythm.finding import find_rhythm
from trainer.rhythm.hum import find_hum


def hum(samples, period):
    angle = TAU * np.arange(samples) / period
    return np.sin(angle) + 0.3 * np.sin(3 * angle + 2) + 0.1 * np.sin(5 * angle)


@pytest.mark.parametrize(
    ("kind", "rate", "mains"), [("ecg", 500, 50.05), ("sine", 0.5, 0.06)], ids=["s", "ms"]
)
def test_mains_hum_is_not_the_rhythm(kind, rate, mains):
    x, phase = lifelike(np.random.default_rng(3), kind, cycles=30, period=400)
    rhythm = find_rhythm(recording_of([x + 2 * hum(len(x), rate / mains)], 1 / rate))
    assert rhythm.period == pytest.approx(mean_period(phase) / rate, rel=0.02)
    assert "mains hum" in rhythm.warnings[0]


def test_a_period_chooses_the_hum_but_no_multiple_of_it():
    x, _ = lifelike(np.random.default_rng(3), "sine", cycles=25, period=200)
    recording = recording_of([x + hum(len(x), 10)], 1 / 500)
    assert find_rhythm(recording, 0.022).period == pytest.approx(0.02, rel=0.01)
    with pytest.raises(PhasesyncError, match="no rhythm with a period near"):
        find_rhythm(recording, 0.08)


def test_hum_is_removed_from_under_spikes_without_ringing():
    spikes = 90 * humps(wandering_phase(np.random.default_rng(0), 20, 400, 0.1), (0, 0.02, 1))
    x = (spikes + hum(len(spikes), 500 / 59.97))[:, None]
    (found,) = find_hum(recording_of([x], 1 / 500))
    assert 500 * found.frequency == pytest.approx(59.97, abs=0.02)
    assert np.abs(found.removed_from(x)[:, 0] - spikes).max() < 0.2


@pytest.mark.parametrize("hertz", [40, 130])
def test_a_rhythm_may_be_near_the_hum_or_faster(hertz):
    x = np.cos(wandering_phase(np.random.default_rng(1), 3 * hertz, 2000 / hertz, 0.02))
    rhythm = find_rhythm(recording_of([x + 3 * hum(len(x), 40)], 1 / 2000))
    assert rhythm.period == pytest.approx(1 / hertz, rel=0.01)


@pytest.mark.parametrize(("rate", "hertz"), [(250, 60), (1000, 49.9), (2000, 100)])
def test_hum_alone_is_refused_unless_its_period_is_given(rate, hertz):
    x = hum(3000, rate / hertz) + 0.1 * np.random.default_rng(2).standard_normal(3000)
    recording = recording_of([x], 1 / rate)
    assert "mains hum" in find_rhythm(recording).refusal
    rhythm = find_rhythm(recording, 1 / hertz)
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(1 / hertz, rel=0.01)


def test_a_neuron_may_fire_at_the_mains_frequency():
    x = humps(TAU * np.arange(20_000) / 200, (0, 0.2, 1))
    rhythm = find_rhythm(recording_of([x], 1e-4))
    assert rhythm.refusal is None
    assert rhythm.period == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize(
    ("wave", "hertz"),
    [(signal.sawtooth, 30), (signal.square, 10), (signal.square, 30), (WAVES["pulse"], 20)],
)
def test_a_harmonic_at_the_mains_frequency_is_not_called_hum(wave, hertz):
    x = wave(TAU * hertz * np.arange(3000) / 1000 + 0.01)
    x += 0.01 * np.random.default_rng(3).standard_normal(3000)
    rhythm = find_rhythm(recording_of([x], 1e-3))
    assert rhythm.period == pytest.approx(1 / hertz, rel=0.005)
    assert rhythm.warnings == []


def test_there_is_no_mains_in_a_series_of_years():
    x = np.sin(TAU * np.arange(600) / 20)
    assert find_rhythm(recording_of([x], time_unit="years")).warnings == []


@pytest.mark.parametrize(("cycles", "spacing"), [(30, 10.2), (30, 2.5), (7, 28)])
def test_a_sensor_read_in_every_few_rows_is_no_rhythm(cycles, spacing):
    random = np.random.default_rng(4)
    x, phase = lifelike(random, "sine", cycles=cycles)
    padded = np.zeros(len(x))
    rows = np.arange(0, len(x), spacing).astype(int)
    padded[rows] = 1 + 0.01 * random.standard_normal(len(rows))
    recording = recording_from_arrays(np.column_stack([x, padded]), ReadOptions(dt=1))
    assert find_rhythm(recording).period == pytest.approx(mean_period(phase), rel=0.02)
    assert recording.warnings[-1] == "Left out what is mostly empty: x2."
