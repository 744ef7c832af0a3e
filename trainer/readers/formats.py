"""Tell a file's format from its first bytes, whatever it is called, and read it."""

import zipfile
from collections.abc import Callable
from pathlib import Path

from controller.errors import PhasesyncError
from trainer.readers.abf import read_abf
from trainer.readers.hdf5 import open_hdf5, read_hdf5
from trainer.readers.limits import check_bytes
from trainer.readers.matlab import read_matlab, read_matlab_73
from trainer.readers.names import printable
from trainer.readers.numpy_files import read_npy, read_npz
from trainer.readers.nwb import read_nwb
from trainer.readers.options import ReadOptions
from trainer.readers.table import Table
from trainer.readers.text import read_text
from trainer.readers.workbook import read_workbook

Reader = Callable[[Path, ReadOptions], list[Table]]
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
MATLAB_HDF5_OFFSET = 512
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "It is a pickle, which is never loaded because it can run code. Save it as .npz or CSV."
    ),
    (b"\xd0\xcf\x11\xe0",): "It is an old .xls workbook, or a locked one. Save it as .xlsx or CSV.",
    (b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd", b"7z\xbc\xaf"): "Only gzip is unpacked. Unpack it first.",
}


def _zip_reader(path: Path) -> Reader:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(member.startswith("xl/") for member in members):
        return read_workbook
    if any(member.endswith(".npy") for member in members):
        return read_npz
    raise PhasesyncError("It is an archive, but not .npz or .xlsx. Unpack it, and give its files.")


def _reader(path: Path) -> Reader:
    with path.open("rb") as file:
        start = file.read(MATLAB_HDF5_OFFSET + len(HDF5_MAGIC))
    for magics, refusal in _REFUSED.items():
        if start.startswith(magics):
            raise PhasesyncError(refusal)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_reader(path)
    if start.startswith(HDF5_MAGIC):
        with open_hdf5(path) as file:
            return read_nwb if "nwb_version" in file.attrs else read_hdf5
    if start[MATLAB_HDF5_OFFSET:] == HDF5_MAGIC:
        return read_matlab_73 if start.startswith(b"MATLAB") or path.suffix == ".mat" else read_hdf5
    if b"\0" in start and (start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        return read_matlab  # version 4 has no mark of its own
    if b"\0" in start and start.startswith((b"ABF ", b"ABF2")):
        return read_abf
    return read_npy if start.startswith(b"\x93NUMPY") else read_text


def read_tables(path: Path, options: ReadOptions) -> list[Table]:
    try:
        if not path.exists():
            raise PhasesyncError("There is no such file. Check its name.")
        if not path.is_file():
            raise PhasesyncError("It is a folder or a device. Give the name of a file.")
        check_bytes(path.stat().st_size, verb="takes")
        return _reader(path)(path, options)
    except PhasesyncError:
        raise
    except PermissionError as error:
        raise PhasesyncError("You have no permission to read it.") from error
    except MemoryError as error:
        raise PhasesyncError("It does not fit in memory. Cut it into parts.") from error
    except Exception as error:  # the libraries raise every kind of error on a damaged file
        raise PhasesyncError(
            f"It is damaged or cut short ({printable(str(error)) or type(error).__name__}). "
            "Copy or export it again."
        ) from error
