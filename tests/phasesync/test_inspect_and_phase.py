"""The two commands that read a recording without PyTorch."""

import csv
import json
import math
import os

import numpy as np
import pytest

from controller.model.runtime import load_model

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


def test_phase_writes_one_row_a_sample(cli, recording, tmp_path):
    done = cli("phase", "stuart-landau", recording, "-o", tmp_path / "p.csv", env=IMPORTS_LISTED)
    with (tmp_path / "p.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "phase", "distance", "trial"]
    assert [k for k, row in enumerate(rows) if not row[1]] == list(range(900, 1000))
    t, phase, distance, _ = np.array([row for row in rows if row[1]], float).T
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
