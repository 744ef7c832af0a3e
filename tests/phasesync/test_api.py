import math
import subprocess
import sys

import numpy as np
import pytest

import phasesync
from controller.arrays import wrap


@pytest.fixture(scope="module")
def model():
    return phasesync.load("stuart-landau")


def python(code, folder):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_the_phase_of_an_array_keeps_its_shape_and_follows_the_closed_form(model):
    states = np.random.default_rng(0).uniform(0.5, 1, (4, 5, 2))
    true = np.arctan2(states[..., 1], states[..., 0]) - np.log(np.linalg.norm(states, axis=2))
    assert wrap(model.phase(states) - model.phase([1, 0]) - true) == pytest.approx(0, abs=1e-3)


def test_a_file_and_an_array_give_the_same_phases(model, tmp_path):
    times = np.arange(3000) * 0.01
    states = model.cycle(model.omega * times)
    np.savetxt(tmp_path / "run.csv", states, delimiter=",")
    for data in (tmp_path / "run.csv", states):
        track = model.track(data, rate=100)
        assert wrap(track["phase"] - model.omega * track["t"]) == pytest.approx(0, abs=1e-3)
        assert phasesync.inspect(data, rate=100)["period"] == pytest.approx(1.18928, rel=1e-3)


def test_a_saved_model_loads_as_it_was(model, tmp_path):
    model.save(tmp_path / "copy")
    copy, phases = phasesync.load(tmp_path / "copy"), np.linspace(0, math.tau, 9)
    assert copy.info == model.info
    assert np.sum(copy.sensitivity(phases) * copy.tangent(phases), axis=1) == pytest.approx(1, 1e-3)


def test_states_of_the_wrong_width_and_misspelt_options_are_named(model):
    with pytest.raises(phasesync.PhasesyncError, match=r"\[n, 2\]"):
        model.phase(np.zeros((5, 3)))
    with pytest.raises(TypeError, match="'colums'"):
        phasesync.inspect(np.zeros(99), dt=1, colums="a")


@pytest.mark.parametrize("name", ["controller", "trainer"])
def test_a_users_script_that_hides_a_package_is_named(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("")
    assert f"{name}.py hides phasesync's own" in python("import phasesync", tmp_path).stderr


def test_neither_the_commands_nor_the_api_import_torch_to_start(tmp_path):
    code = """
import contextlib, sys, phasesync, phasesync.cli.program
phasesync.Client, phasesync.load("hodgkin-huxley")
sys.argv = ["phasesync", "--help"]
with contextlib.suppress(SystemExit):
    phasesync.cli.program.main()
print("torch" in sys.modules)
"""
    assert python(code, tmp_path).stdout.splitlines()[-1] == "False"
