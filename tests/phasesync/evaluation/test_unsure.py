"""A Z that the data did not determine is given only when it is asked for."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot

import phasesync
from controller.control.actuator.directions import choose_actuation
from controller.errors import PhasesyncError
from controller.model.folder import write_folder
from controller.model.runtime import Model, load_model
from phasesync.evaluation.tables import write_tables
from tests.controller.sine_model import sine_model

PHASES = np.linspace(0, 6, 7)


def table(folder):
    return np.genfromtxt(folder / "sensitivity.csv", delimiter=",", names=True)


@pytest.fixture
def undetermined(tmp_path):
    model = load_model("stuart-landau")
    write_folder(tmp_path / "m", replace(model.manifest, sensitivity_fixed=False), model.graphs)
    return tmp_path / "m"


@pytest.mark.parametrize("unsure", [False, True])
def test_evaluate_gives_a_guess_only_when_asked(cli, undetermined, tmp_path, unsure):
    options = ["--system", "stuart-landau", "--json", "-o", tmp_path / "e", *["--unsure"] * unsure]
    done = cli("evaluate", undetermined, *options)
    measures, written = json.loads(done.stdout)["measures"], table(tmp_path / "e")
    assert "did not determine Z" in done.stderr
    assert "did not determine Z" in (tmp_path / "e/verdict.txt").read_text()
    assert written.dtype.names == ("phase", "Z_x1", "Z_x2", "band_Z_x1", "band_Z_x2")
    for name in written.dtype.names[1:]:
        assert set(np.isfinite(written[name])) == {unsure}
    assert "nan" not in (tmp_path / "e/sensitivity.csv").read_text()
    assert (measures["psf"] is not None, measures["band_coverage"] is not None) == (unsure, unsure)
    assert (tmp_path / "e/isochrons.png").exists() == unsure


def test_the_api_and_its_figures_hold_no_guess(undetermined):
    model = phasesync.load(undetermined)
    with pytest.warns(UserWarning, match="unsure=True gives the guess"):
        assert np.isnan(model.sensitivity(PHASES)).all()
    with warnings.catch_warnings(action="error"):
        guess = model.sensitivity(PHASES, unsure=True)
        assert np.array_equal(guess, phasesync.load("stuart-landau").sensitivity(PHASES))
    figures = model.plot()
    pyplot.close("all")
    for panel in figures["sensitivity"].axes:
        assert np.isnan(panel.lines[0].get_ydata()).all()
        assert not panel.collections


def test_each_input_has_its_z_and_band_just_where_the_daemon_would_drive_it(tmp_path):
    rough = sine_model(("a", "b"), sensitivity_fixed=False)
    changes = {"quality": {"gain_error": [0.1, 0.5]}, "sensitivity_band": [[0.3, 2.0]]}
    model = Model(replace(rough.manifest, **changes), rough.graphs)
    assert choose_actuation(model, ("a",), False).drives
    with pytest.raises(PhasesyncError, match="Will not actuate"):
        choose_actuation(model, ("b",), False)
    with pytest.warns(UserWarning, match="Z for b,"):
        a, b = phasesync.Model(model).sensitivity(PHASES).T
    assert a == pytest.approx(-np.sin(PHASES), abs=1e-5)
    write_tables(tmp_path, model)
    written = table(tmp_path)
    assert written["Z_a"] == pytest.approx(-np.sin(written["phase"]), abs=1e-5)
    assert written["band_Z_a"] == pytest.approx(0.3)
    assert np.isnan([*b, *written["Z_b"], *written["band_Z_b"]]).all()


def test_the_gradient_of_a_window_is_no_response():
    with pytest.warns(UserWarning, match="did not determine Z"):
        assert np.isnan(phasesync.Model(sine_model(())).sensitivity(PHASES)).all()
