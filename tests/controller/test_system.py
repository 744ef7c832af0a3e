"""Windows' branches, as far as Linux can stand in for it, and installs that cannot be written."""

import os
import subprocess
import sys
import types
from pathlib import Path

import pytest

from controller import compiled, system
from controller.control.config import settings_from
from controller.control.controller import ControlLoop
from controller.errors import PhasesyncError
from controller.model.folder import write_folder
from controller.model.runtime import load_model
from controller.storage.atomic import atomic_path
from controller.wire.keys import make_keys
from controller.wire.messages import Hello
from phasesync import Client
from tests.controller.loops import HH, SL, shipped
from tests.controller.raw import EARLY, LATE, PATIENCE
from tests.controller.sine_model import DT, sine_model

AS_ON_WINDOWS = """
import asyncio, os, signal, socket, sys, types
import filelock, numba, onnx, zmq
sys.modules[filelock.FileLock.__module__].os = types.SimpleNamespace(**vars(os))  # ported already
for module, names in {
    os: "O_NONBLOCK sched_yield sched_setscheduler sched_setaffinity getuid nice",
    signal: "SIGHUP SIGKILL",
}.items():
    for name in names.split():
        delattr(module, name)
os.O_BINARY, os.environ["USERNAME"] = 0, "rig"
asyncio.SelectorEventLoop.add_reader = None  # which the default loop there lacks
from controller import system
system.sys = types.SimpleNamespace(platform="win32")
from phasesync.cli.program import main
main()
"""


def test_keys_recording_and_polling_work_without_what_windows_lacks(tmp_path, cli):
    make_keys(tmp_path, ["daemon", "rig"])
    options = ["--keys", tmp_path, "--record", tmp_path / "run.log", "--busy-poll", "--realtime"]
    line = [sys.executable, "-c", AS_ON_WINDOWS, "serve", HH, "--bind", "tcp://127.0.0.1:*"]
    with subprocess.Popen([*line, *options], stdout=subprocess.PIPE, text=True) as daemon:
        try:
            where = {"endpoint": daemon.stdout.readline().split()[-1], "timeout": PATIENCE}
            key = tmp_path / "rig.key_secret"
            with Client(list("Vmhn"), 0.1, oscillators=2, key=key, **where) as client:
                assert client.step(0, [EARLY, LATE], wait=PATIENCE).any()
        finally:
            daemon.terminate()
    assert daemon.returncode == 0
    assert '"commands": 1,' in cli("replay", tmp_path / "run.log", "--json").stdout


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_what_only_linux_has_is_refused_or_done_another_way(monkeypatch, platform):
    monkeypatch.setattr(system, "sys", types.SimpleNamespace(platform=platform))
    with pytest.raises(PhasesyncError, match="Leave out --cpu"):
        system.pin_to("0")
    assert "not allowed" in system.raise_priority()
    assert system.tie_to_parent() is None
    assert system.peak_memory(os.getpid()) > 0


def refuse_once_open(monkeypatch, method, target):
    usual = getattr(Path, method)

    def move(path, to):
        if target in (path, to):
            raise PermissionError
        return usual(path, to)

    monkeypatch.setattr(Path, method, move)


def test_where_an_open_file_cannot_be_replaced_both_are_kept(tmp_path, monkeypatch):
    (old := tmp_path / "phase.csv").write_text("old")
    refuse_once_open(monkeypatch, "replace", old)
    with pytest.raises(PhasesyncError, match="saved as") as refusal, atomic_path(old) as draft:
        draft.write_text("new")
    assert {path.read_text(): str(path) in str(refusal.value) for path in tmp_path.iterdir()} == {
        "old": True,
        "new": True,
    }


def test_where_an_open_model_cannot_be_replaced_both_are_kept(tmp_path, monkeypatch):
    write_folder(tmp_path / "model", shipped(HH).manifest, shipped(HH).graphs)
    refuse_once_open(monkeypatch, "replace", tmp_path / "model")
    with pytest.raises(PhasesyncError, match="saved as"):
        write_folder(tmp_path / "model", shipped(SL).manifest, shipped(SL).graphs)
    kept = [load_model(folder).omega for folder in sorted(tmp_path.iterdir())]
    assert kept == [shipped(HH).omega, shipped(SL).omega]


TWICE = """
from controller.compiled import announcing, compiled
@compiled
def twice(x):
    return 2 * x
with announcing():
    print(twice(21))
"""


def compiles(folder, preamble="", **env):
    """Whether a program in `folder` had to compile. It must give its result either way."""
    if not (program := folder / "program.py").exists():
        program.write_text(TWICE)
    env = {key: value for key, value in os.environ.items() if "CACHE" not in key} | env
    line = [sys.executable, "-c", f"{preamble}\nimport program"]
    run = subprocess.run(line, cwd=folder, env=env, capture_output=True, text=True)
    assert run.stdout == "42\n", run.stderr
    return compiled.COMPILING in run.stderr


def test_machine_code_is_kept_even_where_neither_the_install_nor_home_can_be_written(tmp_path):
    for name in ("__pycache__", "home"):  # a file in a folder's place stops even root
        (tmp_path / name).touch()
    env = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    assert [compiles(tmp_path, **env) for _ in range(2)] == [True, False]


@pytest.mark.parametrize(("files", "kept"), [("*.nb?", 0), ("*.nbc", 100)])
def test_a_cache_that_a_power_cut_has_spoilt_is_made_anew(tmp_path, files, kept):
    compiles(tmp_path)
    for path in (tmp_path / "__pycache__").glob(files):
        path.write_bytes(path.read_bytes()[:kept])
    assert [compiles(tmp_path) for _ in range(2)] == [True, False]


def test_a_full_disk_costs_only_the_time_to_compile(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert [compiles(tmp_path, each) for each in (full, "")] == [True, True]
    for path in (tmp_path / "__pycache__").glob("*.nb?"):
        path.write_bytes(b"")
    assert compiles(tmp_path, full)


def test_no_plant_makes_the_loop_compile(capsys):
    entries = {"model": SL, "limit": 1, "slew": 2, "charge": 3, "charge_window": 4}
    entries |= {"plants": {"b": {"model": "sine"}}}
    entries |= {"edges": [{"from": "a", "to": "b:1", "ratio": [1, 5]}]}
    controller = ControlLoop(
        settings_from(entries), lambda name: shipped(SL) if name == SL else sine_model()
    )
    controller.compile()
    with compiled.announcing():
        controller.join(Hello("a", 1, shipped(SL).manifest.channels, 1, 3, 2))
        controller.join(Hello("b", 2000, ["V"], DT))
    assert compiled.COMPILING not in capsys.readouterr().err
