"""No stimulus that nobody meant, with no option given. Each is tried on a real daemon."""

import itertools
import json
import resource
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from controller.client import plant_side
from controller.client import remote as client_module
from phasesync import Client, Controller, PhasesyncError
from tests.controller.loops import HH, SL, shipped, true_cycle
from tests.controller.raw import EARLY, LATE, PATIENCE, Peer, eventually, listening, serving
from tests.controller.rigs import CHANNELS, DT, SHAPES, BarePlant, charge, neurons, play
from tests.controller.test_safety_page import configured, log_of

BUDGET = "charge = 10\ncharge_window = 100000\n"
PULSES = "[pulses]\namplitude = 2\nwidth = 0.3\n"


def pair(endpoint, block=1, horizon=0, **options):
    """Simulated, so that it waits for each command on the busiest machine."""
    shape = {"oscillators": 2, "block": block, "horizon": horizon, "simulated": True}
    return Client(CHANNELS, DT, endpoint=endpoint, **shape | options)


class Rig:
    """Plays neurons on from where it left off."""

    def __init__(self, side, block=1):
        self.side, self.block, self.tick = side, block, 0

    def play(self, ticks=200):
        first, self.tick = self.tick, self.tick + ticks
        x = neurons(range(first, self.tick))
        self.stimuli, self.statuses = play(self.side, x, self.block, lambda k: (first + k) * DT)
        return self.stimuli

    def until(self, status):
        eventually(lambda: (self.play(10), self.statuses[-1] == status)[1])


def peak(stimuli):
    return np.linalg.norm(stimuli, axis=-1).max()


def kill(daemon):
    daemon.process.kill()
    daemon.process.wait()


@pytest.mark.parametrize("between_trials", [False, True])
def test_a_client_stays_paused_and_keeps_its_limits_when_the_daemon_restarts(between_trials):
    with serving("--limit", 1) as first, pair(first.endpoint) as client:
        rig = Rig(client)
        assert peak(rig.play()) == pytest.approx(1, rel=1e-4)
        Peer(first.endpoint).ask(type="set", paused=True)
        if not between_trials:
            rig.until("paused")
        Peer(first.endpoint).ask(type="status")  # by its answer, the pause has left too
        kill(first)
        with serving("--bind", first.endpoint) as second:
            rig.until("paused")
            assert not rig.play().any()
            (plant,) = Peer(second.endpoint).ask(type="status")["plants"]
            assert (plant["status"], plant["limits"]) == ("paused", {"limit": 1})
            Peer(second.endpoint).ask(type="set", paused=False)
            assert peak(rig.play()) == pytest.approx(1, rel=1e-4)
            assert "keeps any tighter limits" in log_of(second)
        with serving("--bind", first.endpoint, "--limit", 0.5):
            rig.until("ok")
            assert peak(rig.play()) == pytest.approx(0.5, rel=1e-4)


def test_slew_and_charge_outlast_a_restart_and_each_takes_the_tighter(tmp_path):
    old = "slew = 20\ncharge = 5\ncharge_window = 10"
    with configured(tmp_path, old, "--limit", 3) as first, pair(first.endpoint) as client:
        kill(first)
        with configured(tmp_path, "charge = 8\ncharge_window = 40", "--bind", first.endpoint):
            eventually(lambda: Rig(client).play(10).any())
            assert client.limits == {"limit": 3, "slew": 20, "charge": 5, "charge_window": 40}


@pytest.mark.parametrize(("block", "horizon"), SHAPES)
def test_a_hung_daemon_leaves_a_live_plant_a_stimulus_for_50_ms(block, horizon, monkeypatch):
    """The plant's wall clock is the test's own, and runs at true speed but for one rest."""
    wall = type("Wall", (), {"now": 0.0, "perf_counter": lambda self: self.now})()
    monkeypatch.setattr(plant_side, "time", wall)
    monkeypatch.setattr(client_module, "DEFAULT_WAIT_SECONDS", PATIENCE)
    with serving() as daemon, pair(daemon.endpoint, block, horizon, simulated=False) as client:
        x = neurons(range(31 * block)).reshape(31, block, 2, 4)
        for k in range(30):
            wall.now += block * DT / 1000 + 5 * (k == 28)
            client.step(t := k * block * DT, x[k])
        eventually(lambda: client.stimulus(t).any() or client.step(t, x[29]).any())
        daemon.process.hang()
        wall.now += 0.049
        assert client.stimulus(t).any()
        wall.now += 0.002
        assert not client.stimulus(t).any()
        start = time.monotonic()
        assert not client.step(t + block * DT, x[30]).any()
        assert time.monotonic() - start < PATIENCE / 2
        daemon.process.kill()


@pytest.mark.parametrize(
    ("options", "served", "seconds_a_tick"),
    [({"simulated": True}, [], 1e-4), ({}, ["--lockstep", 1], 1e-4), ({}, [], 60)],
)
def test_a_simulated_or_slow_plant_keeps_its_command(options, served, seconds_a_tick, monkeypatch):
    wall = type("Wall", (), {"now": 0.0, "perf_counter": lambda self: self.now})()
    monkeypatch.setattr(plant_side, "time", wall)
    with (
        serving(*served) as daemon,
        pair(daemon.endpoint, **{"simulated": False} | options) as side,
    ):
        for tick in range(5):
            wall.now += seconds_a_tick
            side.step(tick * DT, neurons([tick])[0], wait=PATIENCE)
        wall.now += 100
        assert side.stimulus(4 * DT).any()


def test_the_default_limit_is_three_times_the_default_gains_peak_and_is_printed():
    phases, omega = np.linspace(0, 2 * np.pi, 4096), shipped(HH).omega
    z = true_cycle(HH).sensitivity(phases)[:, 0]
    expected = 3 * 0.08 * omega * np.abs(z).max() / np.mean(z**2)
    with serving("--actuate", "V", "--gain", 3) as daemon:
        plant = BarePlant(Peer(daemon.endpoint), "cells", 1, 0)
        limit = plant.welcome["limits"]["limit"]
        assert limit == pytest.approx(expected, rel=0.02)
        assert peak(play(plant, neurons(range(200)), 1)[0]) == pytest.approx(limit, rel=1e-4)
        assert f"The limit is {limit:.4g}, on V" in log_of(daemon)
    edges = [{"from": "cells:0", "to": "cells:1", "weight": 100}]
    heavy = Controller(HH, CHANNELS, DT, oscillators=2, actuate="V", edges=edges)
    assert peak(Rig(heavy).play()) == pytest.approx(limit, rel=1e-4)
    with (
        serving("--actuate", "V", "--gain", 3, "--limit", "inf") as free,
        pair(free.endpoint) as client,
    ):
        assert (peak(Rig(client).play()) > 200, client.limits) == (True, {})


def test_each_table_gets_its_own_models_limit_and_only_its_own_can_lift_it(tmp_path):
    text = f"[plants.free]\nlimit = inf\n[plants.other]\nmodel = '{SL}'\n"
    with configured(tmp_path, text) as daemon:
        peer = Peer(daemon.endpoint)
        limits = {name: peer.hello(name)["limits"] for name in ("free", "fere")}
        own = peer.hello("other", channels=["x1", "x2"])["limits"]["limit"]
    assert own == pytest.approx(3 * 0.08 * shipped(SL).omega, rel=0.01)  # its cycle's radius is 1
    assert limits == {"free": {}, "fere": Controller(HH, CHANNELS, DT).limits}


def test_pulses_are_limited_to_their_amplitude_and_lose_nothing_by_it():
    pulses = {"amplitude": -2, "width": 0.3}
    controller = Controller(HH, CHANNELS, DT, oscillators=2, pulses=pulses)
    assert (controller.limits, set(Rig(controller).play(400).flat)) == ({"limit": 2}, {-2, 0, 2})


def test_a_probe_needs_a_size_and_an_amplitude_is_its_limit(cli, tmp_path):
    assert "Give --limit" in cli("probe", "-o", tmp_path / "a.npz", ok=False).stderr
    assert not list(tmp_path.iterdir())
    options = "-o", tmp_path / "a.npz", "--amplitude", 2, "--actuate", "V"
    with listening("probe", *options) as (endpoint, _):
        assert Peer(endpoint).hello("cell")["limits"] == {"limit": 2}


def test_a_tuned_and_limited_run_replays_to_the_bit_and_a_replay_adds_no_limit(cli, tmp_path):
    x = neurons(range(4000), [0])
    x = np.concatenate([x, neurons(1.1 * np.arange(4000), [2])], axis=1)
    for name, limit in {"default": [], "lifted": ["--limit", "inf"]}.items():
        with (
            serving("--record", tmp_path / name, *limit) as each,
            pair(each.endpoint, 10, 20) as client,
        ):
            play(client, x, 10)
        report = json.loads(cli("replay", tmp_path / name, "--json").stdout)
        assert (report["commands"], report["different"]) == (400, 0)
    report = json.loads(cli("replay", tmp_path / "lifted", "--gain", 3, "--json").stdout)
    assert report["largest_replayed_stimulus"] > 10 * Controller(HH, CHANNELS, DT).limits["limit"]


@pytest.mark.parametrize(
    ("block", "horizon", "how"),
    [(1, 0, "in turn"), (10, 100, "with no goodbye"), (10, 0, "by turns"), (10, 100, "by turns")],
)
def test_unnamed_plants_share_one_charge_budget(tmp_path, block, horizon, how):
    with configured(tmp_path, BUDGET, "--actuate", "V") as daemon, ExitStack() as stack:
        rigs, spent = [], 0
        for _ in range(5):
            rigs.append(Rig(stack.enter_context(pair(daemon.endpoint, block, horizon)), block))
            if how != "by turns":
                spent += charge(rigs[-1].play(300))
            if how == "in turn":
                rigs[-1].side.close()
        if how == "by turns":
            parts = [[rig.play(10) for rig in rigs] for _ in range(30)]
            spent = sum(charge(np.concatenate(own)) for own in zip(*parts, strict=True))
        assert 2 < spent <= 10
        with pair(daemon.endpoint, block, horizon, name="named") as client:
            assert charge(Rig(client, block).play(300)) > 2


@pytest.mark.parametrize("ticks", [1000, 10])
def test_unnamed_plants_share_one_count_of_pulses(tmp_path, ticks):
    with configured(tmp_path, PULSES + "count = 7") as daemon, ExitStack() as stack:
        rigs = [Rig(stack.enter_context(pair(daemon.endpoint))) for _ in range(3)]
        given = sum(rig.play(ticks).clip(0).sum(0) for _ in range(1000 // ticks) for rig in rigs)
        with pair(daemon.endpoint) as late:
            given += Rig(late).play(300).clip(0).sum(0)
    assert given.max() / 6 == pytest.approx(7)  # a first half is three ticks of 2


@pytest.mark.parametrize(
    ("text", "inputs", "limit"),
    [
        ("limit = 9\n[plants.a]\nactuate = ['V']\nlimit = 2", ["V"], 2),
        ("limit = 9\n[plants.a]\nactuate = ['V', 'm']\n[plants.b]\nactuate = ['n', 'M']", ["m"], 9),
        (f"limit = 9\n[plants.a]\nmodel = '{SL}'\nactuate = ['x1']", CHANNELS, 9),
        ("limit = 9\nleader = 'who'\n[plants.a]\nactuate = ['V']\nlimit = 2", CHANNELS, 9),
        ("[plants.a]\nactuate = ['V']\n[plants.b]\nactuate = ['m']", None, None),
    ],
)
def test_a_plant_that_the_config_names_nowhere_gets_what_all_tables_allow(
    tmp_path, text, inputs, limit
):
    with configured(tmp_path, text) as daemon:
        answer = Peer(daemon.endpoint).hello("who")
        if inputs:
            assert (answer["inputs"], answer["limits"]) == (inputs, {"limit": limit})
        else:
            assert "give it a table" in answer["message"]
            assert Peer(daemon.endpoint).hello("a")["inputs"] == ["V"]


def test_a_simulation_meets_a_live_cell_only_in_a_hybrid(cli):
    def simulate(daemon, *options, ok):
        run = "simulate", HH, "--connect", daemon.endpoint, "--duration", 5, "--fast"
        return cli(*run, *options, ok=ok).stderr

    with serving() as daemon:
        with pair(daemon.endpoint) as simulation:
            Rig(simulation).play(10)
            live = Peer(daemon.endpoint)
            assert live.hello("cell")["type"] == "welcome"
            assert not np.any(live.state([EARLY])["u"])
            with pytest.raises(PhasesyncError, match="--hybrid"):
                Rig(simulation).play(10)
        assert "real plant 'cell'" in simulate(daemon, ok=False)
        assert "real plant 'cell'" in simulate(daemon, "--name", "cell", ok=False)
        assert live.state([EARLY])["status"] == "ok"
    with serving("--hybrid") as daemon, pair(daemon.endpoint) as simulation:
        live = Peer(daemon.endpoint)
        live.hello("cell")
        rig = Rig(simulation)
        eventually(lambda: rig.play(1) is None or np.any(live.state([LATE])["u"]))
        simulate(daemon, "--name", "cell", ok=True)
        assert live.state([LATE])["code"] == "replaced"


def test_a_simulation_renews_no_budget_of_the_real_plant_whose_name_it_had(tmp_path):
    with configured(tmp_path, "charge = 5\ncharge_window = 50") as daemon:
        spent = []
        for simulated, ticks in ((False, 100), (True, 1000), (False, 100)):
            peer = Peer(daemon.endpoint)
            plant = BarePlant(peer, "cell", 1, 0)
            if simulated:
                peer.send(type="bye")
                peer.hello("cell", 2, simulated=True)
            spent.append(charge(play(plant, neurons(range(ticks)), 1)[0]))
            peer.send(type="bye")
            peer.ask(type="status")
        assert spent[0] + spent[2] <= 5 < spent[1]


@contextmanager
def short_of_files(endpoint, hard):
    """A daemon whose soft limit on file descriptors is 128."""
    line = [sys.executable, "-m", "phasesync", "serve", HH, "--bind", endpoint]
    with subprocess.Popen(
        line,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, hard)),
    ) as process:
        try:
            yield process.stdout.readline().split()[-1], process
        finally:
            process.terminate()


def leak(endpoint, stack):
    kind, address = endpoint.split("://")
    line = stack.enter_context(socket.socket(socket.AF_UNIX if kind == "ipc" else socket.AF_INET))
    line.connect_ex(address if kind == "ipc" else ("127.0.0.1", int(address.split(":")[1])))


@pytest.mark.parametrize(("kind", "hard"), [("tcp", 128), ("ipc", 128), ("tcp", 1024)])
def test_leaked_sockets_never_leave_a_stimulus_that_cannot_be_paused(kind, hard, tmp_path_factory):
    folder = tmp_path_factory.mktemp("s")
    wanted = f"ipc://{folder}/d" if kind == "ipc" else "tcp://127.0.0.1:*"
    with short_of_files(wanted, hard) as (endpoint, process), pair(endpoint) as client:
        rig = Rig(client)
        with ExitStack() as leaked:
            for _ in range(160):
                leak(endpoint, leaked)
                rig.play(1)
                time.sleep(0.01)
            if hard == 128:
                rig.until("too_many_connections")
                assert not rig.play().any()
            else:
                assert rig.play().any()
                assert Peer(endpoint).ask(type="status")["plants"][0]["status"] == "ok"
        rig.until("ok")
        assert Peer(endpoint).ask(type="set", paused=True)["paused"]
        assert process.poll() is None
    assert not list(folder.iterdir())


def test_a_real_time_daemon_that_never_sleeps_is_refused(cli):
    assert "50 ms" in cli("serve", HH, "--busy-poll", "--realtime", ok=False).stderr


def test_unnamed_plants_take_their_places_in_the_order_of_joining(tmp_path):
    with configured(tmp_path, 'target = "wave"\nwave_step = 1\nlockstep = 2') as daemon:
        for names in itertools.permutations(["plant-00000a", "plant-00000b"]):
            peers = [Peer(daemon.endpoint) for _ in names]
            for peer, name in zip(peers, names, strict=True):
                peer.hello(name)
            for peer, phase in zip(peers, [3, 2], strict=True):
                peer.send_state(neurons([0], [phase])[0].tolist())
            for peer in peers:
                assert np.abs(peer.receive()["u"]).max() < 0.01
                peer.send(type="bye")
                peer.ask(type="status")
