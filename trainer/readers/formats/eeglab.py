"""Read an EEGLAB dataset with MNE: continuous or in epochs, in one file or with an `.fdt`."""

import zlib
from pathlib import Path

import numpy as np

from controller.errors import PhasesyncError, require
from trainer.readers.formats.hdf5 import MAGIC, check_datasets, open_hdf5
from trainer.readers.formats.matlab import COMPRESSED, HEADER_BYTES, check_unpacked_size
from trainer.readers.limits import check_count
from trainer.readers.memory import mne_signals
from trainer.readers.options import ReadOptions
from trainer.readers.signals import read_signals
from trainer.readers.table import Table

FIELDS = ("nbchan", "pnts", "trials", "srate", "chanlocs")
MICRO = 1e-6  # EEGLAB keeps microvolts, and MNE gives volts


def recognises(path: Path, start: bytes) -> bool:
    """By its suffix or else, where a script saved the struct `EEG`, by that struct's fields."""
    if not start.startswith(b"MATLAB") or path.suffix.lower() == ".set":
        beside = path.suffix == ".fdt" and path.with_suffix(".set").is_file()
        return beside or start.startswith(b"MATLAB")
    if MAGIC in start:
        with open_hdf5(path) as file:
            return all(f"EEG/{field}" in file for field in FIELDS)
    first = start[HEADER_BYTES:]
    if first.startswith(bytes([COMPRESSED])):
        first = zlib.decompressobj().decompress(first[8:], len(start))
    return b"\3\0EEG\0" in first[:64] and all(field.encode() in first for field in FIELDS)


def read(path: Path, options: ReadOptions) -> list[Table]:
    for library in ("mne", "pymatreader"):
        require(library, "readers", "Reading EEGLAB")
    import h5py
    import mne
    from pymatreader import read_mat

    path = path.with_suffix(".set") if path.suffix == ".fdt" else path
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            check_datasets(file)
    else:
        check_unpacked_size(path)
    stated = read_mat(path, variable_names=["EEG", *FIELDS])
    width, length, trials = (int(stated.get("EEG", stated)[field]) for field in FIELDS[:3])
    del stated
    try:
        if trials > 1:  # MNE reads every epoch, and would insist on a sound table of events
            check_count(width * length * trials)
            events = np.column_stack([np.arange(trials), np.ones((trials, 2), int)])
            data = mne.io.read_epochs_eeglab(path, events, {"epoch": 1}, verbose="error")
        else:
            data = mne.io.read_raw_eeglab(path, verbose="error")
    except FileNotFoundError as error:
        raise PhasesyncError(f"It needs the file {path.stem}.fdt in the same folder.") from error
    signals, joins = mne_signals(data, ["µV"] * width, [MICRO] * width)
    if trials == 1:  # MNE would leave out what follows any event whose name begins with "bad"
        data.set_annotations(None, verbose="error")
    return read_signals(signals, options, joins=joins)
