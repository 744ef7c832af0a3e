"""What a benchmark section hands back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]  # numbers stay numbers, for the sake of --json
    note: str = ""
