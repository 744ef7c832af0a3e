"""Write a file so that a reader finds the old one or the new one, never a part."""

import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from controller.errors import PhasesyncError

RETRY_SECONDS = (0, 0.05, 0.25)  # a virus scanner or an indexer lets go of a file by then


def draft_beside(path: Path) -> Path:
    """An unused hidden name on the same file system, with the suffix that writers go by."""
    return path.with_name(f".{path.stem[:100]}.{secrets.token_hex(4)}{path.suffix}")


def cannot_write(path: Path, error: OSError) -> PhasesyncError:
    return PhasesyncError(
        f"Cannot write {path}: {error.strerror or error}. Choose another place, or make room."
    )


def put_in_place(draft: Path, path: Path, move: Callable[[], object] | None = None) -> None:
    """Windows will not rename over what is open. Then the new one is kept under another name."""
    for pause in RETRY_SECONDS:
        time.sleep(pause)
        with suppress(PermissionError):
            move() if move else draft.replace(path)
            return
    kept = draft.rename(draft.with_name(draft.name.lstrip(".")))
    raise PhasesyncError(
        f"Cannot replace {path}: it is open in another program, or protected. "
        f"The new one is saved as {kept}."
    )


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block ends well."""
    check_writable(path)
    draft = draft_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            put_in_place(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def check_place(path: Path) -> None:
    """Refuse a path whose folder cannot be made or written in. Leaves nothing behind."""
    try:
        nearest = next(parent for parent in path.resolve().parents if parent.exists())
        trial = draft_beside(nearest / "trial")
        trial.mkdir()
        trial.rmdir()
    except OSError as error:
        raise cannot_write(path, error) from error


def check_writable(path: Path) -> None:
    """Refuse, before any long work, a file that `atomic_path` could not write."""
    check_place(path)
    if path.exists() and not path.is_file():
        raise PhasesyncError(f"Cannot write {path}: it is not a plain file. Give a file's name.")


def _files_of(source: Path) -> list[Path]:
    """A file itself, or a model folder's own files."""
    return [*source.glob("model.json"), *source.glob("*.onnx")] if source.is_dir() else [source]


def _same_file(one: Path, other: Path) -> bool:
    """By any name: through a link, or in another case where the system ignores it."""
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return False


def refuse_overwrite(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """No command writes over what it reads, or puts two of its outputs in one file."""
    written = [path for path in outputs if path is not None]
    read = [file for path in inputs if path is not None for file in _files_of(path)]
    for k, output in enumerate(written):
        if any(_same_file(output, file) for file in read):
            raise PhasesyncError(
                f"Will not write {output}: this command reads that file. Choose another name."
            )
        if output.resolve() in [other.resolve() for other in written[:k]]:
            raise PhasesyncError(f"Two outputs are named {output}. Give each a name of its own.")
