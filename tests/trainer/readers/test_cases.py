"""The shared files that are easy to misread, each against its known right value."""

import numpy as np
import pytest

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import read, said

HEART = (["ECG", "Pressure"], 0.005, [4800], 0.8)
YEAR = 365.25 * 86_400
# file: channels, step, samples in each trial, period
CASES = {
    "aux-every-tenth-sample.txt": (["column2", "column3"], 0.004, [2500], 0.319),
    "dates-as-yyyymmdd.csv": (["level"], 7 * 86_400, [1566], YEAR),
    "restart-from-checkpoint.csv": (["volume", "flux"], 0.05, [1601], 5),
    "first-column-year.csv": (["COUNT"], 1, [308], 11),
    "scope-start-increment.csv": (["CH1"], 1e-5, [2400], 8e-4),
    "scope-settings-block.csv": (["CH 1", "CH 2"], 1e-6, [2400], 8e-5),
    "scope-units-row.csv": (["CH1"], 1e-6, [2400], 8e-5),
    "rows-of-differing-length.txt": (["column2", "column3"], 0.005, [2000], 0.25),
    "first-row-of-zeros.txt": (["column2", "column3"], 0.005, [2000], 0.25),
    "labchart-export.txt": (["Pulse", "Pressure"], 0.01, [2400], 0.8),
    "labchart-export-no-time.txt": (["Pulse", "Pressure"], 0.01, [2400], 0.8),
    "unrelated-cell-array.mat": (["v"], 0.005, [800], 0.5),
    "struct-array-of-channels.mat": (["pressure", "flow"], 0.01, [1500], 0.5),
    "rate-for-each-trial.mat": (["v"], 0.005, [1199, 1200, 1200], 0.5),
    "rate-for-each-sweep.h5": (["v"], 0.005, [1199, 1200, 1200], 0.5),
    "complex-amplitude.mat": (
        ["amplitude_real", "amplitude_imag", "temperature"],
        0.01,
        [1500],
        0.5,
    ),
    "hidden-sheet.xlsx": (["pressure"], 0.04, [300], 0.5),
    "clock-passes-midnight.xlsx": (["level"], 1, [900], 30),
    "heartbeat.edf": HEART,
    "heartbeat.bdf": HEART,
    "heartbeat.hea": HEART,
    "heartbeat.dat": HEART,
    "heartbeat-with-markers.xdf": HEART,
    "stereo-tone.wav": (["x1", "x2"], 1 / 8000, [4000], 0.0073),
}


@pytest.mark.parametrize("name", CASES)
def test_channels_step_and_period(shared, name):
    channels, dt, lengths, period = CASES[name]
    recording = read(shared / "cases" / name)
    assert (recording.channels, recording.dt) == (channels, pytest.approx(dt, rel=1e-5))
    assert [len(x) for x in recording.trajectories] == lengths
    for x in recording.trajectories:
        lags = np.arange(round(0.7 * period / dt), round(1.4 * period / dt))
        misfits = [np.mean((x[lag:, 0] - x[:-lag, 0]) ** 2) for lag in lags]
        assert lags[np.argmin(misfits)] == pytest.approx(period / dt, abs=1)
    if name.startswith("heartbeat"):
        assert recording.units == ["mV", "mmHg"]
        assert recording.trajectories[0].max(axis=0) == pytest.approx([1.2, 120.1], abs=0.06)


def test_stamps_that_change_their_step_over_an_unchanged_signal(shared):
    path = shared / "cases" / "timestamp-rate-steps.csv"
    with pytest.raises(PhasesyncError, match=r"rate changes at 51980, from a step of 20 to 40"):
        read(path)
    assert [len(x) for x in read(path, dt=20).trajectories] == [95 * 40]
    assert read(path, start=52_000).dt == pytest.approx(40)


def test_datasets_at_two_rates(shared):
    path = shared / "cases" / "rate-for-each-dataset.h5"
    with pytest.raises(PhasesyncError, match=r"not sampled together.*of 50.*of 200"):
        read(path)
    assert [read(path, columns=name).dt for name in ("flow", "pressure")] == [0.02, 0.005]


@pytest.mark.parametrize("name", ["missing-value-attribute.h5", "fill-value-of-wider-type.h5"])
def test_values_that_an_attribute_marks_are_missing(shared, name):
    recording = read(shared / "cases" / name)
    assert np.abs(recording.trajectories[0]).max() < 1.4
    assert "12 missing" in said(recording)


def test_a_column_of_true_and_false_is_a_stimulus(shared):
    [stimulus] = read(shared / "cases" / "boolean-column.xlsx", stimulus="valve").stimuli
    np.testing.assert_array_equal(stimulus[:, 0], np.isin(np.arange(750), range(250, 300)))


@pytest.mark.parametrize(
    ("name", "onset", "picoamperes"),
    [
        ("nwb-paired-by-table.nwb", 1000, [50, 100, 150]),
        ("nwb-stimulus-starts-later.nwb", 3000, [100, 100]),
        ("nwb-slower-stimulus.nwb", 1000, [100, 100]),
        ("nwb-one-sweep.nwb", 1000, [100]),
    ],
)
def test_each_nwb_sweep_has_its_own_pulse(shared, name, onset, picoamperes):
    recording = read(shared / "cases" / name, stimulus="stimulus")
    assert recording.dt == pytest.approx(2e-4)
    assert [1e12 * u.max() for u in recording.stimuli] == pytest.approx(picoamperes)
    assert {(len(u), np.flatnonzero(u)[0]) for u in recording.stimuli} == {(5000, onset)}


def test_an_axon_user_list_agrees_with_the_current_that_was_recorded(shared):
    recording = read(shared / "recordings/axon/2020_03_02_0000.abf", stimulus="command")
    assert [u[3000, 0] for u in recording.stimuli[5:8]] == [25, 50, 100]
    for x, u in zip(recording.trajectories, recording.stimuli, strict=True):
        assert np.percentile(np.abs(x[:, 1] - u[:, 0]), 99.9) < 25  # pA of noise


def test_each_axon_output_has_its_own_waveform(shared):
    path = shared / "recordings/axon/pclamp11_4ch.abf"
    recording = read(path, columns="2", stimulus="command")
    assert recording.inputs == ["Cmd 0", "Cmd 1", "Cmd 2", "Cmd 3"]
    assert recording.stimuli[0][[1000, 3000], 1].tolist() == [20, -20]
    assert read(path, stimulus="Cmd 3").stimuli[9][[1000, 3000], 0].tolist() == [40, -40]


def test_an_axon_waveform_file_is_scaled_alike_from_its_copy_and_from_itself(shared, tmp_path):
    folder, name = shared / "recordings/axon", "sine sweep magnitude 20.abf"
    whole = (folder / "171116sh_0015.abf").read_bytes()
    (path := tmp_path / "a.abf").write_bytes(whole)
    stored = read(path, stimulus="command").stimuli[2][:, 0]
    assert stored[[3000, 7000, -1]] == pytest.approx([-66.08, -74.91, -70], abs=0.01)
    outputs = 512 * int.from_bytes(whole[108:112], "little")
    path.write_bytes(whole[: outputs + 32] + bytes(4) + whole[outputs + 36 :])  # it has no copy
    with pytest.raises(PhasesyncError, match=rf"{name}.*only channel is IN 0"):
        read(path, stimulus="command")
    (tmp_path / name).write_bytes((folder / name).read_bytes())
    assert read(path, stimulus="command").stimuli[2][:, 0] == pytest.approx(stored, abs=0.01)


@pytest.mark.parametrize("name", ["axon/pclamp11_4ch.abf", "neuron.abf"])
def test_axon_samples_and_commands_agree_with_neo(shared, name):
    file = pytest.importorskip("neo").io.AxonIO(str(shared / "recordings" / name))
    recording = read(shared / "recordings" / name, stimulus="command")
    waveforms, names, _ = file.read_raw_protocol()
    assert recording.inputs == names[: len(recording.inputs)]
    for k, u in enumerate(recording.stimuli):
        np.testing.assert_array_equal(u.T, waveforms[k][: len(recording.inputs)])
        theirs = file.rescale_signal_raw_to_float(file.get_analogsignal_chunk(0, k))
        np.testing.assert_allclose(recording.trajectories[k], theirs, rtol=1e-5)
