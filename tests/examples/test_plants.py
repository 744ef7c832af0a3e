import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from plant_sim.catalogue import find_system
from plant_sim.cycle import find_cycle
from tests.controller.raw import listening, serving

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def endpoint():
    with serving("--gain", 0.2, model="stuart-landau") as daemon:
        yield daemon.endpoint


def output(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def assert_closes_the_gap(*command):
    theory = 2 * np.arctan(np.tan(2.5 / 2) * np.exp(-2 * 0.2 * 10))
    assert float(output(*command).split()[1]) == pytest.approx(theory, abs=0.02)


def test_the_plain_plant_follows_theory(endpoint):
    assert_closes_the_gap(sys.executable, EXAMPLES / "plain_plant.py", endpoint)


@pytest.fixture(scope="module")
def c_plant(tmp_path_factory):
    if not (shutil.which("cc") and shutil.which("pkg-config")):
        pytest.skip("needs a C compiler and pkg-config")
    known = output("pkg-config", "--list-package-names").split()
    libraries = [name for name in ("libzmq", "msgpack", "msgpack-c") if name in known]
    if "libzmq" not in libraries or len(libraries) < 2:
        pytest.skip("needs the headers of libzmq and msgpack")
    flags = output("pkg-config", "--cflags", "--libs", *libraries).split()
    plant = tmp_path_factory.mktemp("c") / "plant"
    output("cc", "-Wall", "-Werror", EXAMPLES / "plant.c", "-o", plant, *flags, "-lm")
    return plant


@pytest.mark.parametrize("block_and_horizon", [(), ("5",), ("20", "50")])
def test_the_c_plant_follows_theory(c_plant, endpoint, block_and_horizon):
    assert_closes_the_gap(c_plant, endpoint, *block_and_horizon)


def test_the_c_plant_says_what_it_held_and_holds_zero_past_its_plan(c_plant, tmp_path):
    probe = "probe", "-o", tmp_path / "c.npz", "--amplitude", 1, "--hold", 0.01, "--limit", 0.5
    with listening(*probe) as listener:
        output(c_plant, listener.endpoint, "10", "6")
        assert listener.process.wait(60) == 0
    with np.load(tmp_path / "c.npz") as dataset:
        z, u = (dataset[key] @ [1, 1j] for key in "xu")
    assert abs(u[:, :990]) == pytest.approx(np.tile([0.5] * 6 + [0] * 4, (2, 99)), abs=1e-5)
    pushed = (z + 0.01 * u)[:, :-1]
    following = pushed * np.exp(0.01 * (1 + 2j * np.pi - (1 + 1j) * abs(pushed) ** 2))
    assert z[:, 1:] == pytest.approx(following, abs=1e-5)


def test_the_van_der_pol_file_has_the_known_period():
    system = find_system(str(EXAMPLES / "van_der_pol.py"))
    assert find_cycle(system).period == pytest.approx(6.6632868593)
