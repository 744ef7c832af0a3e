"""The wheel, installed in a clean environment outside the checkout."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


def test_it_holds_the_models_the_monitors_page_and_type_information(wheel):
    held = set(zipfile.ZipFile(wheel).namelist())
    wanted = [*ROOT.glob("exported_models/**/*.*"), *ROOT.glob("phasesync/monitor/static/**/*.*")]
    assert {path.relative_to(ROOT).as_posix() for path in wanted} | {"phasesync/py.typed"} <= held


def test_the_base_install_runs_the_demo_with_no_torch(wheel, tmp_path):
    run(sys.executable, "-m", "venv", "--without-pip", "clean", cwd=tmp_path)
    programs = tmp_path / "clean" / "bin"
    pip = (sys.executable, "-m", "pip", "--python", programs / "python")
    run(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", wheel, cwd=tmp_path)
    assert "torch" not in run(*pip, "list", cwd=tmp_path)
    assert run(programs / "phasesync", "--version", cwd=tmp_path).split()[1] in wheel.name
    result = json.loads(run(programs / "phasesync", "demo", "--json", cwd=tmp_path))
    assert result["furthest_from_theory"] < 0.02
