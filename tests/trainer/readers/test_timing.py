"""Trials stay apart, uneven time is mended, and the recording says what was done."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import (
    DT,
    T,
    X,
    assert_is_the_wave,
    lines,
    read,
    said,
    save,
    wave,
)
from trainer.readers.options import ReadOptions
from trainer.readers.read import recording_from_arrays

LONG = np.arange(3000)
RANDOM = np.random.default_rng(0).uniform(-1, 1, len(LONG))


def read_stamped(tmp_path, stamps, x, **options):
    np.save(tmp_path / "a.npy", np.rec.fromarrays([stamps, *x.T], names="time,V,w"))
    return read(tmp_path / "a.npy", **options)


def worst_error(recording):
    """Against the wave itself, at the times that the recording claims for its samples."""
    return max(
        np.abs(x - wave(recording.origin(k).start + recording.dt * np.arange(len(x))))[:, 1].max()
        for k, x in enumerate(recording.trajectories)
    )


@pytest.mark.parametrize(
    ("dt", "tick"), [(1 / 300, 1e-3), (1 / 960, 1e-3), (0.01, 0.0156), (1 / 64, 1.0), (0.004, 0.01)]
)
def test_rounded_and_repeated_times_leave_the_samples_as_they_are(dt, tick, tmp_path):
    x = wave(dt * LONG)
    recording = read_stamped(tmp_path, np.floor(dt * LONG / tick + 1e-9) * tick, x)
    assert recording.dt == pytest.approx(dt, rel=1e-4)
    np.testing.assert_array_equal(recording.trajectories[0], x)
    assert "rounded or repeated" in said(recording)


def test_times_in_single_precision_are_even(tmp_path):
    x = wave(DT * LONG)
    recording = read_stamped(tmp_path, (40_000 + DT * LONG).astype(np.float32), x)
    np.testing.assert_array_equal(recording.trajectories[0], x)


def test_samples_stamped_in_packets_are_spread_out(tmp_path):
    x = wave(DT * LONG)
    recording = read_stamped(tmp_path, LONG // 10 * 10 * DT + LONG % 10 * 1e-5, x)
    assert recording.dt == pytest.approx(DT, rel=1e-4)
    np.testing.assert_array_equal(recording.trajectories[0], x)


@pytest.mark.parametrize("jitter", [0.05, 0.2, 0.45])
def test_jitter_is_resampled_and_not_taken_for_gaps(jitter, tmp_path):
    times = DT * (LONG + jitter * RANDOM * (LONG > 0))
    recording = read_stamped(tmp_path, times, wave(times))
    assert len(recording.trajectories) == 1
    assert recording.dt == pytest.approx(DT, rel=1e-3)
    assert worst_error(recording) < 0.01
    assert "resampled" in said(recording)
    assert "gap" not in said(recording)


def test_an_adaptive_solvers_steps_are_resampled(tmp_path):
    times = np.cumsum(np.append(0, 0.002 * np.exp(2.5 * np.sin(LONG / 30))))
    recording = read_stamped(tmp_path, times, wave(times))
    assert len(recording.trajectories) == 1
    assert worst_error(recording) < 0.02


@pytest.mark.parametrize(
    "stamp", [lambda t: t, lambda t: t + 0.002 * RANDOM, lambda t: t // 0.025 * 0.025]
)
def test_a_gap_splits_whatever_the_clock(stamp, tmp_path):
    times = DT * LONG + 1000.123 * (LONG >= 1000)
    recording = read_stamped(tmp_path, stamp(times), wave(times))
    assert recording.dt == pytest.approx(DT, rel=1e-3)
    assert [len(x) for x in recording.trajectories] == pytest.approx([1000, 2000], abs=2)
    assert recording.origin(1).start == pytest.approx(1010.123, abs=0.03)
    assert "1 gap" in said(recording)


@pytest.mark.parametrize("dropped", [[1500], [5, 6, 900], np.flatnonzero(RANDOM[1:-1] > 0.8) + 1])
def test_dropped_rows_are_bridged_at_the_true_rate(dropped, tmp_path):
    times = np.delete(DT * LONG, dropped)
    recording = read_stamped(tmp_path, times, wave(times))
    assert recording.dt == pytest.approx(DT)
    assert len(recording.trajectories[0]) == len(LONG)
    assert worst_error(recording) < 0.06
    assert f"Bridged {len(dropped)} missing" in said(recording)


def test_rows_written_twice_and_a_wild_stamp_are_mended(tmp_path):
    rows = np.sort(np.append(np.arange(400), np.arange(7, 400, 11)))
    stamps = T[rows]
    stamps[106] = -50
    assert_is_the_wave(read_stamped(tmp_path, stamps, X[rows]))


def test_missing_values_are_bridged_when_short_and_split_when_long():
    x = X.copy()
    x[:2], x[50:52, 0], x[200:260, 1] = np.nan, np.nan, np.nan
    recording = recording_from_arrays(x, ReadOptions(dt=DT))
    assert [len(part) for part in recording.trajectories] == [198, 140]
    assert worst_error(recording) < 1e-4
    assert recording.trajectories[0][48:50, 0] == pytest.approx(X[50:52, 0], abs=0.1)
    for told in ("Bridged 2 missing", "62 rows with missing", "1 gap"):
        assert told in said(recording)


@given(st.lists(st.tuples(st.integers(0, 399), st.integers(1, 60)), max_size=5))
def test_wherever_values_are_missing_the_rest_keep_their_times(holes):
    x = X.copy()
    for start, length in holes:
        x[start : start + length] = np.nan
    assert worst_error(recording_from_arrays(x, ReadOptions(dt=DT))) < 0.1


JOINED = {
    "time starts again": ["t,V,w", *lines(), *lines()],
    "header comes again": ["V,w", *lines("{v},{w}"), "V,w", *lines("{v},{w}")],
    "index starts again": [",V,w", *lines("{k},{v},{w}") * 2],
    "trial column": ["Trial,V,w", *lines("7,{v},{w}"), *lines("3,{v},{w}")],
    "trial column, time runs on": [
        "sweep,t,V,w",
        *lines("1,{t},{v},{w}"),
        *lines("2,{t},{v},{w}", T + 4),
    ],
    "named trials": ["V,w,trial_id", *lines("{v},{w},a"), *lines("{v},{w},b")],
    "trials take turns": ["t,run,V,w", *lines("{t},1,{v},{w}\n{t},2,{v},{w}")],
    "no header": [*lines("1,{v},{w}"), *lines("2,{v},{w}")],
}


@pytest.mark.parametrize("form", JOINED)
def test_trials_in_one_table_are_never_joined(form, tmp_path):
    assert_is_the_wave(read(save(tmp_path / "a.csv", JOINED[form]), dt=DT), trials=2)


def test_numbered_columns_are_sweeps_of_any_length(tmp_path):
    rows = ["t,Sweep 1 (mV),Sweep 2 (mV)", *lines()[:300], *lines("{t},{v},")[300:]]
    recording = read(save(tmp_path / "a.csv", rows))
    assert [x.shape for x in recording.trajectories] == [(400, 1), (300, 1)]
    assert recording.units == ["mV"]


def test_trials_are_counted_through_the_files_and_cut_by_their_own_time(tmp_path):
    first = save(tmp_path / "a.csv", ["t,V,w", *lines(), *lines()[:150]])
    second = save(tmp_path / "b.csv", ["W,T,v", *lines("{w},{t},{v}", T + 70)])
    recording = read([first, second], trials="2-3", start=1, stop=2)
    assert [(o.trial, round(o.start, 9)) for o in recording.origins] == [(2, 1), (3, 1)]
    np.testing.assert_array_equal(recording.trajectories[0], X[100:150])
    np.testing.assert_array_equal(recording.trajectories[1], X[100:200])
    with pytest.raises(PhasesyncError, match="has 3 trials"):
        read([first, second], trials="4")
    with pytest.raises(PhasesyncError, match=r"lasts 3.99"):
        read(second, start=70)


def test_files_at_different_rates_are_resampled_and_other_units_refused(tmp_path):
    first = save(tmp_path / "a.csv", ["t,V (mV),w", *lines()])
    second = save(tmp_path / "b.csv", ["t,V,w", *lines("{t},{v},{w}", T / 2, wave(T / 2))])
    recording = read([first, second])
    assert worst_error(recording) < 0.01
    assert "resampled" in said(recording)
    with pytest.raises(PhasesyncError, match="V in V, where the first file has mV"):
        read([first, save(second, ["t,V (V),w", *lines()])])


def test_resampling_keeps_a_stimulus_integral(tmp_path):
    times = DT * (LONG + 0.3 * RANDOM * (LONG > 0))
    x = np.column_stack([wave(times)[:, 0], RANDOM[::-1]])
    recording = read_stamped(tmp_path, times, x, stimulus="w")
    grid = recording.dt * np.arange(1, 2900)
    truth = np.interp(grid, times[1:], np.cumsum(x[:-1, 1] * np.diff(times)))
    assert np.cumsum(recording.stimuli[0][:2899, 0]) * recording.dt == pytest.approx(truth)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0},
        {"rate": float("nan")},
        {"dt": 1, "rate": 2},
        {"start": 2, "stop": 1},
        {"stop": 0},
        {"trials": "0"},
        {"trials": "5-3"},
        {"columns": ""},
        {"axes": "rows,columns"},
        {"decimal": "dot"},
    ],
)
def test_a_senseless_option_is_named(options):
    with pytest.raises(PhasesyncError, match=f"--{next(iter(options))}"):
        ReadOptions(**options)


@pytest.mark.parametrize(("rows", "every"), [(200, 10.0), (10, 3.17)])
def test_bursts_keep_their_own_step(rows, every, tmp_path):
    """The long ones pause for whole periods, so that the signal does not show it."""
    times = LONG // rows * every + LONG % rows * DT
    recording = read_stamped(tmp_path, times, wave(times))
    assert recording.dt == pytest.approx(DT)
    np.testing.assert_array_equal(recording.trajectories, wave(times).reshape(-1, rows, 2))


@pytest.mark.parametrize("stimulus", ["w", None])
def test_a_solvers_two_rows_at_an_edge_are_not_rounding(stimulus, tmp_path):
    pulses = 1.0 * (LONG % 40 < 7)
    x = np.column_stack([wave(DT * LONG)[:, 0], pulses])
    edges = np.flatnonzero(np.diff(pulses)) + 1
    rows = np.insert(x, edges, np.column_stack([x[edges, 0], pulses[edges - 1]]), axis=0)
    recording = read_stamped(tmp_path, DT * np.insert(LONG, edges, edges), rows, stimulus=stimulus)
    np.testing.assert_allclose(np.hstack(recording.trajectories + recording.stimuli), x, atol=1e-9)


@pytest.mark.parametrize("kinds", [2, 5, 13])
def test_rows_that_take_turns_at_each_time_are_refused(kinds, tmp_path):
    times = DT * (LONG // kinds)
    x = wave(times) + np.outer(RANDOM[LONG % kinds], [300, 10])
    with pytest.raises(PhasesyncError, match=f"repeated, in about {kinds} rows"):
        read_stamped(tmp_path, times, x)
