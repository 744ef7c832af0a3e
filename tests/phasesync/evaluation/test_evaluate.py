import csv
import json
import os
import shutil

import numpy as np
import pytest
from matplotlib import pyplot

import phasesync
from controller.model.folder import find_folder
from phasesync.evaluation.comparison import Comparison, find_truth
from phasesync.evaluation.tables import write_tables
from phasesync.figures.canvas import save_figure
from phasesync.figures.model import cycle_figure, model_figures
from phasesync.figures.off_cycle import amplitude_figure, relaxations
from plant_sim.paper_systems import PAPER_SYSTEMS
from tests.phasesync.evaluation.closed_form import Delayed, Exact

SYSTEM = PAPER_SYSTEMS["stuart-landau"]


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def header(path):
    with path.open(encoding="utf-8") as file:
        return next(csv.reader(file))


def test_with_a_system_it_gives_the_measures_and_the_papers_figures(cli, tmp_path):
    done = cli("evaluate", "stuart-landau", "--system", "stuart-landau", "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert 0 < result["measures"]["psf"] < 0.01
    pictures = {path.stem for path in (tmp_path / "stuart-landau-evaluation").glob("*.png")}
    assert pictures == {"phase", "cycle", "isochrons", "sensitivity", "amplitude", "reconstruction"}
    assert all((tmp_path / name).stat().st_size for name in result["files"])


def test_without_a_system_it_writes_the_cycle_and_its_sensitivity(cli, tmp_path):
    notebook = os.environ | {"MPLBACKEND": "module://a_backend_that_is_not_installed"}
    assert "| period" in cli("evaluate", "stuart-landau", "-o", tmp_path, env=notebook).stdout
    assert header(tmp_path / "cycle.csv") == ["phase", "x1", "x2"]
    _, x1, x2 = np.loadtxt(tmp_path / "cycle.csv", delimiter=",", skiprows=1).T
    sensitivity = np.loadtxt(tmp_path / "sensitivity.csv", delimiter=",", skiprows=1)
    assert sensitivity[:, 1:3] == pytest.approx(np.column_stack([-x2 - x1, x1 - x2]), abs=0.02)
    assert (tmp_path / "sensitivity.png").exists()


def test_it_does_not_litter_a_models_folder(cli, tmp_path):
    folder = shutil.copytree(find_folder("stuart-landau"), tmp_path / "model")
    assert "--out" in cli("evaluate", ".", cwd=folder, ok=False).stderr


def test_it_does_not_write_over_the_model_through_a_link(cli, tmp_path):
    folder = shutil.copytree(find_folder("stuart-landau"), tmp_path / "model")
    (tmp_path / "cycle.csv").symlink_to(folder / "model.json")
    assert "reads that file" in cli("evaluate", folder, "-o", tmp_path, ok=False).stderr


def test_names_stay_text_in_tables_and_figures(tmp_path):
    model = Exact(channels=["=1+1", r"$\no{$"])
    write_tables(tmp_path, model)
    assert header(tmp_path / "cycle.csv") == ["phase", "'=1+1", r"$\no{$"]
    save_figure(cycle_figure(model), tmp_path / "cycle.svg")
    assert r"\no{" in (tmp_path / "cycle.svg").read_text()


def test_pyplot_shows_a_models_figures_until_they_are_saved(tmp_path):
    pyplot.close("all")
    figures = phasesync.load("stuart-landau").plot()
    assert list(map(pyplot.figure, pyplot.get_fignums())) == list(figures.values())
    save_figure(figures["cycle"], tmp_path / "cycle.svg")
    assert len(pyplot.get_fignums()) == len(figures) - 1


def test_the_exact_amplitude_lies_on_the_drawn_exponential():
    comparison = Comparison(Exact(), find_truth(SYSTEM))
    lines = amplitude_figure(comparison, *relaxations(comparison)).axes[1].lines
    curves = np.array([line.get_ydata() for line in lines])
    assert curves[:5] == pytest.approx(curves[5:], rel=1e-3)


@pytest.mark.parametrize(
    ("inputs", "columns", "title"),
    [
        ([], ["Z_x1", "Z_x1[-5]"], "not the response"),
        (["x2"], ["Z_x2"], "each input"),
    ],
)
def test_a_window_models_sensitivity_says_what_it_is(tmp_path, inputs, columns, title):
    model = Delayed(inputs)
    write_tables(tmp_path, model)
    assert header(tmp_path / "cycle.csv") == ["phase", "x1"]
    assert header(tmp_path / "sensitivity.csv") == ["phase", *columns]
    figures = model_figures(model, Comparison(model, find_truth(SYSTEM)), unsure=True)
    assert "isochrons" not in figures
    assert title in figures["sensitivity"].get_suptitle()
