"""Each actuator through a real daemon: its wire, its restart, and its recorded run."""

import json
import math
from functools import partial

import numpy as np
import pytest

from controller.runlog.export import dataset_of
from controller.runlog.pulses import outcomes_of
from controller.runlog.reader import RunLog
from controller.runlog.replay import Rerun, replay
from controller.wire.codec import read_welcome
from phasesync import Client
from tests.controller.control.test_pulses import onsets
from tests.controller.loops import HH, shipped
from tests.controller.raw import EARLY, LATE, Peer, eventually, serving
from tests.controller.rigs import CHANNELS, DT, neurons

LIMIT, BLOCK = 2, 5
ACTUATORS = {
    "light": {"polarity": "positive"},
    "shutter": {"polarity": "positive", "on_off": True, "electrode": "shared"},
    "implant": {"balanced": True},
    "trigger": {"balanced": True, "on_off": True},
    "bath": {"balanced": True, "electrode": "shared"},
}
PULSES = "[pulses]\namplitude = 2\nwidth = 0.5\nblanking = 0.5\nsham = 0.2\nseed = 1\n"


def config(folder, pulses="", tables=ACTUATORS):
    lines = [f"limit = {LIMIT}", *['actuate = ["V"]'] * (not pulses), pulses]
    for name, keys in tables.items():
        lines += [f"[plants.{name}]", *(f"{key} = {json.dumps(keys[key])}" for key in keys)]
    (folder / "rig.toml").write_text("\n".join(lines))
    return "--config", folder / "rig.toml"


def client_of(daemon, name, horizon):
    shape = {"oscillators": 2, "block": BLOCK, "horizon": horizon}
    return Client(CHANNELS, DT, name=name, endpoint=daemon.endpoint, simulated=True, **shape)


def play(client, ticks):
    """The stimulus from the first state on, [ticks, oscillators]."""
    u = []
    for tick in ticks[BLOCK - 1 :: BLOCK]:
        client.step(tick * DT, neurons(range(tick + 1 - BLOCK, tick + 1), (0.0, 1.0)), wait=60)
        u.extend(client.plan(tick * DT, BLOCK)[..., 0])
    return np.array(u)


def reconnected(client):
    """A step does not wait for an absent daemon, so a whole run could end before it is back."""
    client._catch_up()
    return client._connection._connected


def check_values(u, keys):
    assert 0 < np.abs(u).max() <= LIMIT
    assert "polarity" not in keys or u.min() == 0
    assert "on_off" not in keys or set(np.abs(u).flat) == {0, LIMIT}
    assert "electrode" not in keys or (u[:, 0] == u[:, 1]).all()
    bound = LIMIT * shipped(HH).period / 2
    assert "balanced" not in keys or np.abs(DT * u.cumsum(axis=0)).max() <= bound


@pytest.mark.parametrize("pulses", ["", PULSES], ids=["coupling", "pulses"])
def test_a_recorded_run_replays_exactly_and_exports_what_was_applied(tmp_path, pulses):
    path, applied = tmp_path / "run.log", {}
    with serving(*config(tmp_path, pulses), "--record", path) as daemon:
        for horizon, (name, keys) in zip([0, 20, 0, 20, 20], ACTUATORS.items(), strict=True):
            with client_of(daemon, name, horizon) as client:
                check_values(applied.setdefault(name, play(client, range(500))), keys)
    report = replay(log := RunLog(path), Rerun(log))
    assert (report["commands"], report["different"]) == (500, 0)
    for name, u in applied.items():
        exported = np.column_stack(dataset_of(RunLog(path), name).u)[BLOCK - 1 :]
        assert exported == pytest.approx(u[: len(exported)], abs=1e-6), name
        if pulses:
            rows = [each for each in outcomes_of(RunLog(path)) if each.plant == name]
            electrodes = u.T[: 1 if "electrode" in ACTUATORS[name] else 2]
            times = DT * (np.sort(np.concatenate([*map(onsets, electrodes)])) + BLOCK - 1)
            assert sorted(each.t for each in rows if each.kind == "given") == pytest.approx(times)


@pytest.mark.parametrize("pulses", ["", PULSES], ids=["coupling", "pulses"])
def test_a_client_keeps_its_actuator_when_a_restarted_daemon_forgot_it(tmp_path, pulses):
    bind, path = ("--bind", f"ipc://{tmp_path}/socket"), tmp_path / "run.log"
    with serving(*config(tmp_path, pulses), *bind) as daemon:
        clients = {name: client_of(daemon, name, 20) for name in ACTUATORS}
        before = {name: play(client, range(150)) for name, client in clients.items()}
    with serving(*config(tmp_path, pulses, {}), *bind, "--record", path):
        for name, client in clients.items():
            with client:
                eventually(partial(reconnected, client))
                u = play(client, range(150, 600))
            assert u[-300:].any()
            check_values(np.concatenate([before[name], u]), ACTUATORS[name])
    assert replay(log := RunLog(path), Rerun(log))["different"] == 0


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with serving(*config(tmp_path_factory.mktemp("rig"), tables={}), "--balanced") as daemon:
        yield daemon


def test_a_new_program_pays_back_what_the_last_one_left(daemon):
    with client_of(daemon, "cell", 20) as client:
        left = DT * play(client, range(130)).sum(axis=0)
    eventually(lambda: not Peer(daemon.endpoint).ask(type="status")["plants"])
    Peer(daemon.endpoint).ask(type="set", gain=0.0)
    with client_of(daemon, "cell", 20) as client:
        paid = DT * play(client, range(600)).sum(axis=0)
    assert np.abs(left).min() > 0.1
    assert paid == pytest.approx(-left, rel=0.02)


BAD_ACTUATORS = [
    "positive",
    ["on_off"],
    {"polarity": "up"},
    {"polarity": ["positive"]},
    {"polarity": None},
    {"on_off": 1},
    {"balanced": "true"},
    {"electrode": b"shared"},
]
BAD_NETS = [1.0, "none", b"\0" * 4, [[0.0]], [[0.0], [math.nan]], [[1e300], [0]], {"a": 1}]


def test_a_malformed_actuator_or_net_is_refused_by_name(daemon):
    peer = Peer(daemon.endpoint)
    for actuator in BAD_ACTUATORS:
        answer = peer.hello("bad", 2, actuator=actuator)
        assert (answer["code"], answer["message"][:10]) == ("bad_message", "'actuator'")
    assert "No stimulus suits" in peer.hello("bad", actuator={"polarity": "positive"})["message"]
    welcome = peer.hello("bad", 2, actuator={"balanced": False, "of a later release": 1})
    assert welcome["actuator"]["balanced"]
    state = {"type": "state", "seq": 1, "t": 0.0, "x": [EARLY, LATE]}
    for net in BAD_NETS:
        answer = peer.ask(**state, net=net)
        assert (answer["code"], answer["message"][:5]) == ("bad_message", "'net'")
    assert np.ravel(peer.ask(**state, net=[[3e38], [-3e38]])["u"]) == pytest.approx([-2, 2], 1e-5)
    assert read_welcome(welcome, 2)
    for key, values in ("actuator", BAD_ACTUATORS), ("net", BAD_NETS):
        assert not any(read_welcome(welcome | {key: value}, 2) for value in values)
    peer.send(type="bye")
