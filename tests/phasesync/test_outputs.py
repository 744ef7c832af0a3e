"""No command loses a file: each of them, as a real process, meets an output that exists."""

import os
import shutil
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest

import phasesync
from controller.client.remote import Client
from controller.model.folder import find_folder
from controller.model.runtime import load_model
from controller.runlog.reader import Ending, RunLog
from phasesync.cli.processes import FREE_PORT, running_daemon, running_listener, running_module
from tests.controller.raw import listening
from tests.controller.runlog.scripted import eventually
from tests.docs.test_pages import OPTIONS

SL = "stuart-landau"
LOG = find_folder(SL).parents[1] / "tests/controller/runlog/recorded/run.log"
GENERATE = "generate", SL, "--trajectories", 2
PROBE = "probe", "--amplitude", 2, "--hold", 0.4, "--bind", FREE_PORT
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names():
    return sorted(os.listdir())


def record(path, scale=1):
    t = 0.05 * np.arange(2000)
    rows = np.column_stack([t, scale * np.cos(6 * t), scale * np.sin(6 * t)])
    np.savetxt(path, rows, delimiter=",", header="t,x1,x2", comments="")
    return path.read_bytes()


def test_every_command_with_an_output_can_overwrite():
    writers = {
        name
        for name, options in OPTIONS.items()
        if options & {"--out", "--plot", "--record", "--export"}
    }
    assert len(writers) >= 10
    assert not [name for name in {*writers, "keys"} if "--overwrite" not in OPTIONS[name]]


def test_convert_with_a_glob_after_its_option_keeps_the_first_recording(cli, tmp_path):
    raw = [record(tmp_path / f"cell{k}.csv", k) for k in (1, 2, 3)]
    done = cli("convert", "-o", *names())
    assert "moved to cell1-1.csv" in done.stderr
    assert [(tmp_path / f"cell{k}.csv").read_bytes() for k in ("1-1", 2, 3)] == raw


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ((*GENERATE, "-o"), "out.npz"),
        (("phase", SL, "cell.csv", "-o"), "out.csv"),
        (("inspect", "cell.csv", "--plot"), "out.png"),
        (("replay", LOG, "--plant", "pair", "--export"), "out.npz"),
    ],
)
def test_an_output_is_moved_aside_or_replaced_but_never_if_read_only(cli, tmp_path, line, name):
    record(tmp_path / "cell.csv")
    out, aside = tmp_path / name, tmp_path / name.replace(".", "-1.")
    out.write_text("a day's work")
    out.chmod(0o444)
    assert "read-only" in cli(*line, name, "--overwrite", ok=False).stderr
    out.chmod(0o644)
    assert f"moved to {aside.name}" in cli(*line, name).stderr
    out.write_text("a trial")
    assert "moved" not in cli(*line, name, "--overwrite").stderr
    assert out.stat().st_size > 1000
    assert aside.read_text() == "a day's work"
    assert names() == ["cell.csv", aside.name, name]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ((*GENERATE, "-o"), "End its name in .npz"),
        ((*PROBE, "-o"), "End its name in .npz"),
        (("simulate", SL, "-o"), "End its name in .npz"),
        (("response", "missing.csv", "--plot", "a.txt", "-o"), "kind of picture"),
        (("convert", "missing.csv", "-o"), "missing.csv"),
        (("train", "missing.csv", "-o"), "it is a file"),
    ],
)
def test_a_refused_command_moves_nothing(cli, tmp_path, line, words):
    (tmp_path / "out.csv").write_text("mine")
    assert words in cli(*line, "out.csv", "--overwrite", ok=False).stderr
    assert (names(), (tmp_path / "out.csv").read_text()) == (["out.csv"], "mine")


def test_train_keeps_another_cells_model(cli, tmp_path):
    shutil.copytree(find_folder("hodgkin-huxley"), tmp_path / "cell")
    cli("generate", SL, "--trajectories", 40, "-o", "data.npz")
    done = cli("train", "data.npz", "-o", "cell", "--recipe", "paper", "--max-steps", 1)
    assert "moved to cell-1" in done.stderr
    assert load_model("cell-1").checksum == load_model("hodgkin-huxley").checksum
    assert load_model("cell").manifest.channels == ["x1", "x2"]
    assert names() == ["cell", "cell-1", "data.npz"]


def test_model_save_follows_the_same_rule():
    first, second = phasesync.load(SL), phasesync.load("hodgkin-huxley")
    first.save("cell")
    with pytest.warns(UserWarning, match="moved to cell-1") as said:
        second.save("cell")
    assert said[0].filename == __file__
    first.save("cell", overwrite=True)
    assert {name: phasesync.load(name).info for name in names()} == dict.fromkeys(
        ("cell", "cell-1"), first.info
    )


def test_evaluate_keeps_or_replaces_every_file_of_an_earlier_evaluation(cli):
    line = "evaluate", SL, "--system", SL, "-o", "."
    cli(*line)
    first = names()
    cli(*line, "--overwrite")
    assert names() == first
    assert cli(*line).stderr.count("moved to") == len(first) == 9
    assert names() == sorted(first + [name.replace(".", "-1.") for name in first])


def test_sigterm_during_the_work_leaves_the_folder_as_it_was(tmp_path):
    (tmp_path / "out.npz").write_text("mine")
    with running_module("phasesync", "generate", "fhn-ring", "-o", "out.npz") as process:
        eventually(lambda: len(names()) > 1)
        process.terminate()
        assert process.wait(120) == -15
    assert (names(), (tmp_path / "out.npz").read_text()) == (["out.npz"], "mine")


def test_a_daemon_comes_back_after_a_kill_with_the_same_command(tmp_path):
    with listening("serve", SL, "--record", "run.log") as daemon:
        eventually(lambda: (tmp_path / "run.log").stat().st_size)
        daemon.process.kill()
    crashed = (tmp_path / "run.log").read_bytes()
    with listening("serve", SL, "--record", "run.log") as daemon:
        assert any("moved to run-1.log" in line for line in daemon.process.stderr)
    with listening("serve", SL, "--record", "run.log", "--overwrite"):
        assert not (tmp_path / "run-2.log").exists()
    assert names() == ["run-1.log", "run.log"]
    assert (tmp_path / "run-1.log").read_bytes() == crashed
    assert RunLog(tmp_path / "run.log").ending is not Ending.DAMAGED


def test_a_daemon_that_cannot_bind_leaves_the_log_where_it_is(cli, tmp_path):
    (tmp_path / "run.log").write_text("yesterday")
    with listening("serve", SL) as first:
        cli("serve", SL, "--bind", first.endpoint, "--record", "run.log", "--overwrite", ok=False)
    assert (names(), (tmp_path / "run.log").read_text()) == (["run.log"], "yesterday")


def test_a_log_can_go_to_a_descriptor_of_a_pipe(tmp_path):
    reading, writing = os.pipe()
    with subprocess.Popen(["dd", "of=run.log", "status=none"], stdin=reading):
        os.close(reading)
        with running_daemon(SL, "--record", f"/dev/fd/{writing}", pass_fds=[writing]):
            os.close(writing)
    assert list(log := RunLog(tmp_path / "run.log")) == []
    assert (log.ending, names()) == (Ending.COMPLETE, ["run.log"])


@pytest.mark.parametrize("line", [("serve", SL, "--bind", FREE_PORT, "--record"), (*PROBE, "-o")])
def test_of_two_runs_that_start_together_one_writes_and_nobody_disturbs_it(cli, line):
    with ExitStack() as stack:
        runs = [
            stack.enter_context(running_module("phasesync", *line, "out.npz", **PIPES))
            for _ in range(2)
        ]
        started = [bool(run.stdout.readline()) for run in runs]
        assert sorted(started) == [False, True]
        refused = runs[started.index(False)]
        assert refused.wait(60) == 1
        assert "another run is writing it" in refused.stderr.read()
        assert "another run" in cli(*GENERATE, "-o", "out.npz", "--overwrite", ok=False).stderr
        assert [name for name in names() if not name.startswith(".")] == ["out.npz"]


@pytest.mark.parametrize("overwrite", [(), ("--overwrite",)])
def test_a_probe_lets_go_of_the_old_dataset_only_for_a_new_one(tmp_path, overwrite):
    (out := tmp_path / "out.npz").write_text("yesterday")
    line = "phasesync", *PROBE, "-o", out, *overwrite
    with running_listener(*line):
        pass  # no plant comes
    assert (names(), out.read_text()) == (["out.npz"], "yesterday")
    with running_listener(*line) as probe:
        with Client(["V"], 0.1, endpoint=probe.endpoint, timeout=60) as client:
            for k in range(50):
                client.step(0.1 * k, [np.sin(0.1 * k)], wait=60)
        assert probe.process.wait(60) == 0
    assert np.load(out)["x"].shape == (1, 50, 1)
    kept = {path.name: path.read_text() for path in tmp_path.iterdir() if path != out}
    assert kept == ({} if overwrite else {"out-1.npz": "yesterday"})


def test_keys_are_kept_and_only_those_that_are_named_are_overwritten(cli, tmp_path):
    def keys():
        return {path.name: path.read_bytes() for path in (tmp_path / "keys").iterdir()}

    cli("keys", "keys", "a", "b")
    before = keys()
    (tmp_path / "keys/daemon.key_secret").chmod(0o400)
    cli("keys", "keys", "a")
    assert keys() == before
    cli("keys", "keys", "a", "--overwrite")
    changed = {name for name, key in keys().items() if key != before.get(name)}
    assert changed == {"a.key", "a.key_secret"}
    assert (tmp_path / "keys/a.key_secret").stat().st_mode & 0o777 == 0o600
    refusal = cli("serve", SL, "--keys", "keys", "--record", "keys/a.key", ok=False)
    assert "reads that file" in refusal.stderr
