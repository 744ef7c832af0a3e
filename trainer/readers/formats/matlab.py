"""Read MATLAB files. A cell or struct array holds trials."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from trainer.readers.arrays.variables import Variable, read_variables
from trainer.readers.formats.hdf5 import MAGIC, check_datasets, open_hdf5
from trainer.readers.limits import check_bytes
from trainer.readers.options import ReadOptions
from trainer.readers.table import Table

# From MathWorks' "MAT-File Format".
HEADER_BYTES = 128
HDF5_OFFSET = 512  # in v7.3
COMPRESSED = 15
MAX_DEPTH = 16  # references in a v7.3 file can form a loop


def _check_unpacked_size(path: Path) -> None:
    """Each compressed variable begins with its own size."""
    total = 0
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        while header.startswith(b"MATLAB") and len(start := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(start)
            following = file.tell() + size
            if kind == COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
            total += size
            check_bytes(total)
            file.seek(following)


def _flatten(path: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, dict):
        for name, member in value.items():
            yield from _flatten(f"{path}/{name}".lstrip("/"), member)
    elif isinstance(value, list) or np.asarray(value).dtype == object:
        items = value if isinstance(value, list) else list(np.ravel(value))
        if items and all(isinstance(item, str) for item in items):
            yield Variable(path, np.array(items))
        elif isinstance(value, list | np.ndarray):
            for number, item in enumerate(items, 1):
                yield from _flatten(f"{path}/trial{number}", item)
    else:
        yield Variable(path, np.asarray(value))


def _contents(path: Path) -> dict[str, Any]:
    import scipy.io

    _check_unpacked_size(path)
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        contents = scipy.io.loadmat(file, simplify_cells=True)
        file.seek(0)
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(file)}
    for name, value in contents.items():  # simplifying also squeezes [trials, samples, 1]
        if len(shapes.get(name, ())) == 3 and isinstance(value, np.ndarray):
            contents[name] = value.reshape(shapes[name])
    return {name: value for name, value in contents.items() if not name.startswith("__")}


def _as_saved(node: Any, depth: int = 0) -> Any:
    """A v7.3 node as older files give it. HDF5 holds MATLAB's axes in reverse."""
    if node is None or depth > MAX_DEPTH or node.attrs.get("MATLAB_empty"):
        return []
    if hasattr(node, "keys"):
        members = (name for name in node if not name.startswith("#"))
        return {name: _as_saved(node.get(name), depth + 1) for name in members}
    values = np.asarray(node).T
    if values.dtype == object:
        return [_as_saved(node.file[reference], depth + 1) for reference in values.flat]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        lines = ["".join(map(chr, line)) for line in np.atleast_2d(values)]
        return lines[0] if len(lines) == 1 else lines
    return values if values.ndim == 3 else values.squeeze()


def recognises(path: Path, start: bytes) -> bool:
    named = start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"  # version 4 has no mark
    return named and b"\0" in start and not start.startswith((MAGIC, b"PK"))


def read(path: Path, options: ReadOptions) -> list[Table]:
    with path.open("rb") as file:
        is_hdf5 = file.read(HDF5_OFFSET + len(MAGIC)).endswith(MAGIC)
    if is_hdf5:
        with open_hdf5(path) as book:
            check_datasets(book)
            contents = _as_saved(book)
    else:
        contents = _contents(path)
    return read_variables(list(_flatten("", contents)), options)
