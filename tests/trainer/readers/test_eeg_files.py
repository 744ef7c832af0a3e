"""EEGLAB and BrainVision, through MNE: the file's own units, boundaries, epochs and parts."""

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from tests.trainer.readers.signals import X, assert_is_the_wave, read


def _save_hdf5(group, fields):
    """As MATLAB's v7.3 does: axes reversed, and a struct array as references."""
    for name, value in fields.items():
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            _save_hdf5(node, value)
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=np.uint16([*map(ord, value)])[:, None]),
                "char",
            )
        elif np.asarray(value).dtype.names:
            node, kind, pool = (
                group.create_group(name),
                "struct",
                group.file.require_group("#refs#"),
            )
            for field in value.dtype.names:
                items = {f"{name}{field}{k}": own for k, own in enumerate(value[field])}
                _save_hdf5(pool, items)
                node.create_dataset(
                    field, data=[[pool[k].ref] for k in items], dtype=h5py.ref_dtype
                )
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)


def write_eeglab(path, trials, epochs=False, fdt=False, struct=False, hdf5=False):
    data = np.stack(trials).T if epochs else np.vstack(trials).T
    ends = np.cumsum([len(own) for own in trials])[:-1] if not epochs else []
    events = [("cue", 3.0, 0.0), ("cue", 3.0, 0.0), *(("boundary", k + 0.5, np.nan) for k in ends)]
    fields = {
        "nbchan": 2.0,
        "pnts": float(data.shape[1]),
        "trials": float(len(trials) if epochs else 1),
        "srate": 100.0,
        "xmin": 0.0,
        "xmax": (data.shape[1] - 1) / 100,
        "times": 10.0 * np.arange(data.shape[1]),
        "chanlocs": np.array([("V",), ("w",)], [("labels", object)]),
        "event": np.array(events, [(key, object) for key in ("type", "latency", "duration")]),
        "data": path.with_suffix(".fdt").name if fdt else data.astype("f4"),
    }
    if fdt:
        path.with_suffix(".fdt").write_bytes(data.astype("<f4").tobytes("F"))
    fields = {"EEG": fields} if struct else fields
    if not hdf5:
        scipy.io.savemat(path, fields, appendmat=False, do_compression=True)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        _save_hdf5(file, fields)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_brainvision(path, trials, order="MULTIPLEXED", more=""):
    x = np.vstack(trials) / [0.5, 0.01]
    path.with_suffix(".eeg").write_bytes(x.astype("<f4").tobytes("CF"[order == "VECTORIZED"]))
    firsts = np.cumsum([1, *map(len, trials)])[:-1]
    marks = "".join(f"Mk{k + 1}=New Segment,,{own},1,0\n" for k, own in enumerate(firsts))
    path.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n{marks}"
    )
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation={order}\nNumberOfChannels=2\nDataPoints={len(x)}\n"
        f"SamplingInterval=10000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n{more}\n"
        "[Channel Infos]\nCh1=V,,0.5,mV\nCh2=w,,0.01,µS\n",
        "utf-8",
    )
    return path


@pytest.mark.parametrize("hdf5", [False, True])
@pytest.mark.parametrize("struct", [False, True])
@pytest.mark.parametrize("fdt", [False, True])
@pytest.mark.parametrize("epochs", [False, True])
def test_every_form_of_eeglab(epochs, fdt, struct, hdf5, tmp_path):
    recording = read(write_eeglab(tmp_path / "a.set", [X] * 3, epochs, fdt, struct, hdf5))
    assert_is_the_wave(recording, ["V", "w"], trials=3)
    assert recording.units == ["µV", "µV"]


@pytest.mark.parametrize("hdf5", [False, True])
def test_eeglabs_struct_is_known_in_a_mat_file(hdf5, tmp_path):
    path = write_eeglab(tmp_path / "a.mat", [X], struct=True, hdf5=hdf5)
    assert_is_the_wave(read(path), ["V", "w"])


@pytest.mark.parametrize("order", ["MULTIPLEXED", "VECTORIZED"])
def test_brainvision_keeps_its_units_and_segments(order, tmp_path):
    path = write_brainvision(tmp_path / "a.vhdr", [X, X], order)
    for suffix in (".vhdr", ".eeg"):
        recording = read(path.with_suffix(suffix))
        assert_is_the_wave(recording, ["V", "w"], trials=2)
        assert recording.units == ["mV", "µS"]


@settings(max_examples=15)
@given(st.booleans(), st.lists(st.integers(60, 400), min_size=1, max_size=4), st.integers(0, 50))
def test_a_part_is_counted_from_each_boundary(tmp_path_factory, eeglab, lengths, first):
    folder, trials = tmp_path_factory.mktemp("eeg"), [X[:count] for count in lengths]
    if eeglab:
        path = write_eeglab(folder / "a.set", trials, fdt=True)
    else:
        path = write_brainvision(folder / "a.vhdr", trials)
    recording = read(path, start=first / 100, stop=2, columns="w")
    for found, trial in zip(recording.trajectories, trials, strict=True):
        np.testing.assert_allclose(found, trial[first:200, 1:], atol=1e-5)


@pytest.mark.parametrize("suffix", [".fdt", ".eeg"])
def test_samples_that_are_cut_short_or_absent_are_named(suffix, tmp_path):
    if suffix == ".fdt":
        path = write_eeglab(tmp_path / "a.set", [X], fdt=True)
    else:
        path = write_brainvision(tmp_path / "a.vhdr", [X], "VECTORIZED")
    samples = path.with_suffix(suffix)
    samples.write_bytes(samples.read_bytes()[:800])
    with pytest.raises(PhasesyncError, match="cut short"):
        read(path)
    samples.unlink()
    with pytest.raises(PhasesyncError, match=f"needs the file {samples.name}"):
        read(path)


def test_a_renamed_brainvision_set_finds_its_files(tmp_path):
    write_brainvision(tmp_path / "a.vhdr", [X, X])
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("b"))
    assert_is_the_wave(read(tmp_path / "b.vhdr"), ["V", "w"], trials=2)


def test_what_mne_would_misread_is_refused(tmp_path):
    with pytest.raises(PhasesyncError, match="UseBigEndianOrder"):
        read(write_brainvision(tmp_path / "a.vhdr", [X], more="UseBigEndianOrder=YES"))


def test_brainvisions_lost_markers_are_named(tmp_path):
    path = write_brainvision(tmp_path / "a.vhdr", [X, X])
    path.with_suffix(".vmrk").unlink()
    assert "markers are missing" in read(path).warnings[0]
