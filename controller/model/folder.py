"""Find a model folder, read its graphs, and put a new one in its place."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from controller.errors import PhasesyncError
from controller.model.manifest import GRAPHS, MANIFEST_FILE, Manifest, damaged, read_manifest
from controller.storage.atomic import atomic_path
from controller.storage.names import recover

SHIPPED_MODELS = Path(__file__).resolve().parents[2] / "exported_models"
# Models that were shipped earlier under the same names. Old run logs need them for a replay.
EARLIER_MODELS = SHIPPED_MODELS / "earlier"
MODEL_FILES = {MANIFEST_FILE, *(f"{graph}.onnx" for graph in GRAPHS)}
_FILE_MANAGER_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def shipped_names() -> list[str]:
    return sorted(path.parent.name for path in SHIPPED_MODELS.glob(f"[!.]*/{MANIFEST_FILE}"))


def find_folder(model: str | Path) -> Path:
    """A model folder at that path, or else the shipped model of that name."""
    folder = recover(Path(model))
    if (folder / MANIFEST_FILE).exists():
        return folder
    if str(model) in shipped_names() and not any(folder.glob("*.onnx")):
        return SHIPPED_MODELS / model
    cause = f"it holds no {MANIFEST_FILE}" if folder.is_dir() else "there is no such folder"
    raise PhasesyncError(
        f"{model} is not a model: {cause}.\nGive a folder that `phasesync train` wrote, "
        f"or a shipped name: {', '.join(shipped_names())}."
    )


def read_graphs(folder: Path, manifest: Manifest) -> dict[str, bytes]:
    graphs = {}
    for graph in GRAPHS:
        name = f"{graph}.onnx"
        try:
            graphs[graph] = (folder / name).read_bytes()
        except FileNotFoundError as error:
            raise damaged(folder, f"{name} is missing") from error
        except OSError as error:
            raise damaged(folder, f"{name} cannot be read ({error.strerror})") from error
        if hashlib.sha256(graphs[graph]).hexdigest() != manifest.checksums.get(name):
            raise damaged(folder, f"{name} does not match its checksum in {MANIFEST_FILE}")
    return graphs


def with_checksums(manifest: Manifest, graphs: Mapping[str, bytes]) -> Manifest:
    checksums = {f"{graph}.onnx": hashlib.sha256(graphs[graph]).hexdigest() for graph in GRAPHS}
    return replace(manifest, checksums=checksums)


def as_model(folder: Path) -> str | None:
    """The kind of output that a model is: it takes the place of nothing but another model."""
    if not folder.is_dir():
        return "it is a file"
    names = {path.name for path in folder.iterdir()} - _FILE_MANAGER_LITTER
    if others := sorted(names - MODEL_FILES):
        return f"it holds {others[0]}, which is not part of a model"
    if names:
        try:
            read_manifest(folder)
        except PhasesyncError:
            return "it is not a model that this phasesync can read"
    return None


def files_of(manifest: Manifest, graphs: Mapping[str, bytes]) -> dict[str, bytes]:
    files = {f"{graph}.onnx": graphs[graph] for graph in GRAPHS}
    return files | {MANIFEST_FILE: manifest.to_json().encode()}


def write_folder(folder: Path, manifest: Manifest, graphs: Mapping[str, bytes]) -> None:
    with atomic_path(folder, as_model) as draft:
        draft.mkdir()
        for name, content in files_of(manifest, graphs).items():
            (draft / name).write_bytes(content)
