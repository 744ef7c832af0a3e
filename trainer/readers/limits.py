"""How large a recording may be. Each limit is checked before the memory is spent."""

import zipfile
from pathlib import Path

from controller.errors import PhasesyncError, option

MAX_BYTES = 2 * 2**30  # of a file, and of what it unpacks to
MAX_VALUES = 200_000_000  # 1.6 GB as float64
MAX_WORKBOOK_BYTES = 512 * 2**20  # unpacked; a workbook reads fifty times slower than a table
MAX_LINE_BYTES = 32 * 2**20  # a million samples in one row
MAX_COLUMNS = 4096
MAX_TRIALS = 100_000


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
