import json
import os
import subprocess
import urllib.request

import numpy as np
import psutil
import pytest

from phasesync.cli.processes import running_module


@pytest.fixture(scope="module")
def base_install(tmp_path_factory):
    """An environment in which no extra can be imported."""
    folder = tmp_path_factory.mktemp("base")
    hidden = ["torch", "onnx", "matplotlib", "pandas", "distributed", "prometheus_client"]
    (folder / "sitecustomize.py").write_text(f"import sys; sys.modules |= dict.fromkeys({hidden})")
    return {**os.environ, "PYTHONPATH": str(folder)}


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
