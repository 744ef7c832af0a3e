"""Data in memory is read as the same table in a file would be."""

import numpy as np
import pandas as pd
import pytest

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import DT, T, X, assert_is_the_wave, read, said
from trainer.readers.options import ReadOptions
from trainer.readers.read import recording_from_arrays

PLAIN = pd.DataFrame(X, columns=["V (mV)", "w"])
TIMED = PLAIN.assign(time=T)
CLOCK = pd.Timestamp("2024-03-04 23:59:58") + pd.to_timedelta(np.arange(400) * 10, "ms")
FRAMES = {
    "time column": TIMED,
    "time index": TIMED.set_index("time"),
    "unnamed index of times": PLAIN.set_index(T),
    "dates": PLAIN.set_index(CLOCK),
    "dates in a zone": PLAIN.assign(when=CLOCK.tz_localize("UTC")),
    "dates as text": PLAIN.assign(when=CLOCK.strftime("%d.%m.%Y %H:%M:%S.%f")),
    "durations": PLAIN.set_index(CLOCK - CLOCK[0]),
    "text and flags": TIMED.assign(
        note="at rest", on=T > 1, state=pd.Categorical(T // 2).rename_categories(["a", "b"])
    ),
    "numbers as text, and nullable": TIMED.astype({"V (mV)": str, "w": "Float64"}),
    "trial column": pd.concat([TIMED.assign(trial=k) for k in "ab"]),
    "trial and time in the index": pd.concat(
        [TIMED.set_index("time")] * 2, keys=[1, 2], names=["trial"]
    ),
}


def from_memory(data, **options):
    return recording_from_arrays(data, ReadOptions(**options))


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_reads_as_its_csv(name, tmp_path):
    FRAMES[name].to_csv(tmp_path / "a.csv")
    own, saved = from_memory(FRAMES[name]), read(tmp_path / "a.csv")
    for recording in (own, saved):
        assert_is_the_wave(recording, ["V", "w"], trials=1 + ("trial" in name))
    assert (own.units, own.time_unit, own.warnings) == (
        saved.units,
        saved.time_unit,
        saved.warnings,
    )


def test_a_list_of_frames_is_matched_by_name():
    assert_is_the_wave(from_memory([TIMED, TIMED.iloc[:, ::-1]]), ["V", "w"], trials=2)
    assert_is_the_wave(from_memory(pd.concat([PLAIN, PLAIN]), dt=DT), trials=2)
    assert_is_the_wave(from_memory(pd.DataFrame(X), dt=DT), ["x1", "x2"])
    assert from_memory(TIMED.set_index("time"), columns=[2]).channels == ["w"]


def test_rows_taken_out_of_a_frame_leave_a_gap():
    recording = from_memory(PLAIN.drop(range(100, 230)), dt=DT)
    assert [origin.start for origin in recording.origins] == pytest.approx([0, 2.3])


def test_a_frame_takes_a_stimulus_and_new_names():
    recording = recording_from_arrays(
        TIMED, ReadOptions(rename={"w": "n"}), stimulus=PLAIN[["w"]].add_prefix("i")
    )
    assert (recording.channels, recording.inputs) == (["V", "n"], ["iw"])
    np.testing.assert_array_equal(recording.stimuli[0], X[:, 1:])


def test_ragged_lists_are_trials_or_are_named():
    assert [len(x) for x in from_memory([X.tolist(), X[:70].tolist()], dt=DT).trajectories] == [
        400,
        70,
    ]
    with pytest.raises(PhasesyncError, match="different lengths"):
        from_memory([[[1, 2], [3]], [[1, 2]]], dt=DT)


def test_an_mne_recording():
    mne = pytest.importorskip("mne")
    info = mne.create_info(["V", "w", "Fz", "STI"], 100, ["eeg", "eeg", "eeg", "stim"])
    info["bads"] = ["Fz"]
    raws = [mne.io.RawArray(np.hstack([X, X]).T, info, 70, verbose="error") for _ in range(2)]
    recording = from_memory(mne.concatenate_raws(raws))
    assert_is_the_wave(recording, ["V", "w"], trials=2)
    assert (recording.units, recording.time_unit) == (["V", "V"], "s")
    assert "Fz, STI" in said(recording)
    epochs = mne.EpochsArray(np.stack([np.hstack([X, X]).T] * 3), info, verbose="error")
    assert_is_the_wave(from_memory(epochs), trials=3)


def test_neo_signals():
    neo, units = pytest.importorskip("neo"), pytest.importorskip("quantities")
    names = {"channel_names": np.array(["V", "w"])}
    even = neo.AnalogSignal(X, "mV", sampling_rate=0.1 * units.kHz, array_annotations=names)
    stamped = neo.IrregularlySampledSignal(1000 * T * units.ms, X, "mV", array_annotations=names)
    recording = from_memory([even, stamped])
    assert_is_the_wave(recording, ["V", "w"], trials=2)
    assert recording.units == ["mV", "mV"]
