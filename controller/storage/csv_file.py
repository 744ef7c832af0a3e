"""Write a table in the format that its name says: as arrays, or as text for a spreadsheet."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, without_controls
from controller.storage.atomic import atomic_path

FORMULA_SIGNS = ("=", "+", "-", "@")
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


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Named columns of one length. An .npy file holds one array with a field for each."""
    check_suffix(path, TABLES)
    suffix, arrays = path.suffix.lower(), dict[str, Any](columns)
    if suffix not in (".npy", ".npz", ".mat"):
        write_csv(path, list(columns), rows_of(list(columns.values())))
        return
    with atomic_path(path) as draft, draft.open("wb") as file:
        if suffix == ".npy":
            np.save(
                file,
                np.rec.fromarrays(list(arrays.values()), [(k, a.dtype) for k, a in arrays.items()]),
            )
        elif suffix == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays, oned_as="column")
