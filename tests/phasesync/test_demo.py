import json
import os
import subprocess
import urllib.request

import numpy as np
import psutil
import pytest

from phasesync.cli.processes import running_module
from phasesync.demo.experiment import PAPER
from phasesync.demo.result import read_result
from phasesync.figures.demo import demo_figure


@pytest.fixture(scope="module")
def base_install(tmp_path_factory):
    """An environment in which no extra can be imported."""
    folder = tmp_path_factory.mktemp("base")
    hidden = ["torch", "onnx", "matplotlib", "pandas", "distributed", "prometheus_client"]
    (folder / "sitecustomize.py").write_text(f"import sys; sys.modules |= dict.fromkeys({hidden})")
    return {**os.environ, "PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def demo(cli, base_install, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    report = json.loads(cli("demo", "--json", cwd=folder, env=base_install).stdout)
    return folder / "phasesync-demo", report


def test_on_the_base_install_the_gap_follows_theory(demo):
    folder, report = demo
    t, gap, _ = np.loadtxt(folder / "gap.csv", delimiter=",", skiprows=1).T
    theory = 2 * np.arctan(np.tan(2.5 / 2) * np.exp(-2 * 0.05 * np.maximum(t - 3 * 10.1275, 0)))
    assert gap == pytest.approx(theory, abs=0.02)
    assert abs(report["last_gap"]) < 0.002
    assert report["files"] == ["phasesync-demo/gap.csv"]


def test_the_demo_reports_its_run_by_the_wall_clock(demo):
    folder, report = demo
    assert np.load(folder / "true-speed.npz")["x"].shape == (2, 20_000, 4)
    assert 0 < report["speed_reached"] <= report["speed"] == 1000
    assert 0 <= report["missed_share"] <= 1
    assert abs(report["true_speed_gap"]) < 0.1  # even a busy machine serves a tenth of the ticks


def test_the_figure_shows_voltages_phases_and_the_gap(demo):
    result = read_result(PAPER, sorted(demo[0].glob("neuron-*.npz")))
    voltage, phase, gap = (axes.lines for axes in demo_figure(result).axes)
    assert [max(line.get_ydata()) for line in voltage[:2]] == pytest.approx([19, 19], abs=2)
    assert np.nanmax(phase[1].get_ydata()) == pytest.approx(2 * np.pi, abs=0.1)
    assert gap[0].get_ydata() == pytest.approx(gap[1].get_ydata(), abs=0.02)


def test_the_suppression_demo_leaves_little_of_the_rhythm(cli, tmp_path):
    report = json.loads(cli("demo", "--suppress", "--json", "--out", tmp_path).stdout)
    t, x, u = np.loadtxt(tmp_path / "suppression.csv", delimiter=",", skiprows=1).T
    assert x[t >= 2000].std() / x[t < 500].std() == pytest.approx(report["rhythm_left"], rel=1e-3)
    assert report["rhythm_left"] < 0.15
    assert not u[t < 500].any()
    assert 0.049 < np.abs(u).max() <= 0.05
    assert (tmp_path / "suppression.png").stat().st_size


def test_training_without_the_extra_says_how_to_install_it(cli, base_install, tmp_path):
    assert "[train]" in cli("demo", "--train", ok=False, cwd=tmp_path, env=base_install).stderr


def test_the_live_demo_serves_its_page_and_leaves_no_process_when_stopped(base_install, tmp_path):
    options = {"stderr": subprocess.PIPE, "env": base_install}
    with running_module("phasesync", "demo", "--live", "--out", tmp_path, **options) as demo:
        page = next(line for line in demo.stderr if line.startswith("Watch")).split()[-1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(page) as reply:
            assert b"<html" in reply.read()
        while len(children := psutil.Process(demo.pid).children()) < 4:
            assert demo.poll() is None
        demo.terminate()
        assert "Traceback" not in demo.communicate()[1]
    _, left = psutil.wait_procs(children, timeout=5)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in left)
