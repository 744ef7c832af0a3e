"""Each binary format, written by the library that users write it with."""

import datetime
import gzip
import io
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from controller.storage.dataset import write_dataset
from tests.trainer.readers.signals import DT, T, X, assert_is_the_wave, read, said
from trainer.readers.options import ReadOptions
from trainer.readers.read import recording_from_arrays

V, W = X.T


def test_a_dataset_comes_back_with_its_lengths_and_stimuli(tmp_path):
    path = tmp_path / "a.npz"
    write_dataset(path, [X, X[:90]], DT, ["V", "w"], [X[:, :1], X[:90, 1:]], ["I"], {"truth": T})
    recording = read(path)
    assert (recording.channels, recording.inputs, recording.warnings) == (["V", "w"], ["I"], [])
    np.testing.assert_array_equal(recording.trajectories[1], X[:90])
    np.testing.assert_array_equal(recording.stimuli[1], X[:90, 1:])


ARRAYS = {
    "dataset": {"x": X, "dt": np.float32(DT)},
    "dataset turned": {"x": X.T, "dt": DT},
    "dataset of three axes turned": {"x": X.T[None], "dt": DT},
    "vectors and time": {"t": T, "V": V, "w": W},
    "x and y": {"x": V, "y": W, "dt": DT},
    "matrix and rate": {"data": X.T, "Fs": 100, "gains": [1, 2, 3]},
    "matrix and time": {"time": T, "y": X},
    "time inside the matrix": {"data": np.column_stack([T, X])},
}


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_matlab_73(path, arrays):
    """As MATLAB lays it out: a text header, then HDF5 with two axes at least, in reverse."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            file[name] = np.atleast_2d(value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "b.mat": save_matlab_73,
    "a.h5": save_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("form", ARRAYS)
def test_named_arrays_read_alike_in_every_container(name, form, tmp_path):
    WRITERS[name](tmp_path / name, ARRAYS[form])
    assert_is_the_wave(read(tmp_path / name))


@pytest.mark.parametrize("name", WRITERS)
def test_three_axes_keep_their_order(name, tmp_path):
    WRITERS[name](tmp_path / name, {"x": np.stack([X] * 3), "dt": DT})
    assert_is_the_wave(read(tmp_path / name), trials=3)
    WRITERS[name](tmp_path / name, {"x": np.stack([X[:, :1]] * 3), "dt": DT})
    assert [x.shape for x in read(tmp_path / name).trajectories] == [(400, 1)] * 3


def test_unclear_axes_are_asked_about(tmp_path):
    path, square = tmp_path / "a.npy", np.sin(np.arange(6000.0)).reshape(100, 60)
    np.save(path, square)
    with pytest.raises(PhasesyncError, match=r"100 × 60.*--axes"):
        read(path, dt=1)
    assert read(path, dt=1, axes="channels,samples").trajectories[0] == pytest.approx(square.T)
    assert len(read(path, dt=1, axes="trials,samples").trajectories) == 100
    np.save(path, np.dstack([X] * 3))
    with pytest.raises(PhasesyncError, match="--axes"):
        read(path, dt=DT)
    assert_is_the_wave(read(path, dt=DT, axes="samples,channels,trials"), trials=3)


def test_arrays_that_were_not_sampled_together_are_chosen_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", ecg=V, breath=W[::2])
    with pytest.raises(PhasesyncError, match=r"ecg \[400\], breath \[200\].*--columns"):
        read(tmp_path / "a.npz", dt=1)
    assert read(tmp_path / "a.npz", dt=1, columns="Breath").trajectories[0][:, 0] == pytest.approx(
        W[::2]
    )


def test_an_array_is_taken_only_where_it_is_the_plain_choice(tmp_path):
    path, table = tmp_path / "a.npz", np.sin(np.arange(50_000.0))
    np.savez(path, table=table, V=V, fs=100)
    with pytest.raises(PhasesyncError, match=r"table \[50000\], V \[400\].*--columns"):
        read(path)
    np.savez(path, red=[1, 0, 0.5], blue=[0, 1, 0.2], fs=100)
    with pytest.raises(PhasesyncError, match=r"too short.*red \[3\], blue \[3\].*--columns"):
        read(path)
    for others in ({"index": np.arange(50_000), "fs": 100}, {"template": W[:50], "t": T}):
        np.savez(path, V=V, w=W, **others)
        assert_is_the_wave(read(path), ["V", "w"])


def test_times_a_thousand_times_the_stated_step_are_in_ms(tmp_path):
    np.savez(tmp_path / "a.npz", V=V, times=1000 * T, srate=100)
    recording = read(tmp_path / "a.npz")
    assert (recording.dt, recording.time_unit) == (10, "ms")


def test_matlab_structs_and_cells(tmp_path):
    trials, labels = np.empty(2, object), np.array(["V", "w"], object)
    trials[0], trials[1] = X.T, X.T
    scipy.io.savemat(
        tmp_path / "a.mat", {"data": {"trial": trials, "fsample": 100, "label": labels}}
    )
    assert_is_the_wave(read(tmp_path / "a.mat"), ["V", "w"], trials=2)
    scipy.io.savemat(tmp_path / "a.mat", {"t": T, "V": V, "w": W}, format="4")
    assert_is_the_wave(read(tmp_path / "a.mat"), ["V", "w"])


def test_matlab_73_cells(tmp_path):
    save_matlab_73(tmp_path / "a.mat", {"fs": 100})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        cells = [file.create_dataset(f"#refs#/{name}", data=X.T).ref for name in "ab"]
        file.create_dataset("cells", data=[cells], dtype=h5py.ref_dtype)
    assert_is_the_wave(read(tmp_path / "a.mat"), trials=2)


def test_hdf5_groups_attributes_and_factors(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["sampling_rate"] = 100
        for group in ("sweep_10", "sweep_2"):
            file[f"{group}/V"], file[f"{group}/w"] = np.round(V * 1e4).astype(int), W
            file[f"{group}/V"].attrs.update(units="mV", scale_factor=1e-4)
    recording = read(tmp_path / "a.h5")
    assert_is_the_wave(recording, ["V", "w"], trials=2)
    assert recording.units == ["mV", ""]


def test_nwb_series_and_sweeps(tmp_path):
    pynwb = pytest.importorskip("pynwb")

    def saved(fill):
        file = pynwb.NWBFile("a", "b", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
        fill(file)
        with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
            writer.write(file)
        return tmp_path / "a.nwb"

    def series(file):
        counts = np.round((X - 3) * 1e4).astype(int)
        scale = {"conversion": 1e-4, "offset": 3.0}
        file.add_acquisition(
            pynwb.TimeSeries(name="lfp", data=counts, unit="mV", rate=100.0, **scale)
        )
        file.add_acquisition(pynwb.TimeSeries(name="pos", data=W[::2], unit="m", timestamps=T[::2]))

    def sweeps(file):
        electrode = file.create_icephys_electrode(
            name="e", description="", device=file.create_device("d")
        )
        for number, length in ((2, 300), (1, 400)):
            shared = {
                "electrode": electrode,
                "gain": 1.0,
                "rate": 100.0,
                "sweep_number": np.uint32(number),
            }
            clamp = pynwb.icephys
            file.add_acquisition(
                clamp.CurrentClampSeries(
                    name=f"r{length}", data=V[:length], conversion=1e-3, **shared
                )
            )
            file.add_stimulus(
                clamp.CurrentClampStimulusSeries(name=f"s{length}", data=W[:length], **shared)
            )

    path = saved(series)
    with pytest.raises(PhasesyncError, match=r"lfp.*pos.*--columns"):
        read(path)
    assert_is_the_wave(read(path, columns="LFP"), ["lfp_1", "lfp_2"])
    assert read(path, columns="lfp_2").trajectories[0] == pytest.approx(X[:, 1:])
    assert read(path, columns="pos").dt == pytest.approx(2 * DT)
    recording = read(saved(sweeps), stimulus="stimulus")
    assert (recording.channels, recording.units, recording.time_unit) == (
        ["voltage"],
        ["volts"],
        "s",
    )
    assert recording.trajectories[1][:, 0] == pytest.approx(V[:300] / 1000)
    assert recording.stimuli[0][:, 0] == pytest.approx(W)


def test_an_axon_step_that_is_no_whole_rate_is_kept(tmp_path):
    from pyabf.abfWriter import writeABF1

    sweeps = np.tile(V, (2, 10))
    writeABF1(sweeps, str(tmp_path / "a.abf"), 1e6 / 300, units="mV")
    recording = read(tmp_path / "a.abf")
    assert (recording.dt, recording.units) == (pytest.approx(300e-6, rel=1e-7), ["mV"])
    assert pytest.approx(sweeps, abs=0.01) == np.hstack(recording.trajectories).T


def test_a_workbook_with_a_title_a_margin_clock_times_and_a_sheet_a_trial(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Gain", 2])
    for title in ("first", "second"):
        sheet = book.create_sheet(title)
        for row in (["Cell 3"], [], [None, "Time", "V", "w"], [None, None, "mV", "nA"]):
            sheet.append(row)
        for t, (v, w) in zip(T, X, strict=True):
            sheet.append(
                [None, datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=t), v, str(w)]
            )
    book.save(tmp_path / "a.xlsx")
    recording = read(tmp_path / "a.xlsx")
    assert_is_the_wave(recording, ["V", "w"], trials=2)
    assert recording.units == ["mV", "nA"]


class Tripwire:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_ever_unpickled(tmp_path):
    objects = np.array([Tripwire(tmp_path / "ran")])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", x=objects, dt=DT)
    (tmp_path / "a.csv").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.npz", "a.csv"):
        with pytest.raises(PhasesyncError, match="pickle"):
            read(tmp_path / name)
    np.savez(tmp_path / "a.npz", x=X, dt=DT, settings=objects)
    assert "Left out settings" in said(read(tmp_path / "a.npz"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("entries", "reason"),
    [
        ({"format_version": 3}, "newer"),
        ({"format_version": 2, "lengths": [5, 6]}, "add up"),
        ({"dt": -1}, "dt is not one positive"),
        ({"channels": ["V"]}, "1 names in 'channels'"),
        ({"u": np.ones(7)}, "400 samples"),
        ({"lengths": [401]}, "lengths"),
        ({"x": X + 1j}, "complex"),
        ({"x": X[None, None]}, "4 dimensions"),
        ({"x": X * np.nan}, "empty"),
    ],
)
def test_a_faulty_dataset_is_refused(entries, reason, tmp_path):
    np.savez(tmp_path / "a.npz", **{"x": X, "dt": DT} | entries)
    with pytest.raises(PhasesyncError, match=reason):
        read(tmp_path / "a.npz")


def test_small_files_that_unpack_hugely_are_refused_on_their_headers(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    for name, member in (("a.npz", "x.npy"), ("a.xlsx", "xl/workbook.xml")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, b"0")
            archive.getinfo(member).file_size = 3 * 2**30
    packed = zlib.compress(struct.pack("<II", 14, 3 * 2**30))
    (tmp_path / "a.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**10,), "f8", chunks=True)
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(3 * 2**30)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0" * 2**20) * 3000)
    for path in tmp_path.iterdir():
        with pytest.raises(PhasesyncError, match=r"too large.*limit"):
            read(path, dt=1)


@given(st.sampled_from(sorted(WRITERS)), st.floats(0.01, 0.95))
def test_a_file_cut_short_is_refused(tmp_path_factory, name, share):
    path = tmp_path_factory.getbasetemp() / name
    WRITERS[name](path, {"data": X})
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(PhasesyncError, match=name):
        read(path, dt=DT)


@pytest.mark.parametrize(
    ("x", "shapes"),
    [
        (V, [(400, 1)]),
        (V.tolist(), [(400, 1)]),
        (X.tolist(), [(400, 2)]),
        (X.T, [(400, 2)]),
        (np.stack([X, X]), [(400, 2)] * 2),
        ([X, X[:70]], [(400, 2), (70, 2)]),
        ([V, W], [(400, 1)] * 2),
    ],
)
def test_arrays_from_python(x, shapes):
    assert [
        part.shape for part in recording_from_arrays(x, ReadOptions(dt=DT)).trajectories
    ] == shapes


def test_arrays_take_names_and_a_stimulus():
    recording = recording_from_arrays([V, V[:70]], ReadOptions(dt=DT), ["V"], [W, W[:70]], ["I"])
    assert (recording.channels, recording.inputs) == (["V"], ["I"])
    assert recording.stimuli[1][:, 0] == pytest.approx(W[:70])


@pytest.mark.parametrize(
    ("name", "options", "dt", "shape"),
    [
        ("neuron.abf", {"trials": 17, "start": 0.2, "stop": 0.64}, 5e-5, (8800, 1)),
        ("wake.dat", {}, 0.1, (3000, 9)),
        ("pulse-short.mat", {"rate": 100}, 0.01, (2483, 1)),
        ("pulse.csv", {}, 1 / 100.42, (68476, 1)),
        ("gait.csv", {"rate": 204.8}, 1 / 204.8, (7928, 12)),
        ("force-coefficients.dat", {"columns": "cd,CL"}, 0.0022, (29545, 2)),
    ],
)
def test_the_real_recordings(shared, name, options, dt, shape):
    recording = read(shared / "recordings" / name, **options)
    assert recording.dt == pytest.approx(dt, rel=1e-4)
    assert [x.shape for x in recording.trajectories] == [shape]


@pytest.mark.parametrize("name", WRITERS)
def test_each_array_has_the_rate_that_is_named_after_it(name, tmp_path):
    WRITERS[name](tmp_path / name, {"ecg": V, "ecg_fs": 100, "breath": W, "fs_breath": 25})
    assert [read(tmp_path / name, columns=own).dt for own in ("ecg", "breath")] == [0.01, 0.04]
    for options in ({}, {"columns": "ecg", "stimulus": "breath"}):
        with pytest.raises(PhasesyncError, match="not sampled together"):
            read(tmp_path / name, **options)


def test_a_list_of_rates_gives_one_to_each_trial(tmp_path):
    trials = np.empty(2, object)
    trials[0], trials[1] = V, V[::2]
    scipy.io.savemat(tmp_path / "a.mat", {"v": trials, "fs": [100, 50]})
    assert [read(tmp_path / "a.mat", trials=k).dt for k in (1, 2)] == [0.01, 0.02]


@pytest.mark.parametrize("name", WRITERS)
def test_a_complex_array_is_two_channels_and_what_is_unread_is_named(name, tmp_path):
    WRITERS[name](tmp_path / name, {"z": V + 1j * W, "fs": 100, "film": np.ones((3, 3, 3, 3))})
    recording = read(tmp_path / name)
    assert_is_the_wave(recording, ["z_real", "z_imag"])
    assert "film (4 axes)" in said(recording)


def test_a_struct_array_holds_channels_or_trials(tmp_path):
    def saved(name):
        elements = np.array([("V", V), ("w", W)], [("name", object), ("data", object)])
        scipy.io.savemat(tmp_path / "a.mat", {name: elements, "fs": 100})
        return tmp_path / "a.mat"

    assert_is_the_wave(read(saved("signals")), ["V", "w"])
    assert len(read(saved("sweeps")).trajectories) == 2
    assert "(V, w) were read as trials" in said(read(saved("s")))
    assert_is_the_wave(read(saved("s"), axes="samples,channels"), ["V", "w"])


def test_a_matlab_73_struct_array_has_a_rate_for_each_trial(tmp_path):
    save_matlab_73(tmp_path / "a.mat", {})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        for field, values in {"v": [V, V[::2]], "fs": [100, 50]}.items():
            own = [
                file.create_dataset(f"#refs#/{field}{k}", data=[np.atleast_1d(v)]).ref
                for k, v in enumerate(values)
            ]
            file.create_dataset(f"s/{field}", data=[own], dtype=h5py.ref_dtype)
    assert [read(tmp_path / "a.mat", trials=k).dt for k in (1, 2)] == [0.01, 0.02]


@pytest.mark.parametrize(
    "attributes",
    [
        {"missing_value": [-7, 1234.5]},
        {"_FillValue": np.float32(1234.5)},
        {"valid_range": [-2, 2]},
        {"valid_max": 5},
    ],
)
def test_attributes_mark_missing_values(attributes, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["w"] = np.where(np.arange(400) == 70, 1234.5, W)
        file["w"].attrs.update(attributes)
    assert read(tmp_path / "a.h5", dt=DT).trajectories[0][:, 0] == pytest.approx(W, abs=0.01)


@pytest.mark.parametrize("join", "/_")
def test_arrays_of_one_length_with_times_of_their_own_are_not_mixed(join, tmp_path):
    save_hdf5(
        tmp_path / "a.h5",
        {f"a{join}time": T, f"b{join}time": 4 * T}
        | ({"a/V": V, "b/w": W} if join == "/" else {"a": V, "b": W}),
    )
    with pytest.raises(PhasesyncError, match="not sampled together"):
        read(tmp_path / "a.h5")
    assert read(tmp_path / "a.h5", columns="w" if join == "/" else "b").dt == pytest.approx(0.04)


def test_a_dataset_is_not_saved_under_another_formats_name(tmp_path):
    with pytest.raises(PhasesyncError, match=r"End its name in \.npz"):
        write_dataset(tmp_path / "a.csv", [X], DT, ["V", "w"])
    assert not list(tmp_path.iterdir())
