"""`serve --learn`, with a real daemon and trainer, and neurons scored on their true phases."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phasesync
from controller.learn.jobs import file_name
from phasesync import Client
from phasesync.cli.processes import running_daemon, running_listener
from plant_sim.rig import Rig, RigSettings
from tests.controller.loops import HH, true_cycle, wrapped
from tests.controller.raw import Peer, eventually

DT, BLOCK, HORIZON, LIMIT, PERIOD = 0.1, 20, 400, 4, 10.127506
CHARGE, WINDOW = 120, 100


def learning(folder, *options):
    line = "--learn", folder, "--limit", LIMIT, "--lockstep", 1, *options
    return running_daemon(*line, stderr=subprocess.DEVNULL)


def status(daemon, **change):
    return Peer(daemon.endpoint).ask(type="set" if change else "status", **change)


class Pair:
    """Two neurons seen through voltage, which keep all that they were given."""

    def __init__(self, client):
        self.client, self.cycle = client, true_cycle(HH)
        settings = RigSettings(client._hello.dt, ["V"], {"V": 0.5})
        starts, random = np.array([0, 2.5]), np.random.default_rng(0)
        self.rig = Rig(self.cycle.system, self.cycle, starts, settings, random)
        self.rig.connect(client.inputs)
        self._path, self.u, self.stages, self.statuses = self.rig.states[None], [], [], []

    def step(self):
        self.client.step(self.rig.t, self.rig.measure(self._path))
        self.u.append(self.client.plan(self.rig.t, BLOCK))
        self.stages.append(self.client.stage)
        self.statuses.append(self.client.status)
        _, self._path = self.rig.run(self.u[-1])

    def run(self, cycles):
        for _ in range(round(cycles * PERIOD / DT / BLOCK)):
            self.step()

    def run_until(self, *stages):
        self.step()
        while self.client.stage not in stages:
            assert self.client.stage != "failed"
            assert self.rig.t < 2000 * PERIOD
            self.step()

    def gap(self):
        return abs(wrapped(np.diff(self.cycle.phase(self.rig.states))).item())

    def given(self, stage):
        return np.concatenate([u for u, at in zip(self.u, self.stages, strict=True) if at == stage])


@contextmanager
def connected(daemon, name="cell", dt=DT, **options):
    terms = {"oscillators": 2, "block": BLOCK, "horizon": HORIZON, **options}
    with Client(["V"], dt, name=name, endpoint=daemon.endpoint, **terms) as client:
        yield Pair(client)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """A whole run, with a pause in its probe and in its control."""
    folder, seen = tmp_path_factory.mktemp("learn"), {}
    (config := folder / "rig.toml").write_text(f"charge = {CHARGE}\ncharge_window = {WINDOW}")
    options = "--config", config, "--record", folder / "run.log"
    with learning(folder / "models", *options) as daemon, connected(daemon) as pair:
        for stage in "listening", "probing", "training", "controlling":
            pair.run_until(stage)
            pair.run(10 * (stage == "probing"))
            seen[stage] = status(daemon)
            if stage == "training":
                trainer = eventually(psutil.Process(daemon.process.pid).children)[0]
                eventually(lambda: trainer.nice() > psutil.Process(daemon.process.pid).nice())  # noqa: B023
            if stage in ("probing", "controlling"):
                status(daemon, paused=True)
                pair.run(30)
                seen["paused", stage] = np.concatenate(pair.u[-100:]), status(daemon, paused=False)
        pair.run(60)
        seen["goal"], seen["omega"] = pair.client.goal, pair.client.omega
    return folder, pair, seen


@pytest.fixture
def stored(learned, tmp_path):
    return shutil.copytree(learned[0] / "models", tmp_path / "models")


def test_a_pair_is_locked_on_one_connection_from_a_limit_alone(learned):
    folder, pair, seen = learned
    stages = [stage for stage, _ in itertools.groupby(pair.stages)]
    assert stages == ["listening", "probing", "training", "controlling"]
    assert pair.gap() < 0.15
    assert seen["goal"] == "held"
    assert 2 * np.pi / seen["omega"] == pytest.approx(PERIOD, rel=0.01)
    assert phasesync.load(folder / "models" / "cell").omega == seen["omega"]
    assert np.load(folder / "models" / "cell.npz")["u"].any()
    assert sorted(os.listdir(folder / "models")) == ["cell", "cell.npz"]


def test_it_says_what_it_is_doing_and_how_far_it_is(learned):
    for stage in "listening", "probing", "training", "controlling":
        told = learned[2][stage]
        assert told["stage"] == told["plants"][0]["stage"] == stage
        assert told["plants"][0]["doing"].lower().startswith(stage)
    assert 0 < learned[2]["probing"]["plants"][0]["progress"] < 1


def test_pause_limit_and_budget_hold_in_every_stage(learned):
    _, pair, seen = learned
    assert not pair.given("listening").any()
    assert not pair.given("training").any()
    assert not any(seen["paused", stage][0].any() for stage in ("probing", "controlling"))
    sizes = np.abs(np.concatenate(pair.u))[..., 0]
    assert 0 < sizes.max() <= LIMIT
    spent, ticks = DT * sizes.cumsum(axis=0), round(WINDOW / DT)
    assert (spent[ticks:] - spent[:-ticks]).max() <= CHARGE


def test_a_paused_probe_does_not_run_on(learned):
    before, after = learned[2]["probing"], learned[2]["paused", "probing"][1]
    cycles = [int(each["plants"][0]["doing"].split()[1]) for each in (before, after)]
    assert cycles[1] <= cycles[0] + 5


def test_a_lockstep_does_not_run_through_the_training(learned):
    assert learned[1].stages.count("training") < learned[1].stages.count("probing")


def test_the_log_replays_across_the_change_of_model_wherever_it_is(learned, cli, tmp_path):
    shutil.copy(learned[0] / "run.log", tmp_path)
    report = json.loads(
        cli("replay", "run.log", "--json", "--plot", "run.png", cwd=tmp_path).stdout
    )
    assert (report["commands"], report["different"]) == (len(learned[1].u), 0)
    assert [each["plant"] for each in report["learned"]] == ["cell"]


def test_only_that_very_plant_gets_the_stored_model(stored):
    unnamed = "plant-abc123"
    for name in "other", unnamed:
        shutil.copytree(stored / "cell", stored / name)
    manifest = stored / unnamed / "model.json"
    manifest.write_text(manifest.read_text().replace('"cell"', f'"{unnamed}"'))
    with learning(stored) as daemon:
        with connected(daemon) as pair:
            pair.run(60)
            assert set(pair.stages) == {"controlling"}
            assert pair.gap() < 0.15
            assert pair.client.horizon == HORIZON
            assert not pair.client.plan(pair.rig.t - BLOCK * DT, HORIZON)[310:].any()
        for name in "other", unnamed:
            with connected(daemon, name) as pair:
                pair.step()
                assert pair.stages == ["listening"]
                assert np.isnan(pair.client.phase).all()


@pytest.mark.parametrize("unlike", [{"simulated": True}, {"dt": 0.05}], ids=str)
def test_an_unlike_plant_of_that_name_is_probed_and_nothing_is_lost(stored, unlike):
    with learning(stored) as daemon:
        with connected(daemon, **unlike) as pair:
            pair.step()
            assert pair.stages == ["listening"]
            eventually((stored / "cell-1.npz").exists)
        with connected(daemon) as pair:
            pair.step()
            assert pair.stages == ["controlling"]
    assert {"cell", "cell-1.npz", "cell.npz"} == set(os.listdir(stored))


def test_a_gain_of_zero_holds_the_probe_back(tmp_path):
    with learning(tmp_path, "--gain", 0) as daemon, connected(daemon) as pair:
        pair.run(100)
        assert not np.any(pair.u)
        status(daemon, gain=0.02)
        pair.run(2)
        assert pair.client.stage == "probing"
        assert np.any(pair.u)


def test_swapped_leads_on_a_stored_model_are_found(stored):
    with learning(stored) as daemon, connected(daemon) as pair:
        run = pair.rig.run
        pair.rig.run = lambda u: run(-u)
        pair.run(200)
        assert pair.client.status == "wrong_effect"
        status(daemon, relearn="cell")
        pair.run_until("probing")
        assert pair.client.status == "ok"


def test_a_killed_trainer_fails_its_plant_alone_and_relearning_loses_nothing(stored, cli):
    shutil.copytree(stored / "cell", stored / "twin")
    manifest = stored / "twin" / "model.json"
    manifest.write_text(manifest.read_text().replace('"cell"', '"twin"'))
    old = {name: (stored / name).read_bytes() for name in ("cell.npz", "cell/step.onnx")}
    with (
        running_daemon("--learn", stored, "--limit", LIMIT, stderr=subprocess.DEVNULL) as daemon,
        connected(daemon, speed=1e-3) as pair,
        connected(daemon, "twin", speed=1e-3) as twin,
    ):
        pair.step()
        wrong = cli("status", "--connect", daemon.endpoint, "--relearn", "cel", ok=False)
        assert "'cell'" in wrong.stderr
        cli("status", "--connect", daemon.endpoint, "--relearn", "cell")
        pair.run_until("training")
        eventually(psutil.Process(daemon.process.pid).children)[0].send_signal(signal.SIGKILL)
        eventually(lambda: status(daemon)["stage"] == "failed")
        pair.run(3)
        twin.run(60)
        assert (pair.client.stage, pair.client.status) == ("failed", "not_learned")
        assert not pair.given("failed").any()
        assert twin.gap() < 0.15
        said = cli("status", "--connect", daemon.endpoint).stdout
    assert all(words in said for words in ("killed", "cell.npz", "--relearn"))
    assert np.load(stored / "cell.npz")["u"].any()
    assert old == {name: (stored / name.replace("cell", "cell-1")).read_bytes() for name in old}


def test_noise_fails_with_no_stimulus_and_keeps_its_dataset(tmp_path):
    random = np.random.default_rng(0)
    with (
        learning(tmp_path) as daemon,
        Client(["V"], DT, name="../dead cell", block=500, endpoint=daemon.endpoint) as client,
    ):
        for block in itertools.count(1):
            assert not client.step(block * 500 * DT, random.normal(size=(500, 1, 1))).any()
            if client.stage == "failed":
                break
            time.sleep(0.05 * (block > 60))
        assert "No steady rhythm" in status(daemon)["plants"][0]["doing"]
    (dataset,) = tmp_path.iterdir()
    assert np.load(dataset)["x"].size >= 30_000


def test_a_rhythm_that_stops_under_the_probe_fails_too(tmp_path):
    with learning(tmp_path) as daemon, connected(daemon) as pair:
        pair.run_until("probing")
        pair.rig.run = lambda u, run=pair.rig.run: run(u - 30)  # the bias is gone
        while pair.client.stage == "probing":
            pair.step()
        assert pair.client.stage == "failed"
        assert "stopped under the probe" in status(daemon)["plants"][0]["doing"]
    assert np.load(tmp_path / "cell.npz")["u"].any()


@given(st.lists(st.text(min_size=1, max_size=128), min_size=2, max_size=2, unique=True))
def test_any_name_is_one_part_of_a_path_and_its_own(names):
    first, second = map(file_name, names)
    assert first != second
    assert first.isascii()
    assert len(first) < 120
    assert not set(first) & set('/\\:*?"<>| \0')
    assert not first.startswith(".")
    assert not first.endswith(".npz")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--learn m", "Give --limit"),
        ("--limit 1", "either a MODEL"),
        ("hodgkin-huxley --learn m --limit 1", "either a MODEL"),
        ("hodgkin-huxley --band 1,2", "goes with --learn"),
        ("--learn m --limit 1 --band 2", "band"),
        ("--learn m --limit 1 --target suppress", "Give --band"),
        ("--learn file/m --limit 1", "Cannot write"),
    ],
)
def test_what_could_not_work_is_refused_at_the_start(cli, tmp_path, line, words):
    (tmp_path / "file").touch()
    assert words in cli("serve", *line.split(), ok=False, cwd=tmp_path).stderr


def test_and_so_is_an_install_that_cannot_train(cli, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['torch'] = None")
    paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    bare = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    assert "[train]" in cli("serve", "--learn", tmp_path, "--limit", 1, ok=False, env=bare).stderr


def test_a_lockstep_probe_tells_its_plant_that_it_has_finished(tmp_path):
    line = "probe", "-o", tmp_path / "probe.npz", "--limit", LIMIT, "--cycles", 10, "--lockstep", 1
    with (
        running_listener("phasesync", *line, "--bind", "tcp://127.0.0.1:*") as probe,
        connected(probe) as pair,
    ):
        while pair.client.status != "finished":
            pair.step()
        assert probe.process.wait() == 0
        pair.run(5)
        assert set(pair.statuses[-25:]) == {"finished"}
        assert not np.any(pair.u[-25:])
