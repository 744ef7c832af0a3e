import inspect
import math
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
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


def test_a_frame_is_matched_by_name_and_answered_row_for_row(model):
    times = np.arange(200) * 0.01
    true = np.concatenate([model.omega * times, model.omega * times + 1])
    frame = pd.DataFrame(model.cycle(true), columns=model.channels).iloc[:, ::-1]
    assert wrap(model.phase(frame) - true) == pytest.approx(0, abs=1e-3)
    assert wrap(model.phase(frame.iloc[7]) - true[7]) == pytest.approx(0, abs=1e-3)
    timed = frame.assign(time=np.tile(times, 2), trial=np.repeat([1, 2], 200), true=true)
    timed = timed.sort_values("time", ascending=False, kind="stable")
    with pytest.warns(UserWarning, match="in reverse"):
        assert wrap(model.phase(timed) - timed["true"].to_numpy()) == pytest.approx(0, abs=1e-3)


def test_a_frame_with_other_names_is_refused_until_they_are_renamed():
    model = phasesync.load("hodgkin-huxley")
    frame = pd.DataFrame(model.cycle([1, 2, 3]), columns=["IN 0", *model.channels[1:]])
    with pytest.raises(phasesync.PhasesyncError, match=r"channels IN 0, .* rename="):
        model.phase(frame)
    renamed = model.phase(frame, rename={"IN 0": model.channels[0]})
    assert renamed == pytest.approx([1, 2, 3], abs=0.01)


def test_trials_of_different_lengths_come_one_after_another(model):
    true = np.linspace(0, 6, 90)
    states = model.cycle(true)
    assert wrap(model.phase([states[:50], states[50:]]) - true) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("factor", [1000, 0.001, [1, 0.001]])
def test_states_in_another_unit_have_no_phase(model, factor):
    states = model.cycle(np.linspace(0, 20, 300))
    with warnings.catch_warnings(action="error"):
        model.phase(states), model.phase(states[:1]), model.track(states, dt=1)
    for reading in ({}, {"dt": 1}):
        with pytest.warns(UserWarning, match="x2 is far too") as caught:
            assert np.isnan(model.phase(states * factor, **reading)).all()
        assert caught[0].filename == __file__


def test_errors_name_keywords(tmp_path):
    with pytest.raises(phasesync.PhasesyncError, match=r'axes="samples,channels" or axes='):
        phasesync.inspect(np.ones((60, 100)), dt=1)
    with pytest.raises(phasesync.PhasesyncError, match=r"stop=1 must come after start=2\.5\.$"):
        phasesync.inspect(np.ones(99), dt=1, start=2.5, stop=1)
    with pytest.raises(phasesync.PhasesyncError, match=r"/--dt\.csv\."):
        phasesync.inspect(tmp_path / "--dt.csv")


def test_help_explains_every_argument_in_a_plain_signature():
    methods = [own for name, own in vars(phasesync.Model).items() if not name.startswith("_")]
    assert all(own.__doc__ for own in methods)
    for function in [
        phasesync.load,
        phasesync.inspect,
        phasesync.train,
        *filter(callable, methods),
    ]:
        signature = inspect.signature(function)
        assert ":" not in str(signature)
        assert all(
            name in function.__doc__.lower() for name in signature.parameters.keys() - {"self"}
        )


def test_the_figure_colours_the_recording_by_its_phase(model):
    times = np.arange(900) * 0.01
    figure = model.plot_phase(model.cycle(model.omega * times), dt=0.01)
    [dots] = figure.axes[0].collections
    t, x = dots.get_offsets().T
    assert x.data == pytest.approx(model.cycle(model.omega * t)[:, 0], abs=1e-4)
    assert wrap(dots.get_array().data - model.omega * t.data) == pytest.approx(0, abs=1e-3)
