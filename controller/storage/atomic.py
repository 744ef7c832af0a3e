"""Write an output so that a reader finds the old one or the new one, never a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.storage.outputs import Kind, as_file, writing


@contextmanager
def atomic_path(path: Path, kind: Kind = as_file) -> Iterator[Path]:
    """Yield the place for a file or a folder, which becomes `path` if the block ends well."""
    with writing(path, kind) as output:
        draft = output.draft
        draft.parent.mkdir(parents=True, exist_ok=True)  # it may have gone during the work
        yield draft
        for file in draft.iterdir() if draft.is_dir() else [draft]:
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        output.place()
