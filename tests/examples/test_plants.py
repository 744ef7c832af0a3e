import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from phasesync.cli.processes import running_daemon
from plant_sim.catalogue import find_system
from plant_sim.cycle import find_cycle

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def endpoint():
    with running_daemon("stuart-landau", "--gain", 0.2) as daemon:
        yield daemon.endpoint


def output(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def assert_closes_the_gap(*command):
    theory = 2 * np.arctan(np.tan(2.5 / 2) * np.exp(-2 * 0.2 * 10))
    assert float(output(*command).split()[1]) == pytest.approx(theory, abs=0.02)


def test_the_plain_plant_follows_theory(endpoint):
    assert_closes_the_gap(sys.executable, EXAMPLES / "plain_plant.py", endpoint)


def test_the_c_plant_follows_theory(endpoint, tmp_path):
    if not (shutil.which("cc") and shutil.which("pkg-config")):
        pytest.skip("needs a C compiler and pkg-config")
    known = output("pkg-config", "--list-package-names").split()
    libraries = [name for name in ("libzmq", "msgpack", "msgpack-c") if name in known]
    if "libzmq" not in libraries or len(libraries) < 2:
        pytest.skip("needs the headers of libzmq and msgpack")
    flags = output("pkg-config", "--cflags", "--libs", *libraries).split()
    output("cc", "-Wall", "-Werror", EXAMPLES / "plant.c", "-o", tmp_path / "plant", *flags, "-lm")
    assert_closes_the_gap(tmp_path / "plant", endpoint)


def test_the_van_der_pol_file_has_the_known_period():
    system = find_system(str(EXAMPLES / "van_der_pol.py"))
    assert find_cycle(system).period == pytest.approx(6.6632868593)
