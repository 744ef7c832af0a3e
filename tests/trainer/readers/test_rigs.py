"""Rigs' own files, through Neo: values, units, pauses, inputs and parts."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from controller.storage.outputs import claim
from phasesync.cli.recording_options import files_read
from tests.trainer.readers import rig_files as files
from tests.trainer.readers.rig_files import BREAK, COUNTS, EDGES, PULSES, RATE
from tests.trainer.readers.signals import read, said
from trainer.readers import signals

# The electrodes, their unit and a count's worth, and then an analog and a digital input.
RIGS = {
    files.intan: ("A-000,A-001", "uV", 0.195, "ANALOG-IN-1", "DIGITAL-IN-02"),
    files.intan_stimulator: ("A-000,A-001", "uV", 0.195, "ANALOG-IN-1", "DIGITAL-IN-02"),
    files.intan_folder: ("A-000,A-001", "uV", 0.195, "ANALOG-IN-1", "DIGITAL-IN-02"),
    files.open_ephys: ("CH1,CH2", "uV", 0.195, "ADC1", "TTL2"),
    files.open_ephys_binary: ("CH1,CH2", "uV", 0.195, "ADC1", "TTL2"),
    files.old_open_ephys_binary: ("CH1,CH2", "uV", 0.195, "ADC1", "TTL2"),
    files.spike2: ("V,w", "mV", 0.25, "I", "Gate"),
    files.blackrock: ("chan1,chan2", "uV", 0.25, "ainp1", "DIN2"),
    files.neuralynx: ("CSC1,CSC2", "uV", 0.25, "CSC3", "TTL1_2"),
}
every_rig = pytest.mark.parametrize("write", RIGS, ids=lambda write: write.__name__)


@every_rig
@pytest.mark.parametrize("pause", [0, 3000])
def test_a_rig_gives_its_samples_and_inputs_on_each_side_of_a_pause(write, pause, tmp_path):
    names, unit, gain, analog, digital = RIGS[write]
    recording = read(write(tmp_path, pause), stimulus=[analog, digital])
    assert (recording.channels, recording.units) == (names.split(","), [unit] * 2)
    assert recording.dt == pytest.approx(1 / RATE)
    starts = [0, (BREAK + pause) / RATE] if pause else [0]
    assert [origin.start for origin in recording.origins] == pytest.approx(starts)
    np.testing.assert_allclose(np.vstack(recording.trajectories), gain * COUNTS, atol=1e-4)
    u = np.vstack(recording.stimuli)
    np.testing.assert_allclose(u / u.max(axis=0), np.c_[PULSES, PULSES], atol=2e-3)
    assert "resampled" not in said(recording).lower()


@settings(max_examples=25)
@given(st.sampled_from(list(RIGS)), st.integers(0, 4000), st.integers(90, 3000))
def test_a_part_is_that_part_of_the_whole(tmp_path_factory, write, first, count):
    names, _, gain, *_ = RIGS[write]
    path, ticks = write(tmp_path_factory.mktemp("rig"), 80), files.ticks(80)
    part = read(path, columns=names.split(",")[1], start=first / RATE, stop=(first + count) / RATE)
    rows = (ticks >= first) & (ticks < first + count)
    kept = [own for own in np.split(rows, [BREAK]) if own.sum() > 1]
    assert [len(x) for x in part.trajectories] == [own.sum() for own in kept]
    start = ticks.searchsorted(round(part.origin(0).start * RATE))
    found = np.vstack(part.trajectories)[:, 0]
    np.testing.assert_allclose(found, gain * COUNTS[start:, 1][: len(found)], atol=1e-4)


@every_rig
def test_only_the_chosen_part_counts_against_the_limit(write, tmp_path, monkeypatch):
    check = signals.check_count
    monkeypatch.setattr(signals, "check_count", lambda count, *more: check(count, *more or [999]))
    path = write(tmp_path)
    assert len(read(path, start=1, stop=1.2).trajectories[0]) == 200
    with pytest.raises(PhasesyncError, match="too large"):
        read(path)


@every_rig
def test_no_output_replaces_a_part_of_the_recording(write, tmp_path):
    path = write(tmp_path)
    for part in filter(lambda own: own.is_file(), list(tmp_path.rglob("*"))):
        with pytest.raises(PhasesyncError, match="reads that"), claim([part], files_read([path])):
            pass
    (tmp_path / "out.npz").write_text("earlier")
    with claim([tmp_path / "out.npz"], files_read([path])) as (output,):
        assert output.path.name == "out.npz"


@pytest.mark.parametrize("write", [files.intan, files.intan_folder])
def test_intans_slower_inputs_keep_their_time(write, tmp_path):
    recording = read(write(tmp_path), columns="A-AUX1")
    assert recording.dt * len(recording.trajectories[0]) == pytest.approx(len(COUNTS) / RATE)
    assert read(write(tmp_path)).channels == ["A-000", "A-001"]


def test_intans_own_current_is_a_stimulus(tmp_path):
    recording = read(files.intan_stimulator(tmp_path), stimulus="A-000_STIM")
    np.testing.assert_allclose(recording.stimuli[0][:, 0], -5e-6 * PULSES, rtol=1e-6)


def test_spike2s_slow_channels_and_events(tmp_path):
    path = files.spike2(tmp_path)
    assert read(path, columns="Slow").dt == pytest.approx(0.064)
    assert np.flatnonzero(read(path, stimulus="Shock").stimuli[0]).tolist() == [*EDGES[::2]]


def test_open_ephys_experiments_are_trials_and_a_moved_recording_is_named(tmp_path):
    for number in (1, 2):
        files.open_ephys_binary(tmp_path, experiment=number)
    assert [origin.trial for origin in read(tmp_path).origins] == [1, 2]
    index = next(tmp_path.rglob("*.oebin"))
    assert len(read(index).trajectories) == 1
    with pytest.raises(PhasesyncError, match="experiment1/recording1"):
        read(index.parent.rename(tmp_path / "mouse"))


def test_one_neuralynx_file_is_one_channel(tmp_path):
    recording = read(files.neuralynx(tmp_path) / "CSC2.ncs", stimulus="TTL1_2")
    assert (recording.channels, recording.inputs) == (["CSC2"], ["TTL1_2"])


def test_another_folder_is_refused(tmp_path):
    with pytest.raises(PhasesyncError, match="folder, and holds no recording"):
        read(tmp_path)


def test_another_devices_input_is_put_on_the_electrodes_clock(tmp_path):
    """The second device counts from elsewhere, and runs faster than it says."""
    root = next(files.open_ephys_binary(tmp_path).rglob("*.oebin")).parent
    index = json.loads((root / "structure.oebin").read_text())
    channels = [{"channel_name": "AI0", "bit_volts": 1.0, "units": "V"}]
    index["continuous"].append({"folder_name": "Daq/", "sample_rate": 1990, "channels": channels})
    (root / "structure.oebin").write_text(json.dumps(index))
    (daq := root / "continuous/Daq").mkdir()
    np.repeat(PULSES, 2).astype("<i2").tofile(daq / "continuous.dat")
    np.save(daq / "sample_numbers.npy", 77 + np.arange(2 * len(PULSES)))
    np.save(daq / "timestamps.npy", 8 + np.arange(2 * len(PULSES)) / 2000)
    recording = read(tmp_path, columns="CH1", stimulus="AI0,TTL2")
    np.testing.assert_allclose(recording.stimuli[0], np.c_[PULSES, PULSES], atol=1e-6)


@pytest.mark.parametrize(
    ("write", "name"),
    [(files.open_ephys, "100_CH2.continuous"), (files.open_ephys_binary, "continuous.dat")],
)
def test_a_folder_with_a_file_cut_short_says_so(write, name, tmp_path):
    file = next(write(tmp_path).rglob(name))
    file.write_bytes(file.read_bytes()[: 3 * file.stat().st_size // 4])
    assert "cut short" in said(read(tmp_path))


def test_what_neo_would_mix_up_is_refused(tmp_path):
    for name in ("monday", "tuesday"):
        files.open_ephys_binary(tmp_path / "binary" / name)
    with pytest.raises(PhasesyncError, match="one session"):
        read(tmp_path / "binary")
    (tmp_path / "old").mkdir()
    (tmp_path / "old/100_1.continuous").write_bytes(b"")
    with pytest.raises(PhasesyncError, match="100_CH1"):
        read(tmp_path / "old")


def test_a_folder_without_events_opens(tmp_path):
    events = files.open_ephys(tmp_path) / "all_channels.events"
    events.write_bytes(events.read_bytes()[:1024])
    assert read(tmp_path).channels == ["CH1", "CH2"]


def test_a_line_that_starts_high_beside_a_source_with_no_events(tmp_path):
    plain = read(files.open_ephys_binary(tmp_path), stimulus="TTL2").stimuli[0]
    [index] = tmp_path.glob("**/structure.oebin")
    [states] = tmp_path.glob("**/states.npy")
    np.save(states, -np.load(states))
    stated = json.loads(index.read_text())
    stated["events"].append(stated["events"][0] | {"folder_name": "Network-108.0/TTL/"})
    index.write_text(json.dumps(stated))
    (idle := index.parent / "events" / "Network-108.0" / "TTL").mkdir(parents=True)
    for file in states.parent.iterdir():
        np.save(idle / file.name, np.load(file)[:0])
    np.testing.assert_array_equal(read(tmp_path, stimulus="TTL2").stimuli[0], 1 - plain)
