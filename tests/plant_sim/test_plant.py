import json
import signal
import subprocess
import time

import numpy as np
import pytest

from controller.arrays import wrap
from controller.client import Client
from controller.wire.connection import Connection
from phasesync.cli.processes import running_daemon, running_module
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.plant import Plant, Tape
from plant_sim.rig import Rig, RigSettings, population, typical_cycle

SL = PAPER_SYSTEMS["stuart-landau"]
DT = 0.02


@pytest.fixture(scope="module")
def endpoint():
    with running_daemon("stuart-landau", "--gain", 0.5) as daemon:
        yield daemon.endpoint


def run(endpoint, duration, path, speed=None, drop=0):
    random = np.random.default_rng(0)
    rig = Rig(SL, find_cycle(SL), np.array([0, 2.0]), RigSettings(DT), random)
    with Client(SL.channels, DT, oscillators=2, endpoint=endpoint) as client:
        plant = Plant(rig, client, speed, drop, random)
        plant.run(duration, Tape(rig, path))
    return plant, dict(np.load(path))


def last_gap(saved):
    first, second = find_cycle(SL).phase(saved["states"][:, -1])
    return wrap(second - first)


def test_a_paced_plant_never_runs_ahead_of_the_clock(endpoint, tmp_path):
    began = time.monotonic()
    plant, _ = run(endpoint, 10 * DT, tmp_path / "run.npz", speed=DT / 0.05)
    assert time.monotonic() - began > 9 * 0.05
    assert plant.rig.ticks == 10


def test_every_deadline_is_missed_at_an_impossible_speed(endpoint, tmp_path):
    assert run(endpoint, 50 * DT, tmp_path / "run.npz", speed=1e9)[0].missed_deadlines == 50


def test_over_lost_messages_a_command_is_held_until_it_expires(endpoint, tmp_path):
    plant, saved = run(endpoint, 8, tmp_path / "run.npz", drop=0.8)
    assert plant.dropped == pytest.approx(0.8 * 400, rel=0.1)
    u = saved["u"][0, :, 0]
    held, expired = (u[1:] == u[:-1]) & (u[1:] != 0), (u[1:] == 0) & (u[:-1] != 0)
    assert held.sum() > 100
    assert expired.sum() > 5
    assert abs(last_gap(saved)) < 0.1


def test_cells_differ_as_asked_and_start_on_their_mean_cycle():
    cells = population(SL, 4000, {"alpha": [3]}, {"beta": 0.1}, np.random.default_rng(0))
    assert np.std(cells.parameters["beta"]) == pytest.approx(0.1, rel=0.05)
    assert typical_cycle(cells, find_cycle(SL)).omega == pytest.approx(3 - 1, abs=0.01)


def test_unequal_cells_lock_at_adlers_gap_through_a_rig(cli, endpoint, tmp_path):
    cells = ["--oscillators", 2, "--phases", "0,2", "--param", "alpha=6.1,6.5", "--seed", 0]
    rig = ["--noise", 0.01, "--drop", 0.1, "--saturation", 0.4, "--dt", DT, "--duration", 8]
    options = ["--fast", "--json", "--connect", endpoint, "-o", tmp_path / "run.npz"]
    report = json.loads(cli("simulate", "stuart-landau", *cells, *rig, *options).stdout)
    saved = dict(np.load(tmp_path / "run.npz"))
    assert (report["ticks"], report["missed_deadlines"]) == (400, None)
    assert saved["x"].shape == saved["u"].shape == (2, 400, 2)
    assert abs(saved["u"]).max() == 0.4
    assert last_gap(saved) == pytest.approx(np.arcsin(0.4 / (2 * 0.5)), abs=0.04)


def test_an_interrupted_plant_reports_and_saves_its_run(endpoint, tmp_path):
    line = ["simulate", "stuart-landau", "--name", "endless", "--connect", endpoint, "--json"]
    with running_module(
        "phasesync", *line, "-o", tmp_path / "run.npz", stdout=subprocess.PIPE
    ) as plant:
        wait_for_states(endpoint, "endless", plant)
        plant.send_signal(signal.SIGTERM)
        report = json.loads(plant.communicate()[0])
    assert plant.returncode == 0
    assert np.load(tmp_path / "run.npz")["x"].shape[1] == pytest.approx(report["ticks"], abs=1)


def wait_for_states(endpoint, name, process):
    operator = Connection(endpoint)
    while not any(
        plant["name"] == name and (plant["t"] or 0) > 0.1
        for plant in operator.ask({"type": "status"}, 30)["plants"]
    ):
        assert process.poll() is None
        time.sleep(0.05)
    operator.close()


def test_a_plant_with_the_wrong_channels_is_told_so(cli, endpoint):
    done = cli("simulate", "stuart-landau", "--observe", "x1", "--connect", endpoint, ok=False)
    assert "x2" in done.stderr
