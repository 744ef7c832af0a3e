"""One file a format, whose `read(path, options)` gives tables.

A file is known by its first bytes, whatever it is called.
"""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

from controller.errors import PhasesyncError
from controller.runlog.format import HEAD
from trainer.readers.dataset import read_run_log
from trainer.readers.formats import (
    abf,
    delimited,
    edf,
    eeg,
    hdf5,
    matlab,
    numpy_files,
    nwb,
    rigs,
    wav,
    wfdb_record,
    workbook,
    xdf,
)
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.table import Table, check_bytes

Mark = bytes | Callable[[Path, bytes], bool]  # a pattern for the first bytes, or a test of them
WHOLE, IN_PARTS = True, False  # a file that is read in parts may be of any size
# The first that recognises a file reads it.
FORMATS: tuple[tuple[Mark, Callable[[Path, ReadOptions], list[Table]], bool], ...] = (
    (wfdb_record.recognises, wfdb_record.read, IN_PARTS),
    (eeg.is_brainvision, eeg.read_brainvision, IN_PARTS),
    (eeg.is_eeglab, eeg.read_eeglab, IN_PARTS),
    (rigs.MARK, rigs.read, IN_PARTS),
    (workbook.recognises, workbook.read, WHOLE),
    (rb"\x93NUMPY|PK\x03\x04|PK\x05\x06", numpy_files.read, WHOLE),
    (matlab.recognises, matlab.read, WHOLE),
    (nwb.recognises, nwb.read, IN_PARTS),
    (rb"(|.{512}|.{1024}|.{2048})" + re.escape(hdf5.MAGIC), hdf5.read, WHOLE),
    (rb"ABF[ 2].*\x00", abf.read, WHOLE),
    (edf.recognises, edf.read, IN_PARTS),
    (rb"XDF:", xdf.read, WHOLE),
    (rb"(RIFF|RIFX|RF64)....WAVE|fLaC", wav.read, IN_PARTS),
    (re.escape(HEAD[:-1]), read_run_log, WHOLE),  # whose last byte is the version
    (rb"", delimited.read, WHOLE),  # text has no mark of its own
)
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

    def matches(mark: Mark) -> object:
        return mark(path, start) if callable(mark) else re.match(mark, start, re.DOTALL)

    read, whole = next((read, whole) for mark, read, whole in FORMATS if matches(mark))
    if whole:
        check_bytes(path.stat().st_size, verb="takes")
    for magics, refusal in _REFUSED.items():
        if read is delimited.read and start.startswith(magics):
            raise PhasesyncError(refusal)
    return read(path, options)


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
