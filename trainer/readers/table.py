"""What every format is first read into: columns of samples, before their roles are known.

Each limit on a table's size is checked before the memory is spent.
"""

import zipfile
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option

Row = list[str]  # a table's cells, as text
MAX_BYTES = 2 * 2**30  # of a file, and of what it unpacks to
MAX_VALUES = 200_000_000  # 1.6 GB as float64
MAX_WORKBOOK_BYTES = 512 * 2**20  # unpacked; a workbook reads fifty times slower than a table
MAX_LINE_BYTES = 32 * 2**20  # a million samples in one row
MAX_COLUMNS = 4096
MAX_TRIALS = 100_000


class Kind(Enum):
    NUMBER = auto()  # its role is still to be found
    CLOCK = auto()  # clock times, in seconds
    LABEL = auto()  # text, as one number for each different word
    TIME = auto()  # the file says that it is the time
    CHANNEL = auto()  # the file says that it is a channel
    INPUT = auto()  # the file says that it is a stimulus
    SPARE = auto()  # read only when asked for by name
    ROW = auto()  # a data frame's rows, counted from 0, to give results back in their order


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
    unnamed: str = "column"  # what a column without a name is called, before its number
    # Where only a part of the file was read:
    start: float = 0.0  # the first row's time since the trial's first sample
    numbers: list[int] = field(default_factory=list)  # each column's place in the file, from 1

    def number(self, place: int) -> int:
        """As --columns counts. It is 0 for a column that the file does not count."""
        return self.numbers[place] if self.numbers else place + 1

    def name(self, place: int) -> str:
        column = self.columns[place]
        prefix = "x" if column.kind is Kind.CHANNEL else self.unnamed
        return column.name or f"{prefix}{self.number(place)}"


def true_runs(mask: Array) -> Array:
    """[runs, 2]: where each stretch of True starts, and one past where it ends."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def filled_down(labels: Array) -> Array:
    """A trial's number is often written only in its first row."""
    return labels[np.maximum.accumulate(np.where(np.isnan(labels), 0, np.arange(len(labels))))]


def _too_large(how: str) -> PhasesyncError:
    return PhasesyncError(
        f"It is too large: it {how}. Read a part with {option('start')}, {option('stop')} or "
        f"{option('columns')} if its format allows, or else cut it."
    )


def check_bytes(size: int, limit: int = MAX_BYTES, verb: str = "unpacks to") -> None:
    if size > limit:
        shown = f"{limit >> 30} GiB" if limit >= 2**30 else f"{limit >> 20} MiB"
        raise _too_large(f"{verb} more than the limit of {shown}")


def check_count(count: int, limit: int = MAX_VALUES, what: str = "values") -> None:
    if count > limit:
        raise _too_large(f"holds {count:,} {what}, and the limit is {limit:,}")


def check_archive(path: Path, limit: int = MAX_BYTES) -> None:
    """zipfile never unpacks more than a member's stated size, so the statement can be trusted."""
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), limit)
