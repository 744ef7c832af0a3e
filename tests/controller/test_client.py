"""The client, against a scripted daemon and against real ones that die."""

import itertools
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest

from controller import system
from controller.client import remote as client_module
from controller.client.remote import Client
from controller.daemon.listener import Listener
from controller.errors import PhasesyncError
from controller.wire import connection
from tests.controller.raw import EARLY, LATE, PATIENCE, eventually, serving


@pytest.fixture
def scripted():
    """A client, and `reply(**command)`, which returns once the client has had the command."""
    with Listener("tcp://127.0.0.1:*") as listener, ThreadPoolExecutor() as pool:
        socket = listener.socket
        connecting = pool.submit(Client, ["V"], 0.1, endpoint=listener.endpoint, simulated=True)
        peer, _ = socket.recv_multipart()
        marks = itertools.count(1)

        def welcome():
            message = {"type": "welcome", "inputs": ["V"], "omega": next(marks)}
            socket.send_multipart([peer, msgpack.packb(message)])
            return message["omega"]

        def reply(t, **changes):
            command = {"type": "command", "phase": [1.0], "status": "ok", "valid_for": 1, **changes}
            socket.send_multipart([peer, msgpack.packb(command)])
            mark = welcome()
            eventually(lambda: client.stimulus(t) is not None and client.omega == mark)
            return client.stimulus(t).item()

        welcome()
        with connecting.result() as client:
            yield client, reply


def test_an_old_expired_or_malformed_command_is_never_applied(scripted):
    client, reply = scripted
    for t in range(1, 7):
        assert client.step(t / 10, [0], wait=0) == 0
    assert reply(0.6, seq=2, u=[[2.0]]) == 2
    assert reply(0.6, seq=1, u=[[1.0]]) == 2
    assert reply(0.6, seq=99, u=[[99.0]]) == 2
    assert (client.stimulus(1.2), client.stimulus(1.21), client.status) == (2, 0, "no_command")
    assert reply(0.6, seq=3, u=[[3.0]], valid_for=0.1) == 0
    assert reply(0.6, seq=4, u=[[float("nan")]]) == 0
    assert reply(0.6, seq=5, u=[[5.0, 5.0]]) == 0
    assert reply(0.6, seq=6, u=[[6.0]]) == 6
    assert client.stimulus(0) == 0  # the plant's clock was set back


def test_a_state_of_the_wrong_shape_is_refused_here(scripted):
    with pytest.raises(PhasesyncError, match=r"\[1, 1\], not \[2\]"):
        scripted[0].step(0, [1, 2])


@contextmanager
def answering(welcome, command, **options):
    """A client of one oscillator, and the states sent to its daemon, which answers by `command`."""
    states = []

    def serve(socket):
        while True:
            peer, frame = socket.recv_multipart()
            message, reply = msgpack.unpackb(frame), {"type": "welcome", "inputs": ["V"], **welcome}
            if message["type"] == "bye":
                return
            if message["type"] == "state":
                states.append(message)
                reply = {"type": "command", "seq": message["seq"], "phase": [0], "status": "ok"}
                reply |= command(message)
            socket.send_multipart([peer, msgpack.packb(reply)])

    with Listener("tcp://127.0.0.1:*") as listener, ThreadPoolExecutor() as pool:
        listener.socket.rcvtimeo = 1000 * PATIENCE
        pool.submit(serve, listener.socket)
        with Client(["V"], 0.1, endpoint=listener.endpoint, **options) as client:
            yield client, states


@pytest.mark.parametrize(("block", "horizon"), [(1, 0), (10, 0), (10, 40)])
@pytest.mark.parametrize("clock", [lambda tick: 0.1 * tick, lambda tick: 0.0])
def test_the_welcomes_limits_hold_against_a_daemon_that_breaks_them(block, horizon, clock):
    random, limits = np.random.default_rng(0), {"limit": 2, "slew": 5, "charge": 20}
    welcome = {"omega": 1, "horizon": horizon, "limits": limits | {"charge_window": 30}}

    def wild(_):
        plan = random.normal(5, 9, (max(horizon, 1), 1, 1)).tolist()
        return {"u": plan[0], "plan": plan, "valid_for": 4}

    with answering(welcome, wild, block=block, horizon=horizon) as (client, _):
        rows = []
        for tick in range(0, 900, block):
            client.step(clock(tick), np.zeros((block, 1, 1)), wait=PATIENCE)
            rows.append(client.plan(clock(tick), block).ravel())
    u = np.concatenate(rows)
    assert 1 < np.abs(u).max() <= 2.0001
    assert 15 < 0.1 * np.convolve(np.abs(u), np.ones(300)).max() <= 20.001
    assert np.abs(np.diff(u))[u[1:] != 0].max() <= 0.5001  # zero is safe at once


def test_a_command_with_no_plan_is_held_while_it_is_valid():
    command = {"u": [[3.0]], "valid_for": 0.5}
    with answering({"omega": 1}, lambda _: command, block=4) as (client, _):
        assert client.step(1.0, np.zeros((4, 1, 1)), wait=PATIENCE) == 3
        assert client.plan(0.9, 8).ravel().tolist() == [0, 3, 3, 3, 3, 3, 0, 0]
        assert "horizon=0, status=ok" in repr(client)


def test_a_plan_goes_by_the_plants_clock_and_a_newer_one_replaces_it():
    def counting(state):
        plan = (100 * state["seq"] + np.arange(5.0)).reshape(5, 1, 1).tolist()
        return {"u": plan[0], "plan": plan, "valid_for": 0.5}

    with answering({"omega": 1, "horizon": 5}, counting, horizon=5) as (client, _):
        assert client.step(0.7, [0], wait=PATIENCE) == 100
        assert client.plan(0.6, 7).ravel().tolist() == [0, 100, 101, 102, 103, 104, 0]
        assert client.stimulus(0.95) == 102
        client.step(0.9, [0], wait=PATIENCE)
        assert client.plan(1.2, 3).ravel().tolist() == [203, 204, 0]
        assert not client.plan(0, 2).any()
        assert not client.stimulus(1.4).any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"block": 0}, "'block' must be"),
        ({"block": 5000}, "at most 4,096"),
        ({"horizon": 10**9}, "at most 65,536"),
        ({"speed": 0}, "speed must be"),
    ],
)
def test_terms_past_the_limits_are_refused_before_anything_is_sent(options, words):
    with pytest.raises(PhasesyncError, match=words):
        Client(["V"], 0.1, endpoint="nowhere", **options)


def pair(endpoint, **options):
    return Client(list("Vmhn"), 0.1, oscillators=2, endpoint=endpoint, simulated=True, **options)


def test_zero_while_the_daemon_is_stopped_or_dead_and_on_again_when_it_is_back():
    clock = itertools.count(step=1e-3)

    def driven(leap=0):
        nonlocal clock
        clock = itertools.count(next(clock) + leap, 1e-3)
        return client.step(next(clock), [EARLY, LATE], wait=0.05).any()

    with serving() as first, pair(first.endpoint) as client:
        assert eventually(driven)
        first.process.hang()
        assert not driven(leap=2)
        assert np.isnan(client.phase).all()
        first.process.send_signal(signal.SIGCONT)
        assert eventually(driven)
        first.process.kill()
        first.process.wait()
        assert not driven(leap=2)
        with serving("--bind", first.endpoint):
            assert eventually(driven)
        with (
            serving("--bind", first.endpoint, "--actuate", "V"),
            pytest.raises(PhasesyncError, match="Restart the plant"),
        ):
            eventually(lambda: driven() and False)


PARTNER = """
import itertools, sys
from controller import system
from controller.wire import connection
from controller.client.remote import Client
client = Client(list("Vmhn"), 0.1, name="partner", simulated=True, endpoint=sys.argv[1], timeout=60)
print(flush=True)
for k in itertools.count():
    client.step(0.1 * k, [-61, 0.075, 0.35, 0.47])
"""


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_in_lockstep_a_dead_partner_ends_in_a_timeout_that_names_it(number):
    with (
        serving("--lockstep", 2, "--lockstep-timeout", 2) as daemon,
        pair(daemon.endpoint) as client,
    ):
        line = [sys.executable, "-c", PARTNER, daemon.endpoint]
        with subprocess.Popen(line, stdout=subprocess.PIPE) as partner:
            try:
                partner.stdout.readline()
                assert client.lockstep
                assert client.step(0, [EARLY, EARLY]).any()
                partner.send_signal(number)
                with pytest.raises(PhasesyncError, match=r"timeout.*'partner'"):
                    eventually(lambda: client.step(0.1, [EARLY, EARLY]) is None)
            finally:
                partner.kill()


def test_in_lockstep_a_dead_daemon_ends_in_a_timeout_and_a_new_one_is_found(monkeypatch):
    monkeypatch.setattr(client_module, "LOCKSTEP_MARGIN_SECONDS", 0.1)
    options = ["--lockstep", 1, "--lockstep-timeout", 0.1]
    with serving(*options) as first, pair(first.endpoint) as client:
        first.process.kill()
        first.process.wait()
        with pytest.raises(PhasesyncError, match="Lockstep timeout"):
            client.step(0, [EARLY, LATE])
        monkeypatch.setattr(client_module, "LOCKSTEP_MARGIN_SECONDS", PATIENCE)
        with serving(*options, "--bind", first.endpoint):
            assert client.step(0.1, [EARLY, LATE]).any()
            with pytest.raises(PhasesyncError, match="wrong_channels"):
                Client(["x"], 0.1, endpoint=first.endpoint)


def test_an_absent_daemon_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(PhasesyncError, match="No daemon answered at ipc://nobody"):
        pair("ipc://nobody", timeout=0.05)


def test_a_daemon_that_is_still_compiling_is_waited_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(connection, "COMPILE_SECONDS", 0.01)
    monkeypatch.setattr(connection, "compiled_within", lambda _: system.compiled_within(PATIENCE))
    monkeypatch.setattr(system, "private_temporary_folder", lambda: tmp_path)
    with pytest.raises(PhasesyncError, match="No daemon answered"):
        pair("ipc://late", timeout=0.01)
    system.note_compiling()
    with ThreadPoolExecutor() as pool:
        connecting = pool.submit(pair, "ipc://late", timeout=0.01)
        with serving("--bind", "ipc://late"), connecting.result() as client:
            assert client.inputs == list("Vmhn")


def test_a_client_that_is_never_closed_does_not_hang_the_collector():
    program = (
        "import gc, sys, phasesync\n"
        "client = phasesync.Client(list('Vmhn'), 0.1, endpoint=sys.argv[1])\n"
        "cycle = [client]; cycle.append(cycle)\n"
        "del client, cycle\n"
        "gc.collect()"
    )
    with serving() as daemon:
        subprocess.run([sys.executable, "-c", program, daemon.endpoint], check=True, timeout=60)
