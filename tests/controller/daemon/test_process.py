"""Starting, stopping, binding and keys, on real processes."""

import os
import signal
import socket
import stat
import subprocess

import pytest

from controller import system
from controller.client.remote import Client
from controller.daemon.listener import Listener
from controller.errors import PhasesyncError
from controller.wire.keys import make_keys
from phasesync.cli.processes import running_daemon
from tests.controller.raw import EARLY, Peer, plant, serving


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_though_nobody_reads_its_log_or_its_replies(number):
    with running_daemon("hodgkin-huxley", stderr=subprocess.PIPE) as daemon:
        peer = Peer(daemon.endpoint)
        for _ in range(1500):  # more log lines than a pipe and the log's queue hold
            assert peer.ask(type="set", gain=1, paused=False)["gain"] == 1
        for _ in range(600):
            peer.send(type="status")
        daemon.process.send_signal(number)
        assert daemon.process.wait(10) == 0


def test_an_ipc_path_is_served_guarded_and_cleared_away(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind("rig")
    options = ["--cpu", min(os.sched_getaffinity(0)), "--busy-poll"]
    with serving("--bind", "ipc://rig", *options) as daemon:
        with pytest.raises(PhasesyncError, match="already in use"), Listener("ipc://rig"):
            pass
        assert plant("ipc://rig", "a").state([EARLY])["status"] == "ok"
        assert os.sched_getaffinity(daemon.process.pid) == {options[1]}
    assert not (tmp_path / "rig").exists()


def test_a_file_at_an_ipc_path_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(PhasesyncError, match="would delete"), Listener("ipc://notes"):
        pass
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize(
    ("endpoint", "words"),
    [
        ("tcp://*:5570", "--keys.*--insecure"),
        ("tcp://0.0.0.0:5570", "--insecure"),
        ("tcp://[::]:5570", "--insecure"),
        ("tcp://eth0:5570", "--insecure"),
        ("tcp://127.0.0.1.example:5570", "--insecure"),
        ("ipc://" + "x" * 200, "at most 10[0-9] characters"),
        ("5570", "not an endpoint"),
        ("tcp://127.0.0.1:99999", "not an endpoint"),
    ],
)
def test_an_endpoint_is_refused_before_anything_is_bound(endpoint, words):
    with pytest.raises(PhasesyncError, match=words):
        Listener(endpoint)


def test_a_busy_port_is_named(cli):
    with Listener("tcp://localhost:0") as first:
        refusal = cli("serve", "hodgkin-huxley", "--bind", first.endpoint, ok=False).stderr
    assert f"{first.endpoint}: the address is already in use" in refusal


def test_with_insecure_only_this_machine_may_change_settings():
    listener = Listener("tcp://*:5570", insecure=True)  # never bound
    senders = ["127.0.0.1", "::ffff:127.0.0.1", "192.0.2.7"]
    assert [listener.is_operator({"Peer-Address": s}) for s in senders] == [True, True, False]


def test_priority_that_is_not_allowed_gives_a_warning(monkeypatch):
    def forbid(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", forbid)
    assert "not allowed" in system.raise_priority()
    with pytest.raises(PhasesyncError, match="Choose from"):
        system.pin_to("9999")


def test_keys_let_in_only_those_listed_and_only_the_operator_changes_settings(tmp_path, cli):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    cli("keys", ours, "rig")
    secret = (ours / "rig.key_secret").read_bytes()
    assert make_keys(ours, ["rig"]) == []
    assert (ours / "rig.key_secret").read_bytes() == secret
    assert stat.S_IMODE((ours / "rig.key_secret").stat().st_mode) == 0o600
    make_keys(theirs, ["daemon", "rig"])

    with serving("--keys", ours) as daemon:

        def connect(key, timeout=60):
            return Client(list("Vmhn"), 0.1, endpoint=daemon.endpoint, key=key, timeout=timeout)

        with pytest.raises(PhasesyncError, match="wants a key"):
            connect(None, timeout=2)
        with pytest.raises(PhasesyncError, match=r"key refused.*daemon.key"):
            connect(theirs / "rig.key_secret", timeout=2)
        (theirs / "daemon.key").write_bytes((ours / "daemon.key").read_bytes())
        with pytest.raises(PhasesyncError, match=r"key refused.*--keys folder"):
            connect(theirs / "rig.key_secret")

        pause = ["status", "--connect", daemon.endpoint, "--pause", "--key"]
        assert "operator" in cli(*pause, ours / "rig.key_secret", ok=False).stderr
        with connect(ours / "rig.key_secret") as client:
            client.step(0, EARLY, wait=60)
            assert client.status == "ok"
            cli(*pause, ours / "operator.key_secret")
            client.step(0.1, EARLY, wait=60)
            assert client.status == "paused"
