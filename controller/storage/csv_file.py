"""Write a table as CSV that a spreadsheet can open safely."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from controller.storage.atomic import atomic_path

FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def as_text(name: str) -> str:
    """A user's text, marked so that a spreadsheet does not run it as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(FORMULA_SIGNS) else name


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """The header is kept as text. Cells are written as given, and None as empty."""
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(rows)
