"""The names that an output has beside its own: numbered ones, and hidden ones while it is made."""

import os
import re
import zlib
from contextlib import suppress
from itertools import count
from pathlib import Path

LOCK, DRAFT, READY = "lock", "draft", "ready"


def real(path: Path) -> Path:
    """Unlike `Path.resolve`, this leaves a loop of links for `stat` to name."""
    return Path(os.path.realpath(path))


def hidden(path: Path, role: str) -> Path:
    """The same name in every run, so that the next one finds what a killed one left."""
    mark = zlib.crc32(os.fsencode(path.name.casefold()))  # tells long names apart
    return path.parent / f".{path.name[:50]}.{mark:08x}.{role}"


def free_number(path: Path, is_folder: bool) -> Path:
    """`cells-1.npz` or `model-1`, or the next number that nothing has and no run has claimed."""
    stem, suffix = (path.name, "") if is_folder else (path.stem, path.suffix)
    names = (path.with_name(f"{stem}-{number}{suffix}") for number in count(1))
    return next(n for n in names if not (os.path.lexists(n) or os.path.lexists(hidden(n, LOCK))))


def numbered_folders(folder: Path) -> list[Path]:
    """Where the folders that had this name before have gone."""
    numbered = re.compile(rf"{re.escape(folder.name)}-\d+")
    with suppress(OSError):
        return sorted(path for path in folder.parent.iterdir() if numbered.fullmatch(path.name))
    return []


def recover(path: Path) -> Path:
    """Finish a swap that was killed between its renames. Returns where `path` can be read.

    No system call that every system has swaps two folders. So the new one takes the name READY
    once it is whole, and whoever finds that with nothing at `path` gives it its name.
    """
    if not os.path.exists(path):
        with suppress(OSError, ValueError):
            ready = hidden(target := real(path), READY)
            with suppress(OSError):
                ready.rename(target)
            if ready.exists():  # this user may only read there
                return ready
    return path
