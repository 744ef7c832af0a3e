import os
import resource
import shutil
from contextlib import closing

import numpy as np
import pytest

from controller.client.remote import Client
from controller.control.events import Step
from controller.runlog import writer
from controller.runlog.reader import Ending, RunLog
from controller.runlog.replay import Rerun, replay
from controller.wire.connection import Connection
from tests.controller.raw import listening
from tests.controller.runlog.scripted import CHANNELS, DT, eventually, on_cycle


def drive(client, ticks):
    return [client.step(k * DT, on_cycle(k * DT, [0, 2]), wait=30) for k in ticks]


def stimuli_in(log):
    return [event.commands[0].u for event in log if isinstance(event, Step)]


def test_after_sigkill_the_log_holds_what_the_plant_was_told_and_replays_exactly(tmp_path):
    path = tmp_path / "run"
    with (
        listening("serve", "stuart-landau", "--record", path) as daemon,
        Client(CHANNELS, DT, simulated=True, oscillators=2, endpoint=daemon.endpoint) as client,
    ):
        told = drive(client, range(50))
        eventually(lambda: len(stimuli_in(RunLog(path))) == 50)  # with nothing more to prompt it
        daemon.process.kill()
    log = RunLog(path)
    assert np.any(told)
    assert np.array_equal(stimuli_in(log), told)
    report = replay(log, Rerun(log))
    assert (report["commands"], report["different"], report["ending"]) == (50, 0, "cut_short")


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux to shrink the disk")
def test_a_full_disk_is_reported_the_loop_goes_on_and_nothing_is_lost_once_there_is_room(tmp_path):
    path = tmp_path / "run"
    with (
        listening("serve", "stuart-landau", "--record", path) as daemon,
        Client(CHANNELS, DT, simulated=True, oscillators=2, endpoint=daemon.endpoint) as client,
        closing(Connection(daemon.endpoint)) as operator,
    ):

        def fault():
            return operator.ask({"type": "status"}, 30)["recording"]["fault"]

        room = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (2000, room[1]))
        told = drive(client, range(50))
        assert "waiting for the disk" in eventually(fault)
        told += drive(client, range(50, 100))
        assert client.status == "ok"
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, room)
        eventually(lambda: not fault())
        daemon.process.terminate()
        assert daemon.process.stderr.read().count("Cannot record") == 1
    assert np.array_equal(stimuli_in(log := RunLog(path)), told)
    assert log.ending == Ending.COMPLETE


def test_a_disk_that_hangs_ends_the_log_and_holds_nobody_up(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(writer, "MAX_BACKLOG_BYTES", 2**22)
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as unread:
        blocks = writer.BlockWriter(tmp_path / "pipe")
        for _ in range(8):
            blocks.offer([bytes(2**21)])
        assert blocks.close(0.1) == "the disk was too slow"
        os.set_blocking(unread.fileno(), True)
        assert len(unread.read()) == pytest.approx(2**22, abs=100)
    assert blocks.fault == "stopped: the disk was too slow"
    assert caplog.text.count("The loop goes on") == 1


def recording_fault(endpoint):
    with closing(Connection(endpoint)) as operator:
        return operator.ask({"type": "status"}, 30)["recording"]["fault"]


def test_a_stalled_disk_is_a_fault_and_what_it_loses_fails_the_daemon(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with (
        open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb"),
        listening("serve", "stuart-landau", "--record", pipe) as daemon,
        Client(CHANNELS, DT, simulated=True, oscillators=1000, endpoint=daemon.endpoint) as client,
    ):
        for k in range(20):  # more than a pipe holds
            client.step(k * DT, on_cycle(k * DT, np.zeros(1000)), wait=30)
        assert client.status == "ok"
        assert "stalled" in eventually(lambda: recording_fault(daemon.endpoint))
        daemon.process.terminate()
        assert daemon.process.wait(30) == 1
        assert "Part of the run is missing" in daemon.process.stderr.read()


def test_a_deleted_log_is_a_fault_and_fails_the_daemon(tmp_path):
    with listening("serve", "stuart-landau", "--record", tmp_path / "run") as daemon:
        assert recording_fault(daemon.endpoint) is None
        (tmp_path / "run").unlink()
        assert "deleted" in eventually(lambda: recording_fault(daemon.endpoint))
        daemon.process.terminate()
        assert daemon.process.wait(30) == 1


@pytest.mark.parametrize(
    ("meddle", "fault", "lost"),
    [
        (lambda path: shutil.copy(path, path.with_name("copy")).replace(path), "replaced", True),
        (lambda path: path.write_bytes(b""), "changed", True),
        (lambda path: path.rename(path.with_name("moved")), "moved", False),
    ],
)
def test_whatever_is_done_to_the_file_is_noticed(tmp_path, meddle, fault, lost):
    blocks = writer.BlockWriter(tmp_path / "run")
    blocks.offer([b"before"])
    eventually(lambda: not blocks.unwritten)
    meddle(tmp_path / "run")
    blocks.offer([b"after"])
    assert bool(blocks.close(30)) == lost
    assert fault in blocks.fault
