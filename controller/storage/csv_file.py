"""Write a table in the format that its name says: as arrays, or as text for a spreadsheet."""

import csv
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, without_controls
from controller.storage.atomic import atomic_path

FORMULA_SIGNS = ("=", "+", "-", "@")
MATLAB_NAME = 63  # letters
BATCH_ROWS = 65_536
TEXT = (".csv", ".tsv")
TABLES = (*TEXT, ".npy", ".npz", ".mat")
# A name that ends in one of these promises a format. Any other ending promises nothing.
_PROMISES = (
    *TABLES,
    *(".abf", ".bdf", ".edf", ".h5", ".hdf5", ".hea", ".nc", ".nwb", ".wav", ".xdf"),
    *(".feather", ".json", ".ods", ".parquet", ".pickle", ".pkl", ".xls", ".xlsx"),
    *(".bz2", ".gz", ".xz", ".zip", ".jpeg", ".jpg", ".pdf", ".png", ".svg"),
)


def check_suffix(path: Path | None, written: Sequence[str]) -> None:
    """Refuse a name that promises a format other than those that can be `written`."""
    if path and path.suffix.lower() in set(_PROMISES) - set(written):
        raise PhasesyncError(
            f"Cannot write {path} as {path.suffix}. End its name in {' or '.join(written)}."
        )


def as_text(name: str) -> str:
    """A user's text, so that it starts no new row, and a spreadsheet runs none of it."""
    line = without_controls(name)
    return f"'{line}" if line.lstrip(" ").startswith(FORMULA_SIGNS) else line


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """The header is kept as text. Cells are written as given, and None as empty."""
    check_suffix(path, TEXT)
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(rows)


def rows_of(columns: Sequence[Array]) -> Iterator[tuple[Any, ...]]:
    """For `write_csv`, a batch at a time, with None for what is not finite."""
    for start in range(0, len(columns[0]), BATCH_ROWS):
        parts = (column[start : start + BATCH_ROWS] for column in columns)
        yield from zip(
            *(np.where(np.isfinite(p), p.astype(object), np.array(None)) for p in parts),
            strict=True,
        )


def _for_matlab(arrays: dict[str, Any]) -> dict[str, Any]:
    """Under names that MATLAB allows. If any had to change, `columns` lists them as they were."""
    renamed: dict[str, Any] = {}
    for name, values in arrays.items():
        stem = "_".join(re.findall("[A-Za-z0-9]+", name))[: MATLAB_NAME - 5]
        stem = name if re.fullmatch(rf"\w{{,{MATLAB_NAME}}}", name, re.ASCII) else stem
        numbered = (stem if k == 1 else f"{stem[: MATLAB_NAME - 5]}_{k}" for k in count(1))
        renamed[next(n for n in numbered if n == name or n not in renamed | arrays)] = values
    if list(renamed) != list(arrays):
        renamed["columns"] = np.array([*zip(renamed, arrays, strict=True)], object)
    return renamed


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Named columns of one length. An .npy file holds one array with a field for each."""
    check_suffix(path, TABLES)
    suffix, arrays = path.suffix.lower(), dict[str, Any](columns)
    if suffix not in (".npy", ".npz", ".mat"):
        write_csv(path, list(columns), rows_of(list(columns.values())))
        return
    with atomic_path(path) as draft, draft.open("wb") as file:
        if suffix == ".npy":
            fields = [(name, values.dtype) for name, values in arrays.items()]
            with warnings.catch_warnings(action="ignore"):  # that names in UTF-8 need NumPy 1.17
                np.save(file, np.rec.fromarrays(list(arrays.values()), fields))
        elif suffix == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, _for_matlab(arrays), oned_as="column")
