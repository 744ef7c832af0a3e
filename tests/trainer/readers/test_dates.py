"""Dates and clocks that are written as numbers, restarts, and a rate that changes."""

import numpy as np
import pandas as pd
import pytest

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

DAY = 86_400
# header: the first time, pandas' step, the spelling, and the step in seconds
CALENDARS = {
    "date": ("1999-11-20", "D", "%Y%m%d", DAY),
    "Date": ("1999-11-20", "D", "%y%m%d", DAY),
    "DATE": ("1999-11-20", "D", "%d%m%Y", DAY),
    "obs_date": ("1999-11-20", "D", "%Y%j", DAY),
    "stamp": ("1999-12-31 20:00", "10min", "%Y%m%d%H%M", 600),
    "datetime": ("1999-12-31 23:58", "s", "%Y%m%d%H%M%S", 1),
    "time": ("1999-12-31 23:58", "s", "%H%M%S", 1),
    "clock": ("1999-12-31 12:58", "s", "%I:%M:%S", 1),
    "period": ("1980-01", "MS", "%Y%m", 30.44 * DAY),
    "Month": ("1980-01", "MS", "%Y-%m", 30.44 * DAY),
    "when": ("1980-01", "MS", "%b %Y", 30.44 * DAY),
    "year,month": ("1980-01", "MS", "%Y,%m", 30.44 * DAY),
    "Year,DOY": ("1999-11-20", "D", "%Y,%j", DAY),
    "YY,MM,DD,hh,mm": ("1999-12-31 20:00", "10min", "%Y,%m,%d,%H,%M", 600),
    "day,hour": ("1999-12-01", "h", "%Y-%m-%d,%H", 3600),
    "date,time": ("1999-12-30", "10min", "%Y%m%d,%H:%M", 600),
    "hour,minute,second": ("1999-12-31 23:58", "s", "%H,%M,%S", 1),
    "": ("1999-11-20", "D", "%Y,%m,%d", DAY),
}


@pytest.mark.parametrize("header", CALENDARS)
def test_a_calendar_is_time_and_no_channel(header, tmp_path):
    start, step, spelling, dt = CALENDARS[header]
    stamps = pd.date_range(start, periods=len(T), freq=step).strftime(spelling)
    rows = [f"{header},V,w"] * bool(header) + lines("{t},{v},{w}", stamps)
    recording = read(save(tmp_path / "a.csv", rows))
    assert (recording.dt, recording.time_unit) == (pytest.approx(dt, rel=1e-3), "s")
    np.testing.assert_array_equal(recording.trajectories, [X])


@pytest.mark.parametrize(
    "stamps",
    [
        ("2024-03-31 00:30 CET", "2024-03-31 01:30 CET", "2024-03-31 03:30 CEST"),
        ("31.03.2024 00:30 UTC+1", "31.03.2024 01:30 UTC+1", "31.03.2024 03:30 UTC+2"),
        ("1/13/2024 11:30 AM", "1/13/2024 12:30 PM", "1/13/2024 1:30 PM"),
        ("0 days 23:00:00", "1 days 00:00:00", "1 days 01:00:00"),
    ],
)
def test_these_stamps_are_an_hour_apart(stamps, tmp_path):
    recording = read(save(tmp_path / "a.csv", ["time,V,w", *lines("{t},{v},{w}", stamps, X[:3])]))
    assert (recording.dt, recording.warnings) == (3600, [])


def test_a_model_s_year_of_360_days_is_still_a_calendar(tmp_path):
    k = np.arange(len(T))
    stamps = (1990 + k // 360) * 10_000 + (k // 30 % 12 + 1) * 100 + k % 30 + 1
    recording = read(save(tmp_path / "a.csv", ["time,V,w", *lines("{t},{v},{w}", stamps)]))
    assert (recording.dt, recording.time_unit) == (pytest.approx(DAY, rel=0.02), "s")


def test_years_of_two_digits_run_on_through_a_century(tmp_path):
    stamps = pd.date_range("1950", periods=len(T), freq="91D").strftime("%d-%b-%y")
    recording = read(save(tmp_path / "a.csv", ["date,V,w", *lines("{t},{v},{w}", stamps)]))
    assert (recording.dt, len(recording.trajectories)) == (91 * DAY, 1)


@pytest.mark.parametrize("first", [0, 1950, 190_001, 19_800_105, 2_001_010_100])
def test_a_plain_count_is_not_taken_for_a_date(first, tmp_path):
    recording = read(
        save(tmp_path / "a.csv", ["time,V,w", *lines("{t},{v},{w}", first + np.arange(400))])
    )
    assert (recording.dt, recording.warnings) == (1, [])


def test_seconds_of_the_day_pass_midnight_and_whole_days_stay_trials(tmp_path):
    assert_is_the_wave(read(save(tmp_path / "a.csv", ["t,V,w", *lines(t=(T + DAY - 1.5) % DAY)])))
    assert len(read(save(tmp_path / "a.csv", ["t,V,w", *lines(t=6 * T) * 2])).trajectories) == 2


@pytest.mark.parametrize("header", [[], ["t,V,w"]])
def test_a_run_that_resumed_is_one_trial(header, tmp_path):
    rows = lines()
    parts = rows[:200], rows[130:260], rows[130:330], rows[310:350], rows[90:]
    recording = read(
        save(tmp_path / "a.csv", ["t,V,w", *(r for p in parts for r in [*p, *header])])
    )
    assert_is_the_wave(recording)
    assert "from 1.99 to 1.3" in said(recording)


def test_a_later_start_with_other_values_is_another_trial(tmp_path):
    rows = ["t,V,w", *lines(), *lines(t=T + 1.2)]
    assert_is_the_wave(read(save(tmp_path / "a.csv", rows)), trials=2)


@pytest.mark.parametrize(("size", "step"), [(201, 1), (256, 2)])
def test_a_counter_wraps_only_if_the_signal_runs_on(size, step, tmp_path):
    k = np.arange(6 * size)
    counts = k * step % size
    for jump, trials in ((0, 1), (0.21, 6 * step)):
        x = wave(DT * k + jump * (k * step // size))
        path = save(tmp_path / "a.csv", lines("{t},{v},{w}", counts, x))
        assert len(read(path, dt=DT).trajectories) == trials


@pytest.mark.parametrize("factor", [0.5, 1.5, 3])
def test_a_rate_that_changes_is_named_and_resampled_if_the_signal_agrees(factor, tmp_path):
    times = np.cumsum(np.repeat([0, 0.004, 0.004 * factor], [1, 2000, 700]))
    recording = read(save(tmp_path / "a.csv", ["t,V,w", *lines("{t},{v},{w}", times, wave(times))]))
    [x] = recording.trajectories
    np.testing.assert_allclose(x[:, 1], wave(0.004 * np.arange(len(x)))[:, 1], atol=0.01)
    assert f"rate changes at 8, from a step of 0.004 to {0.004 * factor:g}." in said(recording)
    assert "missing" not in said(recording)
    rows = lines("{t},{v},{w}", times, wave(0.004 * np.arange(len(times))))
    with pytest.raises(PhasesyncError, match="rate changes at 8"):
        read(save(tmp_path / "a.csv", ["t,V,w", *rows]))


def test_a_channel_that_is_named_like_a_part_of_a_date_is_kept(tmp_path):
    counts, days = (X + np.array([70, 10])).round() // 2, pd.date_range("2001", periods=len(T)).date
    assert read(
        save(tmp_path / "a.csv", ["date,min,w", *lines("{t},{v},{w}", days, counts)])
    ).channels == ["min", "w"]
    rows = ["year,day,w", *lines("{t},{v},{w}", 1600 + np.arange(400), counts)]
    assert read(save(tmp_path / "a.csv", rows)).channels == ["day", "w"]


def test_a_column_for_each_month_is_one_channel(tmp_path):
    years = X[:396, 0].reshape(33, 12)
    rows = [" ".join(map(str, [1950 + k, *row, row.mean()])) for k, row in enumerate(years)]
    header = "YEAR JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC ANNUAL"
    recording = read(save(tmp_path / "a.txt", [header, *rows]))
    assert recording.dt == pytest.approx(30.44 * DAY, rel=1e-3)
    np.testing.assert_array_equal(recording.trajectories, [X[:396, :1]])
    assert "left out ANNUAL" in said(recording)
