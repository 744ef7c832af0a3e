"""What is written takes room in proportion to its samples, and opens where it is meant to."""

import re

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.storage.csv_file import write_table
from controller.storage.dataset import write_dataset
from trainer.readers.read import read_recording


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 40) | st.integers(2, 3000), min_size=1, max_size=12))
def test_trials_of_any_lengths_come_back_whole_from_little_room(tmp_path_factory, lengths):
    path, random = tmp_path_factory.mktemp("trials") / "a.npz", np.random.default_rng(0)
    x, u = ([random.normal(size=(length, width)) for length in lengths] for width in (3, 2))
    write_dataset(path, x, 0.1, list("abc"), u, ["I", "J"])
    assert path.stat().st_size < 1.5 * sum(lengths) * 5 * 8 + 3000
    recording = read_recording(path)
    for found, written in zip(recording.trajectories + recording.stimuli, x + u, strict=True):
        np.testing.assert_array_equal(found, written)


def test_trials_that_need_little_padding_keep_the_first_layout(tmp_path):
    write_dataset(tmp_path / "a.npz", [np.ones((100, 2)), np.ones((60, 2))], 0.1, ["a", "b"])
    saved = np.load(tmp_path / "a.npz")
    assert (saved["format_version"], saved["x"].shape) == (1, (2, 100, 2))


def test_a_record_of_many_dropouts_converts_to_about_its_own_size(cli, tmp_path):
    t = np.arange(60_000) / 500
    x = np.sin(2 * np.pi * 5 * t[:, None] + np.arange(4)).astype(np.float32)
    x[(t > 60) & (t % 2 < 0.2)] = np.nan
    np.save(tmp_path / "in.npy", x)
    cli("convert", tmp_path / "in.npy", "--rate", 500, "-o", tmp_path / "out.npz")
    assert (tmp_path / "out.npz").stat().st_size < 2.1 * x.nbytes
    found = np.concatenate(read_recording(tmp_path / "out.npz").trajectories)
    np.testing.assert_array_equal(found, x[np.isfinite(x).all(axis=1)])


@pytest.mark.filterwarnings("error")
def test_any_inputs_name_gives_a_variable_that_matlab_allows(tmp_path):
    inputs = ["电流 (pA)", "电压 (pA)", "pA", "I-1", "I_1", "x" * 80, "x" * 81]
    columns = {f"band_{name}": np.full(2, float(k)) for k, name in enumerate(inputs)}
    write_table(tmp_path / "r.npy", columns)
    assert np.load(tmp_path / "r.npy").dtype.names == tuple(columns)
    write_table(tmp_path / "r.mat", columns)
    saved = scipy.io.loadmat(tmp_path / "r.mat", squeeze_me=True)
    assert [name for _, name in saved["columns"]] == list(columns)
    for variable, name in saved["columns"]:
        assert re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", variable)
        np.testing.assert_array_equal(saved[variable], columns[name])
    assert saved["band_pA"][0] == 2
