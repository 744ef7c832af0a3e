"""One file a format. Each has `recognises(path, start)`, and `read(path, options)` for tables.

A file is known by its first bytes, whatever it is called.
"""

import warnings
from pathlib import Path

from controller.errors import PhasesyncError
from trainer.readers.formats import (
    abf,
    brainvision,
    delimited,
    edf,
    eeglab,
    hdf5,
    matlab,
    numpy_files,
    nwb,
    rigs,
    run_log,
    wav,
    wfdb_record,
    workbook,
    xdf,
)
from trainer.readers.limits import check_bytes
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.table import Table

# The first that recognises a file reads it.
FORMATS = (
    wfdb_record,
    brainvision,
    eeglab,
    rigs,
    workbook,
    numpy_files,
    matlab,
    nwb,
    hdf5,
    abf,
    edf,
    xdf,
    wav,
    run_log,
    delimited,
)
READ_IN_PARTS = (wfdb_record, brainvision, eeglab, rigs, nwb, edf, wav)  # so of any size
START_BYTES = 4096
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "It is a pickle, which is never loaded because it can run code. Save it as .npz or CSV."
    ),
    (b"\xd0\xcf\x11\xe0",): "It is an old .xls workbook, or a locked one. Save it as .xlsx or CSV.",
    (b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd", b"7z\xbc\xaf"): "Only gzip is unpacked. Unpack it first.",
}


def _read(path: Path, options: ReadOptions) -> list[Table]:
    if path.is_dir():
        return rigs.read(path, options)
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    found = next(each for each in FORMATS if each.recognises(path, start))
    if found not in READ_IN_PARTS:
        check_bytes(path.stat().st_size, verb="takes")
    for magics, refusal in _REFUSED.items():
        if found is delimited and start.startswith(magics):
            raise PhasesyncError(refusal)
    return found.read(path, options)


def read_tables(path: Path, options: ReadOptions) -> list[Table]:
    try:
        if not path.exists():
            raise PhasesyncError("There is no such file. Check its name.")
        if not path.is_file() and not path.is_dir():
            raise PhasesyncError("It is a pipe or a device. Give the name of a file.")
        with warnings.catch_warnings(action="ignore"):  # the libraries' own
            return _read(path, options)
    except PhasesyncError:
        raise
    except FileNotFoundError as error:
        name = printable(Path(error.filename or str(error)).name)
        raise PhasesyncError(f"It needs the file {name}. Put that in the same folder.") from error
    except NotImplementedError as error:
        raise PhasesyncError(
            f"It is of a kind that is not read ({printable(str(error))}). Export it another way."
        ) from error
    except PermissionError as error:
        raise PhasesyncError("You have no permission to read it.") from error
    except MemoryError as error:
        raise PhasesyncError("It does not fit in memory. Cut it into parts.") from error
    except Exception as error:  # the libraries raise every kind of error on a damaged file
        raise PhasesyncError(
            f"It is damaged or cut short ({printable(str(error)) or type(error).__name__}). "
            "Copy or export it again."
        ) from error
