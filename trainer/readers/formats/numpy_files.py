"""Read .npy and .npz files, without ever unpickling."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.names import listing, printable
from trainer.readers.options import ReadOptions
from trainer.readers.table import Table, check_archive, check_bytes, check_count
from trainer.readers.variables import fields_of, read_variables

_PICKLED = (
    "pickled Python objects, which are never loaded because they can run code. "
    "Save plain arrays: numbers as floats, and names with np.array(names, dtype=str)."
)


def _read_array(file: IO[bytes]) -> Array | None:
    """None for a pickle. The header's claims are checked before memory is set aside for them."""
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return None
    check_count(math.prod(shape))
    check_bytes(math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _members(path: Path) -> dict[str, Array | None]:
    """An .npy holds one array, which has no name."""
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"PK":
            return {"": _read_array(file)}
    check_archive(path)
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as packed:
                    arrays[member.removesuffix(".npy")] = _read_array(packed)
    return arrays


def read(path: Path, options: ReadOptions) -> list[Table]:
    if not (arrays := _members(path)):
        raise PhasesyncError(
            "It is an archive, but not .npz or .xlsx. Unpack it, and give its files."
        )
    plain = {name: array for name, array in arrays.items() if array is not None}
    pickled = [printable(name) or "its array" for name in arrays if name not in plain]
    if pickled and ({"x", "u", "dt"} & set(pickled) or all(np.size(a) < 2 for a in plain.values())):
        raise PhasesyncError(f"In {listing(pickled)} it holds {_PICKLED}")
    tables = read_variables([v for item in plain.items() for v in fields_of(*item)], options)
    if pickled:
        tables[0].notes.append(f"Left out {listing(pickled)}: {_PICKLED}")
    return tables
