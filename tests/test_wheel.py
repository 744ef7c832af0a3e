"""The wheel, installed in a clean environment outside the checkout."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from phasesync.demo.experiment import PAPER
from phasesync.demo.result import read_result
from phasesync.figures.demo import demo_figure

ROOT = Path(__file__).parents[1]
MOVED = {"gap.csv": "gap-1.csv", "neuron-2.npz": "neuron-2-1.npz"}


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


def test_it_holds_the_models_the_monitors_page_and_type_information(wheel):
    held = set(zipfile.ZipFile(wheel).namelist())
    wanted = [*ROOT.glob("exported_models/**/*.*"), *ROOT.glob("phasesync/monitor/static/**/*.*")]
    assert {path.relative_to(ROOT).as_posix() for path in wanted} | {"phasesync/py.typed"} <= held


@pytest.fixture(scope="module")
def program(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    run(sys.executable, "-m", "venv", "--without-pip", "clean", cwd=folder)
    programs = folder / "clean" / "bin"
    pip = (sys.executable, "-m", "pip", "--python", programs / "python")
    run(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", wheel, cwd=folder)
    installed = [path.name for path in folder.glob("clean/lib/*/site-packages/*")]
    assert "onnxruntime" in installed
    assert "torch" not in installed
    return programs / "phasesync"


@pytest.fixture(scope="module")
def demo(program, tmp_path_factory):
    """In a folder that already holds files with two of its outputs' names."""
    (folder := tmp_path_factory.mktemp("demo") / "phasesync-demo").mkdir()
    for name in MOVED:
        (folder / name).write_text(name)
    done = run(program, "demo", "--json", cwd=folder.parent)
    return folder, json.loads(done.stdout), done.stderr


def test_the_program_has_the_wheels_version(program, wheel, tmp_path):
    assert run(program, "--version", cwd=tmp_path).stdout.split()[1] in wheel.name


def test_on_the_base_install_the_gap_follows_theory(demo):
    folder, report, _ = demo
    t, gap, _ = np.loadtxt(folder / "gap.csv", delimiter=",", skiprows=1).T
    theory = 2 * np.arctan(np.tan(2.5 / 2) * np.exp(-2 * 0.05 * np.maximum(t - 3 * 10.1275, 0)))
    assert gap == pytest.approx(theory, abs=0.02)
    assert report["furthest_from_theory"] < 0.02
    assert abs(report["last_gap"]) < 0.002
    assert report["files"] == ["phasesync-demo/gap.csv"]


def test_the_demo_reports_its_run_by_the_wall_clock(demo):
    folder, report, _ = demo
    assert np.load(folder / "true-speed.npz")["x"].shape == (2, 20_000, 4)
    assert 0 < report["speed_reached"] <= report["speed"] == 1000
    assert 0 <= report["missed_share"] <= 1
    assert abs(report["true_speed_gap"]) < 0.1  # even a busy machine serves a tenth of the ticks


def test_the_figure_shows_voltages_phases_and_the_gap(demo):
    result = read_result(PAPER, sorted(demo[0].glob("neuron-?.npz")))
    voltage, phase, gap = (axes.lines for axes in demo_figure(result).axes)
    assert [max(line.get_ydata()) for line in voltage[:2]] == pytest.approx([19, 19], abs=2)
    assert np.nanmax(phase[1].get_ydata()) == pytest.approx(2 * np.pi, abs=0.1)
    assert gap[0].get_ydata() == pytest.approx(gap[1].get_ydata(), abs=0.02)


def test_the_demo_keeps_and_names_what_its_folder_held(program, demo):
    folder, _, said = demo
    for name, aside in MOVED.items():
        assert f"moved to {folder.name}/{aside}" in said
        assert (folder / aside).read_text() == name
    before = sorted(folder.iterdir())
    run(program, "demo", "--overwrite", cwd=folder.parent)
    assert sorted(folder.iterdir()) == before
