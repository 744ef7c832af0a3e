"""Curves that a lopsided peak, an artefact, a clock or a damaged list of events could spoil."""

import numpy as np
import pytest

import phasesync
from phasesync import PhasesyncError
from tests.trainer.rhythm.signals import recording_of
from trainer.causal.window.response import fit_response
from trainer.fourier import FourierSeries
from trainer.readers.read import read_recording
from trainer.response.artefact import without_artefacts
from trainer.response.estimate import PHASES
from trainer.response.events import read_events
from trainer.rhythm.finding import find_rhythm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CELL = 4 * (1 - np.cos(PHASES))


def missed(curve, truth):
    return np.linalg.norm(curve[:, 0] - truth) / np.linalg.norm(truth)


def is_right(result, truth):
    return missed(result["sensitivity"], truth) < min(2 * result["error"][0], 0.2)


def test_a_lopsided_peak_is_phase_zero(shared):
    truth = np.loadtxt(shared / "exports/van-der-pol-right.csv", delimiter=",", skiprows=1)[:, 1]
    recording = read_recording(shared / "exports/van-der-pol.npz")
    x = recording.trajectories[0]
    x += 0.05 * np.random.default_rng(0).normal(size=x.shape)
    result = phasesync.response(x, u=recording.stimuli[0], dt=recording.dt)
    assert is_right(result, truth)
    assert result["lag"] == [0]
    learned = fit_response(recording, find_rhythm(recording))
    curve = FourierSeries(learned.coefficients).at(PHASES + learned.peak)
    assert missed(curve, truth) < 2 * learned.errors[0]


def test_an_artefact_is_subtracted_or_named(shared):
    file = shared / "exports/pulsed-cell-with-artefact.npz"
    result = phasesync.response(file)
    assert is_right(result, CELL)
    assert "artefact in V" in str(result["warnings"])
    recording = read_recording(file)
    assert "artefact in V" in str(fit_response(recording, find_rhythm(recording)).warnings)


def test_a_filtered_artefact_goes_and_evoked_spikes_stay():
    random = np.random.default_rng(0)
    x, u = np.cos(np.arange(9000) / 9), 1.0 * (random.random(9000) < 0.01)
    spikes = np.roll(u * (random.random(9000) < 0.3), 3)
    for trace, left in (np.convolve(u, [0, 3, 2, 1])[:9000], 0), (5 * spikes, 5 * spikes):
        recording = recording_of([x + trace], 1, stimuli=[u[:, None]], inputs=["I"])
        clean = without_artefacts(recording)[0].trajectories[0][:, 0]
        assert np.abs(clean - x - left).max() < 0.3


def test_neo_objects_keep_their_clock_and_their_unit(shared):
    neo, units = pytest.importorskip("neo"), pytest.importorskip("quantities")
    cell, start = np.load(shared / "exports/pulsed-cell.npz"), 0.03 * units.s
    times = np.loadtxt(shared / "exports/spikes-right.csv", skiprows=1) * units.s + start
    voltage, current = (
        neo.AnalogSignal(own, "mV", sampling_period=1 * units.ms, t_start=start)
        for own in (cell["x"], cell["u"][0])
    )
    spikes = neo.SpikeTrain(times.rescale("ms"), t_start=start, t_stop=21 * units.s)
    for data, events in (voltage, spikes), (None, spikes), (voltage, neo.Event(times)):
        assert is_right(phasesync.response(data, u=current, events=events), CELL)
    with pytest.raises(PhasesyncError, match="time_slice"):
        phasesync.response(voltage, u=current.time_shift(start), events=spikes)


@pytest.mark.parametrize(
    ("name", "words"), [("three-bad-cells", "lines 12, 32, 72"), ("trial-given-once", "[]")]
)
def test_a_damaged_list_of_events_gives_the_same_curve(shared, name, words):
    right, result = (
        phasesync.response(
            shared / "exports/events-current.csv",
            stimulus="I",
            events=shared / f"exports/events-{own}.csv",
        )
        for own in ("right", name)
    )
    assert result["period"] == pytest.approx(0.0999, abs=1e-4)
    assert is_right(result, right["sensitivity"][:, 0])
    assert words in str(result["warnings"])


def test_a_trial_is_not_guessed_where_the_times_begin_again(tmp_path):
    file = tmp_path / "events.csv"
    file.write_text("t,trial\n1,1\n2,\n3,\n1,\n2,\n1,3\n", "utf-8")
    with pytest.raises(PhasesyncError, match="no trial in line 5"):
        read_events(file)


def test_any_unreadable_time_is_named_by_its_line(tmp_path):
    random, file = np.random.default_rng(0), tmp_path / "events.csv"
    for _ in range(20):
        ending, bad = random.choice(["\n", "\r\n"]), random.integers(3, 38)
        lines = [*["# spikes"] * random.integers(3), "t,trial", *(f"{k}.5,1" for k in range(40))]
        lines[bad] = random.choice(["#REF!", "", "nan", "x"]) + ",1"
        file.write_bytes(ending.join([*lines, ""]).encode())
        events = read_events(file)
        assert np.isnan(events.times).sum() == 1
        assert f"line {bad + 1}," in events.warnings[-1]
