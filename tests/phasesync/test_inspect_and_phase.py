"""The commands that read a recording without PyTorch."""

import csv
import json
import math
import os

import numpy as np
import pytest
import scipy.io

import phasesync
from controller.errors import PhasesyncError
from controller.model.runtime import load_model
from controller.storage.csv_file import write_table
from controller.storage.dataset import write_dataset
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording

IMPORTS_LISTED = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}


def imported(done):
    return {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Thirty cycles of the shipped Stuart–Landau model, with a gap and the channels reversed."""
    model = load_model("stuart-landau")
    t = 0.02 * np.arange(1800)
    x = model.cycle(model.omega * t % math.tau)
    x[900:1000] = np.nan
    path = tmp_path_factory.mktemp("recording") / "$a_{.csv"
    header = ",".join(["Time (s)", *map(str.upper, model.manifest.channels[::-1])])
    np.savetxt(path, np.column_stack([t, x[:, ::-1]]), delimiter=",", header=header, comments="")
    return path


def test_inspect_reports_what_was_read_as_json(cli, recording):
    done = cli("inspect", recording, "--json", env=IMPORTS_LISTED)
    report = json.loads(done.stdout)
    assert (report["trajectories"], report["samples"], report["dt"]) == (2, 1700, 0.02)
    assert report["period"] == pytest.approx(1.18928, rel=0.002)
    assert report["cycles"] == pytest.approx(1700 * 0.02 / 1.18928, abs=2)
    assert any("1 gap" in warning for warning in report["warnings"])
    assert "numpy" in imported(done)
    assert not {"torch", "matplotlib"} & imported(done)


def test_inspect_says_when_there_is_too_little_and_draws(cli, recording, tmp_path):
    done = cli("inspect", recording, "--stop", 8, "--plot", tmp_path / "a.png")
    assert "0.02 s (50 Hz)" in done.stdout
    assert "no: " in done.stdout.splitlines()[-1]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_inspect_lists_two_rhythms_and_takes_the_one_asked_for(cli, tmp_path):
    t, path = np.arange(6000) / 100, tmp_path / "two.csv"
    x = np.sin(math.tau * t / 0.37) + np.sin(math.tau * t / 2.1)
    np.savetxt(path, np.column_stack([t, x]), delimiter=",", header="t,x", comments="")
    assert "Other rhythms" in cli("inspect", path).stdout
    report = json.loads(cli("inspect", path, "--period", 2, "--json").stdout)
    assert report["period"] == pytest.approx(2.1, rel=0.01)
    assert [each["period"] for each in report["rhythms"]] == pytest.approx([2.1, 0.37], rel=0.01)


def test_inspect_does_not_draw_over_its_recording(cli, recording):
    before = recording.read_bytes()
    assert "reads that file" in cli("inspect", recording, "--plot", recording, ok=False).stderr
    assert recording.read_bytes() == before


def test_phase_writes_one_row_a_sample(cli, recording, tmp_path):
    done = cli("phase", "stuart-landau", recording, "-o", tmp_path / "p.csv", env=IMPORTS_LISTED)
    with (tmp_path / "p.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "phase", "distance", "trial", "uncertainty"]
    assert [k for k, row in enumerate(rows) if not row[1]] == list(range(900, 1000))
    t, phase, distance, *_ = np.array([row for row in rows if row[1]], float).T
    assert (len(rows), t[-1]) == (1800, 35.98)
    assert np.ptp(np.unwrap(phase - math.tau * t / 1.18928)) < 0.05
    assert distance.max() < 0.2
    assert "torch" not in imported(done)


def test_phase_does_not_write_over_its_recording(cli, recording):
    before = recording.read_bytes()
    assert (
        "reads that file"
        in cli("phase", "stuart-landau", recording, "-o", recording, ok=False).stderr
    )
    assert recording.read_bytes() == before


def test_phase_does_not_write_over_its_model(cli, recording, tmp_path):
    phasesync.load("stuart-landau").save(tmp_path / "m")
    done = cli("phase", tmp_path / "m", recording, "-o", tmp_path / "m/model.json", ok=False)
    assert "reads that file" in done.stderr
    assert load_model(tmp_path / "m").period == pytest.approx(1.18928, rel=1e-3)


def test_phase_writes_arrays_and_draws(cli, recording, tmp_path):
    cli("phase", "stuart-landau", recording, "-o", tmp_path / "z.npy", "--plot", tmp_path / "z.png")
    table = np.load(tmp_path / "z.npy")
    assert np.flatnonzero(np.isnan(table["phase"])).tolist() == list(range(900, 1000))
    assert table["t"] == pytest.approx(0.02 * np.arange(1800))
    assert (tmp_path / "z.png").read_bytes().startswith(b"\x89PNG")


def test_a_table_is_what_its_name_says(tmp_path):
    columns = {"t": np.arange(3) / 2, "v": np.array([1, np.nan, 3])}
    for name in ("a.tsv", "a.npz", "a.mat"):
        write_table(tmp_path / name, columns)
    assert (tmp_path / "a.tsv").read_text() == "t\tv\n0.0\t1.0\n0.5\t\n1.0\t3.0\n"
    for saved in (np.load(tmp_path / "a.npz"), scipy.io.loadmat(tmp_path / "a.mat")):
        np.testing.assert_array_equal(saved["v"].ravel(), columns["v"])
    with pytest.raises(PhasesyncError, match=r"as \.xlsx"):
        write_table(tmp_path / "a.xlsx", columns)


@pytest.mark.parametrize("name", ["a.npz", "a.csv"])
def test_what_convert_writes_reads_as_the_recording_did(cli, recording, name, tmp_path):
    done = cli("convert", recording, "--stimulus", "2", "--rename", "3=V", "-o", tmp_path / name)
    assert "1 gap" in done.stderr
    before = read_recording(recording, ReadOptions(stimulus=2))
    after = read_recording(tmp_path / name, ReadOptions(stimulus=before.inputs))
    assert (after.channels, after.dt, after.time_unit) == (["V"], 0.02, "s")
    for old, new in zip(
        before.trajectories + before.stimuli, after.trajectories + after.stimuli, strict=True
    ):
        np.testing.assert_array_equal(old, new)


def test_a_dataset_whose_input_is_named_like_its_channel_has_a_phase(tmp_path):
    model = load_model("stuart-landau")
    phases, channels = 0.1 * np.arange(300), model.manifest.channels
    x, u = model.cycle(phases), np.random.default_rng(0).normal(size=(300, 1))
    write_dataset(tmp_path / "probed.npz", [x], 0.1 / model.omega, channels, [u], channels[:1])
    recording = read_recording(tmp_path / "probed.npz", ReadOptions(wanted=tuple(channels)))
    assert recording.trajectories[0] == pytest.approx(x)
