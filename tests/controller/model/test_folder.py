import json
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from controller.model.folder import SHIPPED_MODELS, write_folder
from controller.model.runtime import load_model

SOURCE = SHIPPED_MODELS / "stuart-landau"
ENTRIES = json.loads((SOURCE / "model.json").read_text())
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner),
    max_leaves=5,
)


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(SOURCE, tmp_path / "model"))


def rewrite(folder, **changes):
    (folder / "model.json").write_text(json.dumps({**ENTRIES, **changes}))


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda folder: (folder / "encoder.onnx").unlink(), "encoder.onnx is missing"),
        (
            lambda folder: (folder / "decoder.onnx").write_bytes(b"\0"),
            "decoder.onnx does not match",
        ),
        (lambda folder: (folder / "model.json").write_text("{"), "not valid JSON"),
        (lambda folder: (folder / "model.json").unlink(), "holds no model.json"),
        (lambda folder: rewrite(folder, format_version=2), "version 2, which is newer"),
        (lambda folder: rewrite(folder, omega=-1), "'omega'"),
        (lambda folder: rewrite(folder, rate_range=[1.6, 0.6]), "'rate_range'"),
        (lambda folder: rewrite(folder, channels=["a"], scale=[1]), "shapes do not match"),
        (shutil.rmtree, "no such folder"),
    ],
)
def test_a_model_that_cannot_be_used_is_refused_with_the_cause(folder, harm, words):
    harm(folder)
    with pytest.raises(PhasesyncError, match=words):
        load_model(folder)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return Path(shutil.copytree(SOURCE, tmp_path_factory.mktemp("fuzz") / "model"))


@given(key=st.sampled_from(sorted({*ENTRIES, "rate_range"})), value=JSON)
def test_any_value_in_the_manifest_is_refused_or_gives_a_usable_model(scratch, key, value):
    rewrite(scratch, **{key: value})
    with suppress(PhasesyncError):
        model = load_model(scratch)
        assert model.omega > 0
        assert model.cycle([0.0]).shape == (1, 2)


def test_a_manifest_saved_by_a_windows_editor_with_new_keys_still_opens(folder):
    text = json.dumps({**ENTRIES, "note": "rig 2"}, indent=2).replace("\n", "\r\n")
    (folder / "model.json").write_bytes(text.encode("utf-8-sig"))
    assert load_model(folder).omega == ENTRIES["omega"]


@pytest.mark.parametrize("name", ["notes.txt", "model.json"])
def test_somebody_elses_folder_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text('{"layers": 3}')
    model = load_model(SOURCE)
    with pytest.raises(PhasesyncError, match="Will not write"):
        write_folder(tmp_path, model.manifest, model.graphs)
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"layers": 3}']


def test_a_full_disk_leaves_the_old_model_whole(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    other = load_model("hodgkin-huxley")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(PhasesyncError, match="No space left"):
        write_folder(folder, other.manifest, other.graphs)
    assert load_model(folder).omega == ENTRIES["omega"]
    assert list(folder.parent.iterdir()) == [folder]
