"""The rule for an output that exists, and what a kill or a signal at any step of it leaves."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest

from controller.errors import PhasesyncError
from controller.model.folder import SHIPPED_MODELS, as_model, find_folder, write_folder
from controller.model.runtime import load_model
from controller.storage.atomic import atomic_path
from controller.storage.outputs import claim

OLD, NEW, SHIPPED = "stuart-landau", "fitzhugh-nagumo", "hodgkin-huxley"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text, **how):
    with claim([Path(name)], **how), atomic_path(Path(name)) as draft:
        draft.write_text(text)


def save(name, model, **how):
    loaded = load_model(model)
    with claim([Path(name)], kind=as_model, **how):
        write_folder(Path(name), loaded.manifest, loaded.graphs)


def texts():
    return {str(path): path.read_text() for path in Path().rglob("*") if path.is_file()}


def which(folder):
    """The shipped model of which this is a whole copy."""
    checksum = load_model(folder).checksum
    return next(
        n for n in (OLD, NEW, SHIPPED) if load_model(SHIPPED_MODELS / n).checksum == checksum
    )


def models():
    return {path.name: which(path) for path in Path().iterdir()}


def test_each_file_that_is_moved_aside_takes_the_next_number_and_is_named(capsys):
    for text in "abc":
        write("x.csv", text)
    assert texts() == {"x-1.csv": "a", "x-2.csv": "b", "x.csv": "c"}
    assert [line.split()[-1] for line in capsys.readouterr().err.splitlines()] == [
        "x-1.csv.",
        "x-2.csv.",
    ]
    write("x.csv", "d", overwrite=True)
    assert texts() == {"x-1.csv": "a", "x-2.csv": "b", "x.csv": "d"}
    assert not capsys.readouterr().err


def test_a_writer_that_claims_nothing_loses_nothing_either():
    for text in "ab":
        with atomic_path(Path("x")) as draft:
            draft.write_text(text)
    assert texts() == {"x-1": "a", "x": "b"}


def test_a_model_is_moved_aside_or_replaced_whole():
    Path("cell.v2").mkdir()
    save("cell.v2", OLD)
    save("cell.v2", NEW)
    assert models() == {"cell.v2-1": OLD, "cell.v2": NEW}
    save("cell.v2", SHIPPED, overwrite=True)
    assert models() == {"cell.v2-1": OLD, "cell.v2": SHIPPED}


def test_a_link_stays_and_leads_to_the_new_file(capsys):
    write("disk/x.csv", "old")
    Path("link.csv").symlink_to("disk/x.csv")
    write("link.csv", "new")
    assert Path("link.csv").is_symlink()
    assert texts() == {"link.csv": "new", "disk/x.csv": "new", "disk/x-1.csv": "old"}
    assert "disk/x-1.csv" in capsys.readouterr().err


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    "name", ["raw.csv", "soft.csv", "hard.csv", "m/../raw.csv", "m/model.json"]
)
def test_an_input_is_left_alone_under_any_name(name, overwrite):
    write("raw.csv", "raw")
    write("m/model.json", "model")
    Path("soft.csv").symlink_to("raw.csv")
    Path("hard.csv").hardlink_to("raw.csv")
    before = texts()
    with pytest.raises(PhasesyncError, match="reads that file"):
        write(name, "new", reads=[Path("raw.csv"), Path("m")], overwrite=overwrite)
    assert texts() == before


@pytest.mark.parametrize("protected", ["m", "m/encoder.onnx"])
def test_a_model_with_anything_read_only_is_left_alone(protected):
    save("m", OLD)
    Path(protected).chmod(0o555)
    with pytest.raises(PhasesyncError, match="read-only"):
        save("m", NEW, overwrite=True)
    assert models() == {"m": OLD}


def test_a_folder_that_is_not_only_a_model_is_never_deleted():
    save("m", OLD)
    Path("m/notes.txt").write_text("mine")
    with pytest.raises(PhasesyncError, match=r"holds notes\.txt"):
        save("m", NEW, overwrite=True)
    with pytest.raises(PhasesyncError, match="not a plain file"):
        write("m", "text", overwrite=True)
    with pytest.raises(PhasesyncError, match=r"reads m.notes\.txt"):
        save("m", NEW, overwrite=True, reads=[Path("m/notes.txt")])
    assert (models(), Path("m/notes.txt").read_text()) == ({"m": OLD}, "mine")


def test_what_became_read_only_during_the_work_is_kept_and_so_is_the_result():
    write("x.csv", "old")
    with claim([Path("x.csv")], overwrite=True):
        Path("x.csv").chmod(0o444)
        with (
            pytest.raises(PhasesyncError, match=r"saved as .*x-1"),
            atomic_path(Path("x.csv")) as to,
        ):
            to.write_text("new")
    assert texts() == {"x.csv": "old", "x-1.csv": "new"}


def test_a_failed_run_moves_nothing_and_leaves_no_folder():
    write("x.csv", "old")

    def fail():
        with claim([Path("x.csv"), Path("new/deep/y.csv")]), atomic_path(Path("x.csv")) as draft:
            draft.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert (os.listdir(), texts()) == (["x.csv"], {"x.csv": "old"})


def test_a_name_that_another_run_holds_is_neither_written_nor_taken_as_a_number():
    write("x.csv", "old")
    with claim([Path("x-1.csv")]), ThreadPoolExecutor() as other:
        with pytest.raises(PhasesyncError, match="another run"):
            other.submit(write, "x-1.csv", "theirs", overwrite=True).result()
        other.submit(write, "x.csv", "new").result()
    assert texts() == {"x.csv": "new", "x-2.csv": "old"}


def test_a_share_that_has_no_locks_can_be_written(monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    write("x.csv", "a")
    assert texts() == {"x.csv": "a"}


@pytest.mark.parametrize("name", ["file/x.csv", "loop", "x" * 300, "/", "/proc/x.csv"])
def test_a_place_that_cannot_be_written_is_refused_at_the_claim(name):
    write("file", "text")
    Path("loop").symlink_to("loop")
    with pytest.raises(PhasesyncError, match=r"Cannot write|not a plain file"), claim([Path(name)]):
        pytest.fail("It was claimed")


# Saves a model, and sends itself a signal before the nth sync or change of a name.
STRUCK = """
import os, sys
from pathlib import Path
from controller.model.folder import SHIPPED_MODELS, as_model, read_graphs, write_folder
from controller.model.manifest import read_manifest
from controller.storage.outputs import claim

model, name, overwrite, number, left = *sys.argv[1:3], *map(int, sys.argv[3:])
def striking(call):
    def struck(*arguments, **options):
        global left
        if not (left := left - 1):
            os.kill(os.getpid(), number)
        return call(*arguments, **options)
    return struck

manifest = read_manifest(SHIPPED_MODELS / model)
graphs = read_graphs(SHIPPED_MODELS / model, manifest)
with claim([Path(name)], overwrite=overwrite, kind=as_model):
    os.rename, os.replace, os.fsync = map(striking, (os.rename, os.replace, os.fsync))
    write_folder(Path(name), manifest, graphs)
"""


def struck_at_each_step(number, overwrite):
    """Yields after each death of a process that saves NEW over OLD, under a shipped name."""
    for step in count(1):
        for path in Path().iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        save(SHIPPED, OLD)
        arguments = map(str, (NEW, SHIPPED, int(overwrite), int(number), step))
        done = subprocess.run([sys.executable, "-c", STRUCK, *arguments], capture_output=True)
        if not done.returncode:
            assert step > 4
            return
        assert done.returncode == -number, done.stderr
        yield


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_kill_at_any_step_leaves_a_model_that_is_not_the_shipped_one(overwrite):
    found, gaps = set(), 0
    for _ in struck_at_each_step(signal.SIGKILL, overwrite):
        gaps += not Path(SHIPPED).exists()
        found.add(which(SHIPPED))
        assert find_folder(SHIPPED) == Path(SHIPPED)
        save(SHIPPED, NEW)  # the lock has died, and what the kill left is cleared away
        assert not list(Path().glob(".*"))
        assert overwrite or OLD in models().values()
    assert (found, gaps) == ({OLD, NEW}, 1)


@pytest.mark.parametrize("overwrite", [False, True])
def test_sigterm_at_any_step_leaves_the_old_state_or_the_new_and_nothing_hidden(overwrite):
    states = [models() for _ in struck_at_each_step(signal.SIGTERM, overwrite)]
    old, new = {SHIPPED: OLD}, {SHIPPED: NEW} | ({} if overwrite else {f"{SHIPPED}-1": OLD})
    assert (states[0], states[-1]) == (old, new)
    assert all(state in (old, new) for state in states)
