"""Write a file so that a reader finds the old one or the new one, never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.errors import PhasesyncError


def draft_beside(path: Path) -> Path:
    """An unused hidden name on the same file system, with the suffix that writers go by."""
    return path.with_name(f".{path.stem[:100]}.{secrets.token_hex(4)}{path.suffix}")


def cannot_write(path: Path, error: OSError) -> PhasesyncError:
    return PhasesyncError(
        f"Cannot write {path}: {error.strerror or error}. Choose another place, or make room."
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
            draft.replace(path)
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
