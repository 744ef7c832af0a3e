"""What docs/safety.md promises, tried on real daemons and on Controller, with and without plans."""

import itertools
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from controller.client import remote as client_module
from controller.model.folder import write_folder
from controller.wire.keys import make_keys
from phasesync import Client, Controller, PhasesyncError
from tests.controller.loops import HH, SL, shipped
from tests.controller.raw import PATIENCE, Peer, eventually, serving
from tests.controller.rigs import (
    CHANNELS,
    DT,
    PERIOD_TICKS,
    SHAPES,
    BarePlant,
    charge,
    neurons,
    play,
)

BUDGET = 5
LIMITS = {"limit": 3, "slew": 20, "charge": BUDGET, "charge_window": 1000}
NAMES = (f"rig{k}" for k in itertools.count())
every_shape = pytest.mark.parametrize(("block", "horizon"), SHAPES)


@contextmanager
def configured(folder, text, *options):
    (folder / "rig.toml").write_text(text)
    with serving("--config", folder / "rig.toml", *options) as daemon:
        yield daemon


def log_of(daemon):
    daemon.process.terminate()
    return daemon.process.stderr.read()


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    text = "\n".join(f"{key} = {value}" for key, value in LIMITS.items())
    with configured(
        tmp_path_factory.mktemp("limited"), text, "--actuate", "V", "--hybrid"
    ) as daemon:
        yield daemon.endpoint


@pytest.fixture(params=["wire", "Controller"])
def plant(request, limited):
    """Makes a plant under LIMITS."""
    peer = Peer(limited)

    def make(block, horizon, dt=DT):
        if request.param == "wire":
            return BarePlant(peer, next(NAMES), block, horizon, dt=dt)
        shape = {"oscillators": 2, "block": block, "horizon": horizon}
        return Controller(HH, CHANNELS, dt, **shape, actuate=["V"], **LIMITS)

    yield make
    peer.send(type="bye")
    peer.ask(type="status")


def pair(endpoint, block=1, horizon=0, **options):
    shape = {"oscillators": 2, "block": block, "horizon": horizon}
    return Client(CHANNELS, DT, endpoint=endpoint, simulated=True, **shape, **options)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_daemon_that_dies_or_hangs_during_a_wait_gives_zero_without_the_rest_of_it(
    number, monkeypatch
):
    monkeypatch.setattr(client_module, "DEFAULT_WAIT_SECONDS", PATIENCE)
    x = neurons(range(20))
    with serving() as daemon:
        # A hung daemon can only be told by the clock. At this speed a held command lives for 1 s.
        speeds = [None] * 3 if number == signal.SIGKILL else [1, 3, 10]
        clients = [pair(daemon.endpoint, *s, speed=v) for s, v in zip(SHAPES, speeds, strict=True)]
        for client in clients:
            assert client.step(0, x[:1]).any()
        daemon.process.hang()
        line = f"sleep 0.2; kill -{number.value} {daemon.process.pid}"
        with subprocess.Popen(["sh", "-c", line]):
            start = time.monotonic()
            for client in clients:
                assert not client.step(DT, x[1:2]).any()
                assert not client.plan(DT, 10).any()
                client.close()
            assert time.monotonic() - start < PATIENCE / 2
        daemon.process.kill()


def test_a_wait_that_times_out_is_zero_and_a_command_also_ends_by_the_other_clocks():
    x = neurons([0])[0]
    with serving() as daemon:
        waits, counts, watches = (pair(daemon.endpoint, speed=s) for s in (None, None, 2))
        with waits, counts, watches:
            assert all(each.step(0, x, wait=PATIENCE).any() for each in (waits, counts, watches))
            daemon.process.hang()
            assert not waits.step(DT, x, wait=0.01).any()
            assert [counts.step(0, x, wait=0).any() for _ in range(30)][::29] == [True, False]
            eventually(lambda: not watches.stimulus(0).any())
        daemon.process.kill()


CLOCKS = {
    "stops": lambda tick: min(tick, 20) * DT,
    "crawls": lambda tick: tick * 1e-9,
    "leaps": lambda tick: tick * DT + 1e4 * (tick // 100),
    "swings": lambda tick: tick % 40 * DT,
}


@every_shape
@pytest.mark.parametrize("clock", CLOCKS)
def test_no_clock_gets_more_than_one_budget(plant, block, horizon, clock):
    stimuli, statuses = play(plant(block, horizon), neurons(range(3000)), block, CLOCKS[clock])
    assert 0 < charge(stimuli) <= BUDGET
    assert clock != "stops" or set(statuses[200 // block :]) == {"clock_stopped"}


@every_shape
@pytest.mark.parametrize(("dt", "step"), [(4, DT), (DT, 1000 * DT), (1000 * DT, 1000 * DT)])
def test_a_clock_that_does_not_match_its_dt_or_the_rhythm_is_a_standing_fault(
    plant, block, horizon, dt, step
):
    _, statuses = play(plant(block, horizon, dt), neurons(range(1000)), block, lambda k: k * step)
    assert set(statuses[60 // block :]) == {"wrong_rate"}


@every_shape
@pytest.mark.parametrize("sizes", [[2], [2, 3]])
@pytest.mark.parametrize("goodbye", [False, True])
def test_the_budget_belongs_to_the_name(limited, block, horizon, sizes, goodbye):
    peer, x, stimuli = Peer(limited), neurons(range(600), [0, 2, 2]), []
    plant = BarePlant(peer, next(NAMES), block, horizon)
    for start, size in zip(range(0, len(x), block), itertools.cycle(sizes)):
        if goodbye:
            peer.send(type="bye")
        plant.hello(size)
        plant.step((start + block) * DT, x[start : start + block, :size])
        stimuli.append(plant.plan(None, block)[:, :2])
    peer.send(type="bye")
    least = 0.7 * BUDGET if sizes == [2] and not goodbye else 0
    assert least < charge(np.concatenate(stimuli)) <= BUDGET


def test_a_stuck_channel_stops_its_oscillator_within_three_periods_and_is_logged():
    random = np.random.default_rng(0)
    with serving("--actuate", "V") as daemon:
        for (block, horizon), volts, noise in itertools.product(SHAPES, [-60, -80], [0, 1]):
            x, stuck = neurons(range(900), [0, 1, 2]), 100 + 10 * random.integers(10)
            x[stuck:700, 2, 0] = random.normal(volts, noise, 700 - stuck)
            shape = {"oscillators": 3, "block": block, "horizon": horizon}
            with Client(CHANNELS, DT, endpoint=daemon.endpoint, simulated=True, **shape) as client:
                for side in (client, Controller(HH, CHANNELS, DT, **shape)):
                    stimuli, statuses = play(side, x, block)
                    noticed = stuck + 3 * PERIOD_TICKS
                    assert set(statuses[noticed // block : 700 // block]) == {"channel_stuck"}
                    assert stimuli[noticed:700].any(axis=(0, 2)).tolist() == [True, True, False]
                    assert statuses[-1] == "ok"
        assert "check the channel 'V'" in log_of(daemon)


def test_samples_that_go_unseen_neither_make_a_stuck_channel_nor_end_one():
    random, x = np.random.default_rng(0), neurons(range(60_000))
    x[30_000:, 1, 0] = random.normal(-60, 1, 30_000)
    side, statuses = Controller(HH, CHANNELS, DT, oscillators=2, block=20), {}
    # Even blocks come first after the electrode is off, so that the fault is found.
    uneven = np.cumsum(random.integers(20, 100, 490))
    ends = [*uneven[uneven < 30_000], *range(30_000, 30_400, 20), *(30_400 + uneven[:400])]
    for start, end in itertools.pairwise([0, *ends]):
        side.step(end * DT, x[start:end])
        statuses[end] = side.status
    assert {status for end, status in statuses.items() if end <= 30_000} == {"ok"}
    assert {status for end, status in statuses.items() if end > 30_400} == {"channel_stuck"}


def test_a_pause_always_wins_and_a_daemon_can_start_with_one(cli):
    with serving("--paused") as daemon, pair(daemon.endpoint, 10, 100) as client:
        operator = Peer(daemon.endpoint)
        stimuli, statuses = play(client, neurons(range(50)), 10)
        assert (stimuli.any(), set(statuses)) == (False, {"paused"})
        for gain in (float("nan"), 1e30, "x"):
            assert not operator.ask(type="set", paused=False)["paused"]
            assert "Paused, but" in operator.ask(type="set", paused=True, gain=gain)["message"]
            assert operator.ask(type="set", paused=False, gain=gain)["type"] == "error"
            assert operator.ask(type="status")["paused"]
        for mistake in (["--gain", "nan"], ["--gain", "0,1"], ["--resume"]):
            operator.ask(type="set", paused=False)
            refusal = cli("status", "--connect", daemon.endpoint, "--pause", *mistake, ok=False)
            assert "paused all the same" in refusal.stderr
            assert operator.ask(type="status")["paused"]


def test_a_plant_with_no_table_gets_the_tightest_limits_and_options_beat_a_table(tmp_path):
    text = "slew = 50\n[plants.dish]\nlimit = 0.2\nslew = 30\nactuate = ['n']\ndelay = 2\n"
    text += "[plants.slice]\nlimit = 4\n[plants.free]\n"
    with configured(tmp_path, text, "--actuate", "V", "--delay", 0) as daemon:
        results = {}
        for name in ("dihs", "dish", "free"):
            plant = BarePlant(Peer(daemon.endpoint), name, 1, 0)
            results[name] = plant.welcome["limits"], play(plant, neurons(range(100)), 1)[0]
            assert plant.welcome["inputs"] == ["V"]
            plant.peer.send(type="bye")
            plant.peer.ask(type="status")
        assert results["dihs"][0] == {"limit": 0.2, "slew": 30}
        assert results["free"][0] == {"limit": pytest.approx(12, abs=1), "slew": 50}
        assert np.abs(results["dihs"][1]).max() == pytest.approx(0.2, rel=1e-4)
        assert results["dish"][1] == pytest.approx(results["dihs"][1], abs=1e-4)
        assert "'dihs'. The nearest is 'dish'" in log_of(daemon)


@pytest.mark.parametrize(
    "settings", [{"edges": []}, {"actuate": []}, {"plants": {"a": {"actuate": []}}}]
)
def test_an_empty_list_is_refused(settings):
    with pytest.raises(PhasesyncError, match="is an empty list"):
        Controller(HH, CHANNELS, DT, **settings)


def retimed(folder, factor):
    model = shipped(SL)
    write_folder(folder, replace(model.manifest, omega=model.omega * factor), model.graphs)
    return folder


def test_the_default_gain_suits_the_unit_of_time_and_so_does_the_limit(tmp_path):
    channels = shipped(SL).manifest.channels
    for factor in (1, 1e3, 1e-5):
        controller = Controller(model := retimed(tmp_path / f"{factor}", factor), channels, 1)
        assert controller.gain == pytest.approx(0.08 * controller.omega)
        assert controller.limits["limit"] == pytest.approx(3 * controller.gain, rel=0.01)
    with serving(model=model) as daemon:
        assert Peer(daemon.endpoint).ask(type="status")["gain"] == controller.gain
        assert "about 5.3 cycles to lock" in log_of(daemon)


def test_a_ghost_holds_no_place_in_a_pattern(tmp_path):
    with configured(tmp_path, 'target = "anti-phase"') as daemon:
        names = ["plant-00000a", "plant-00000b", "plant-00000c"]
        first, ghost, last = (BarePlant(Peer(daemon.endpoint), n, 1, 0, 1) for n in names)
        ghost.step(0, neurons([0], [1])[0])
        ticks = itertools.count()

        def pulled_to_anti_phase():
            for tick in itertools.islice(ticks, 20):
                # Off anti-phase, the pulls towards it and towards in-phase are opposite.
                for plant, start in ((first, 0), (last, 2.5)):
                    plant.step(tick * DT, neurons([tick], [start])[0])
            along = shipped(HH).tangent(np.array([2.5 + shipped(HH).omega * (tick + 0.5) * DT]))
            return np.vdot(last.plan(None, 1), along) > 0

        eventually(pulled_to_anti_phase)
        assert Peer(daemon.endpoint).ask(type="status")["uptime"] < PATIENCE  # so not forgotten


@every_shape
@pytest.mark.parametrize("gap", ["not finite", "silence"])
def test_a_clock_to_follow_runs_on_through_a_fault(block, horizon, gap):
    def paced():
        shape = {"oscillators": 2, "block": block, "horizon": horizon}
        return Controller(HH, CHANNELS, DT, **shape, clock_frequency=0.1)

    x = neurons(range(800))
    expected, broken = play(paced(), x, block)[0], paced()
    play(broken, x[:100], block)
    if gap == "not finite":
        play(broken, np.nan * x[100:550], block, lambda tick: (100 + tick) * DT)
    after = play(broken, x[550:], block, lambda tick: (550 + tick) * DT)[0]
    assert after == pytest.approx(expected[550:], abs=1e-3)


@every_shape
def test_controller_and_client_give_what_the_daemon_sends(limited, block, horizon):
    x, shape = neurons(range(600)), {"oscillators": 2, "block": block, "horizon": horizon}
    bare = BarePlant(Peer(limited), next(NAMES), block, horizon)
    sent, statuses = play(bare, x, block)
    bare.peer.send(type="bye")
    bare.peer.ask(type="status")
    assert {"ok", "charge_spent"} == set(statuses)
    with pair(limited, block, horizon, name=next(NAMES)) as client:
        for side in (client, Controller(HH, CHANNELS, DT, **shape, actuate="V", **LIMITS)):
            assert play(side, x, block)[0] == pytest.approx(sent, abs=1e-4)
            assert (side.limits, side.horizon, side.inputs) == (LIMITS, horizon, ["V"])


def test_a_client_tries_again_after_a_failed_handshake_and_no_operator_is_warned_of(tmp_path):
    make_keys(tmp_path / "ours", ["daemon", "rig"])
    x, ticks = neurons([0])[0], itertools.count()

    def driven():
        return client.step(1e-3 * next(ticks), x, wait=0.05).any()

    with serving("--keys", tmp_path / "ours") as first:
        client = pair(first.endpoint, key=tmp_path / "ours" / "rig.key_secret")
        eventually(driven)
        assert "nobody can pause" in log_of(first)
    with client:
        with serving("--bind", first.endpoint):
            eventually(lambda: not driven() and client._connection._handshake_failed)
        with serving("--bind", first.endpoint, "--keys", tmp_path / "ours"):
            eventually(driven)


WATCH_IMPORTS = """
import os, sys
class Watcher:
    def find_spec(self, name, *_):
        if name in ("onnxruntime", "numba"):
            print(name, os.environ.get("ORT_DISABLE_TELEMETRY"))
sys.meta_path.insert(0, Watcher())
import phasesync
"""


@pytest.mark.parametrize(
    ("given", "use", "printed"),
    [
        ({}, "phasesync.load('stuart-landau')", "onnxruntime 1"),
        ({"ORT_DISABLE_TELEMETRY": "0"}, "phasesync.load('stuart-landau')", "onnxruntime 0"),
        ({}, "phasesync.Client", ""),
        ({}, "sys.argv[1:] = ['--help']; from phasesync.cli.program import main; main()", ""),
    ],
)
def test_telemetry_is_off_before_onnxruntime_loads_and_light_uses_load_nothing(given, use, printed):
    env = {key: value for key, value in os.environ.items() if key != "ORT_DISABLE_TELEMETRY"}
    line = [sys.executable, "-c", WATCH_IMPORTS + use]
    lines = subprocess.check_output(line, env=env | given, text=True).splitlines()
    assert "".join(each for each in lines if each.startswith(("onnxruntime", "numba"))) == printed
