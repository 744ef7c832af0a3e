import json
import signal
import subprocess
import time
from types import SimpleNamespace

import numpy as np
import pytest

from controller.arrays import wrap
from controller.client.remote import Client
from controller.wire.connection import Connection
from phasesync.cli.processes import running_daemon, running_module
from plant_sim import pacing
from plant_sim.cycle import find_cycle
from plant_sim.integrator import Integrator
from plant_sim.pacing import WallClock, choose_block, choose_horizon
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.plant import SavedRun, SimulatedPlant
from plant_sim.rig import Rig, RigSettings, population, typical_cycle

SL = PAPER_SYSTEMS["stuart-landau"]
DT = 0.02


@pytest.fixture(scope="module")
def endpoint():
    with running_daemon("stuart-landau", "--gain", 0.5) as daemon:
        yield daemon.endpoint


def run(endpoint, duration, path, speed=None, drop=0, block=1, horizon=0, **options):
    random = np.random.default_rng(0)
    rig = Rig(SL, find_cycle(SL), np.array([0, 2.0]), RigSettings(DT), random)
    terms = {"block": block, "horizon": horizon, "speed": speed}
    with Client(
        SL.channels, DT, simulated=True, oscillators=2, endpoint=endpoint, **terms
    ) as client:
        plant = SimulatedPlant(rig, client, speed, drop, random, block, **options)
        plant.run(duration, SavedRun(rig, path))
    return plant, dict(np.load(path))


def last_gap(saved):
    first, second = find_cycle(SL).phase(saved["states"][:, -1])
    return wrap(second - first)


def test_a_paced_plant_never_runs_ahead_of_the_clock(endpoint, tmp_path):
    began = time.monotonic()
    plant, _ = run(endpoint, 10 * DT, tmp_path / "run.npz", speed=DT / 0.05)
    assert time.monotonic() - began > 9 * 0.05
    assert plant.rig.ticks == 10


@pytest.mark.parametrize(("block", "horizon"), [(1, 0), (5, 0), (5, 30)])
def test_at_an_impossible_speed_all_ticks_are_missed_and_the_pair_still_locks(
    endpoint, tmp_path, block, horizon
):
    said = []
    plant, saved = run(endpoint, 30, tmp_path / "run.npz", 1e9, 0, block, horizon, warn=said.append)
    assert plant.missed_deadlines == plant.rig.ticks == 1500
    assert len(said) == 1
    assert "cannot keep a speed of 1e+09" in said[0]
    assert plant.speed_reached < 1e6
    assert abs(last_gap(saved)) < 0.01


def test_in_blocks_the_gap_follows_theory_and_every_tick_is_saved(endpoint, tmp_path):
    plant, saved = run(endpoint, 103 * DT, tmp_path / "run.npz", block=5, horizon=20)
    assert plant.statuses.total() == saved["x"].shape[1] == 103
    assert np.array_equal(saved["x"], saved["states"])
    true = np.array([find_cycle(SL).phase(path) for path in saved["states"]])
    theory = 2 * np.arctan(np.tan(2 / 2) * np.exp(-2 * 0.5 * DT * np.arange(103)))
    assert wrap(true[1] - true[0]) == pytest.approx(theory, abs=0.05)
    offsets = wrap(saved["phase"] - true - (saved["phase"] - true)[0, 0])
    assert abs(offsets).max() < 0.07  # a tick is 0.1 rad
    again = Integrator(SL, saved["states"][:, 0], np.ones(2))
    path = again.run(DT, saved["u"].swapaxes(0, 1), SL.channels)
    assert path[:-1].swapaxes(0, 1) == pytest.approx(saved["states"][:, 1:], abs=1e-5)


@pytest.mark.parametrize(
    ("speed", "block", "horizon"), [(10, 1, 0), (50, 1, 10), (1000, 25, 200), (1e9, 25, 200)]
)
def test_blocks_and_plans_are_chosen_from_the_speed(speed, block, horizon):
    assert choose_block(speed / 0.1, 100) == block
    assert choose_horizon(speed / 0.1, 100, block, 8) == horizon


@pytest.mark.parametrize(("stall", "missed"), [(0, 0), (19.5, 0), (27.5, 7), (100.5, 80)])
def test_a_stall_loses_the_ticks_that_the_plan_in_hand_did_not_reach(monkeypatch, stall, missed):
    now = [0.0]
    monkeypatch.setattr(pacing, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    clock, total = WallClock(speed=1, dt=1, reach=30), 0
    for tick in range(0, 400, 10):
        now[0] = max(now[0], tick + stall * (tick == 50))
        total += clock.missed_with_plans(tick, 10, covered=30)
    assert total == missed


def test_ticks_are_missed_once_the_daemon_is_gone(tmp_path):
    with running_daemon("stuart-landau") as daemon:
        random = np.random.default_rng(0)
        rig = Rig(SL, find_cycle(SL), np.array([0, 2.0]), RigSettings(DT), random)
        terms = {"oscillators": 2, "endpoint": daemon.endpoint, "block": 5, "horizon": 20}
        with Client(SL.channels, DT, simulated=True, speed=20, **terms) as client:
            daemon.process.kill()
            daemon.process.wait()
            plant = SimulatedPlant(rig, client, 20, 0, random, 5)
            plant.run(100 * DT, None)
    assert plant.missed_deadlines == plant.statuses["no_command"] == 100


def test_the_command_runs_at_true_speed_in_blocks(cli, endpoint):
    line = ["--oscillators", 2, "--speed", 100, "--duration", 30, "--json", "--connect", endpoint]
    report = json.loads(cli("simulate", "stuart-landau", *line).stdout)
    assert (report["ticks"], report["block"], report["compiled"]) == (3000, 25, True)
    assert report["horizon"] >= 119  # a period
    assert 0 < report["speed_reached"] <= report["speed"] == 100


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


def test_a_splay_by_a_shutter_is_reported_as_held_and_a_weak_coil_as_missed(cli, tmp_path):
    shutter = "--actuate", "x1", "--limit", 2, "--polarity", "negative", "--on-off"
    with running_daemon("stuart-landau", "--target", "splay", *shutter) as daemon:
        line = "simulate", "stuart-landau", "--connect", daemon.endpoint, "--fast", "--json"
        line += "--oscillators", 3, "--phases", "0,0.5,1", "--dt", DT, "--duration", 50
        held = json.loads(cli(*line, "-o", tmp_path / "run.npz").stdout)
        weak = cli(*line, "--saturation", 1e-3)
    assert (held["goal"], held["electrodes"], held["actuator"]["on_off"]) == ("held", 3, True)
    assert held["order_parameter"] < 0.1 < held["held_since"]
    u = np.load(tmp_path / "run.npz")["u"]
    assert held["stimulus"]["x1"] == pytest.approx(
        {
            "rms": np.sqrt(np.mean(u**2)),
            "lowest": -2,
            "highest": 0,
            "net_charge": DT * u.sum(axis=1).min(),
            "energy": DT * np.sum(u**2),
        }
    )
    missed = json.loads(weak.stdout)
    assert (missed["goal"], missed["held_since"]) == ("missed", None)
    assert missed["stimulus"]["x1"]["lowest"] == pytest.approx(-1e-3)
    assert "goal was missed" in weak.stderr
