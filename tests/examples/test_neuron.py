import subprocess
import sys
from pathlib import Path

import pytest

import phasesync
from controller.errors import installed
from tests.brief import briefly
from tests.controller.raw import listening, serving

pytestmark = pytest.mark.skipif(not installed("neuron"), reason="needs the NEURON simulator")

CELLS = Path(__file__).parents[2] / "examples" / "neuron_cells.py"


def spike_lag(endpoint, duration):
    """In ms, at the end of the example's run."""
    command = [sys.executable, CELLS, endpoint, "--duration", str(duration)]
    return float(subprocess.check_output(command, text=True).split()[-2])


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("neuron")
    probe = ["probe", "-o", folder / "cells.npz", "--amplitude", 1.5, "--hold", 0.4, "--seed", 0]
    with listening(*probe) as listener:
        spike_lag(listener.endpoint, 1000)
        assert listener.process.wait() == 0
    with briefly():
        phasesync.train(folder / "cells.npz", progress=False).save(folder / "model")
    return folder / "model"


def test_the_cells_end_up_spiking_together(model):
    with serving("--gain", 0.03, model=model) as daemon:
        assert spike_lag(daemon.endpoint, 400) < 0.1


def test_without_gain_they_stay_apart(model):
    with serving("--gain", 0, model=model) as daemon:
        assert spike_lag(daemon.endpoint, 400) > 3
