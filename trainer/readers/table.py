"""What every format is first read into: columns of samples, before their roles are known."""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from controller.arrays import Array

Row = list[str]  # a table's cells, as text


class Kind(Enum):
    NUMBER = auto()  # its role is still to be found
    CLOCK = auto()  # clock times, in seconds
    LABEL = auto()  # text, as one number for each different word
    CHANNEL = auto()  # the file says that it is a channel
    INPUT = auto()  # the file says that it is a stimulus
    SPARE = auto()  # read only when asked for by name


@dataclass(frozen=True)
class Column:
    name: str = ""  # "" where the file gives none
    unit: str = ""
    kind: Kind = Kind.NUMBER
    aliases: tuple[str, ...] = ()  # what else the file calls it


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    blocks: list[Array]  # each [rows, columns], NaN where missing; never continuous with the next
    dt: float | None = None
    time_unit: str = ""
    notes: list[str] = field(default_factory=list)

    def name(self, place: int) -> str:
        column = self.columns[place]
        return column.name or f"{'x' if column.kind is Kind.CHANNEL else 'column'}{place + 1}"


def true_runs(mask: Array) -> Array:
    """[runs, 2]: where each stretch of True starts, and one past where it ends."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
