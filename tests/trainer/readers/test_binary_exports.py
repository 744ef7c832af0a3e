"""Binary formats against their own documents, and time stamps that are not what they seem."""

import numpy as np
import pytest

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import read, said


@pytest.fixture
def export(shared):
    return lambda name, **options: read(shared / "exports" / name, **options)


def lengths(recording):
    return [len(x) for x in recording.trajectories]


@pytest.mark.parametrize(
    ("name", "rate", "channels", "count"),
    [
        ("eeglab-one-file.set", 128, ["Fz", "Cz", "Pz", "Oz"], 6400),
        ("eeglab-with-fdt.set", 128, ["Fz", "Cz", "Pz", "Oz"], 6400),
        ("brainvision.vhdr", 250, ["O1", "O2"], 10_000),
    ],
)
def test_eeg_files(export, name, rate, channels, count):
    recording = export(name)
    assert (1 / recording.dt, recording.channels) == (pytest.approx(rate), channels)
    assert (lengths(recording), set(recording.units)) == ([count], {"µV"})


def test_markers_stay_on_their_peaks_after_a_short_dropout(export):
    recording = export("short-dropout.xdf", stimulus="Marks")
    x, u = np.vstack(recording.trajectories), np.vstack(recording.stimuli)
    assert (1 / recording.dt, u.sum()) == (pytest.approx(250), 57)
    assert x[u > 0].min() > 0.98 * x.max()


def test_what_a_stimulus_stream_lost_is_missing(export):
    recording = export("stimulus-drops-out.xdf", stimulus="u")
    assert sum(lengths(recording)) == pytest.approx(40 * 250, abs=2)
    assert len(recording.trajectories) == 2


def test_the_bridges_plan_is_a_stimulus_by_its_own_rule(export, shared):
    import pyxdf

    assert export("with-plan-stream.xdf").channels == ["C3"]
    eeg, plan = pyxdf.load_xdf(shared / "exports/with-plan-stream.xdf", dejitter_timestamps=False)[
        0
    ]
    # In force is the last to be sent of those whose stamp has come.
    sent = [np.flatnonzero(plan["time_stamps"] < t + 1e-6)[-1] for t in eeg["time_stamps"]]
    recording = export("with-plan-stream.xdf", stimulus="EEG-plan")
    np.testing.assert_allclose(recording.stimuli[0], plan["time_series"][sent], atol=1e-6)


def test_stretches_at_two_rates_are_not_resampled_in_silence(export):
    assert "resampled" in said(export("two-stretches.xdf"))


def test_edf_pauses(export):
    recording = export("two-seconds-in-ten.edf")
    assert (1 / recording.dt, lengths(recording)) == (pytest.approx(250), [500] * 20)
    assert "rounded" not in said(recording)
    assert len(export("pause-and-trailing-text.edf").trajectories) == 2


def test_an_edf_without_a_range_is_in_counts(export):
    recording = export("no-physical-range.edf")
    assert (recording.units, "raw counts" in said(recording)) == ([""], True)


def test_biosemis_status(export):
    recording = export("biosemi-status.bdf", stimulus="Status")
    assert np.unique(np.vstack(recording.stimuli)).tolist() == [0, 1]
    assert lengths(recording) == lengths(export("biosemi-status.bdf")) == [2560, 2560]


def test_nwb_events_intervals_and_invalid_times(export):
    recording = export("events-and-invalid-times.nwb", stimulus="shocks,light")
    assert [origin.start for origin in recording.origins] == pytest.approx([0, 6])
    assert lengths(recording) == [3000, 4000]
    u = dict(zip(recording.inputs, np.vstack(recording.stimuli).T, strict=True))
    rows = np.array([1000, 1730, 2460, 3110, 3840, 4570, 5300])
    assert np.flatnonzero(u["shocks"]).tolist() == rows.tolist()
    assert np.flatnonzero(u["light"]).tolist() == np.add.outer(rows, range(10)).ravel().tolist()


def test_a_long_wav_that_is_cut_short(export):
    assert "cut short" in said(export("cut-short-rf64.wav"))


@pytest.mark.parametrize(
    ("name", "start", "step", "count"),
    [
        ("f8", 2.05, 0.004, 1987),
        ("gain", None, 0.004, 2500),
        ("slow", None, 10_800, 2500),
        ("len0", None, 0.004, 2500),
    ],
)
def test_wfdb_headers(export, name, start, step, count):
    recording = export(f"wfdb/{name}.hea", start=start)
    (x,) = recording.trajectories
    assert (recording.dt, len(x), x.min(), x.max()) == pytest.approx((step, count, -1, 1))


def test_wfdb_segments_in_two_units_are_refused(export):
    with pytest.raises(PhasesyncError, match="II in mV, but in uV"):
        export("wfdb/multi.hea")


def test_rows_of_several_kinds_at_each_time_are_refused(export):
    with pytest.raises(PhasesyncError, match="times are repeated, in about 13 rows"):
        export("monitor-many-rows-a-reading.txt")


def test_a_last_row_that_comes_at_once_leaves_the_step(export):
    recording = export("last-row-at-once.txt")
    assert (recording.dt, lengths(recording)) == (60, [301])
    assert "1 row with a repeated time" in said(recording)


@pytest.mark.parametrize("stimulus", ["I", None])
def test_two_rows_at_an_edge_read_as_one(export, stimulus):
    one, two = (
        export(f"solver-{n}-at-edges.csv", stimulus=stimulus) for n in ("one-row", "two-rows")
    )
    assert one.dt == two.dt == pytest.approx(0.002)
    np.testing.assert_array_equal(one.trajectories, two.trajectories)
    np.testing.assert_array_equal(one.stimuli, two.stimuli)
