"""Read BrainVision and EEGLAB with MNE. A recording may be given by any of its files."""

import re
import zlib
from pathlib import Path

import numpy as np

from controller.errors import PhasesyncError, require
from trainer.readers.formats.hdf5 import MAGIC, check_datasets, open_hdf5
from trainer.readers.formats.matlab import COMPRESSED, HEADER_BYTES, check_unpacked_size
from trainer.readers.memory import mne_signals
from trainer.readers.options import ReadOptions
from trainer.readers.signals import read_signals
from trainer.readers.table import Table, check_count
from trainer.readers.text.opening import decoded

_SEGMENT = re.compile(rb"Mk\d+=New Segment,[^,]*,(\d+)")
_MISREAD = re.compile(r"(?im)^(UseBigEndianOrder=YES|DataType=FREQ\w+)")  # MNE overlooks these
FIELDS = ("nbchan", "pnts", "trials", "srate", "chanlocs")
MICRO = 1e-6  # EEGLAB keeps microvolts, and MNE gives volts


def is_brainvision(path: Path, start: bytes) -> bool:
    if path.suffix in (".eeg", ".vmrk", ".dat", ".seg"):
        return path.with_suffix(".vhdr").is_file()
    return path.suffix == ".vhdr" or bool(re.match(rb"\W*Brain ?Vision.* Header File", start))


def _companion(header: Path, text: str, key: str, suffix: str) -> Path:
    """The file that the header names or else, since sets get renamed, the one named like it."""
    names = re.findall(rf"(?m)^{key}=(.*\S)", text.replace("$b", header.stem))
    files = [*(header.parent / name for name in names), header.with_suffix(suffix)]
    return next((file for file in files if file.is_file()), files[0])


def read_brainvision(path: Path, options: ReadOptions) -> list[Table]:
    require("mne", "readers", "Reading BrainVision")
    import mne

    header = path if path.suffix == ".ahdr" else path.with_suffix(".vhdr")
    if setting := _MISREAD.search(text := decoded(header.read_bytes())):
        raise NotImplementedError(setting[0])
    # MNE opens the markers in the locale's encoding, and says nothing if they are lost.
    samples = _companion(header, text, "DataFile", ".eeg").absolute()
    files = {"data_fname": samples, "marker_fname": False}
    raw = mne.io.read_raw_brainvision(header, overrides=files, verbose="error")
    if (stated := re.search(r"(?m)^DataPoints=(\d+)", text)) and int(stated[1]) > raw.n_times:
        raise PhasesyncError("Its file of samples is cut short. Copy it again.")
    file = _companion(header, text, "MarkerFile", ".vmrk")
    markers = file.read_bytes() if file.is_file() else b""
    lost = not markers and re.search(r"(?m)^MarkerFile=.*\S", text)
    notes = ["Its markers are missing, so no pause can be seen."] if lost else []
    units = [raw._orig_units[name].replace("n/a", "") for name in raw.ch_names]
    signals, _ = mne_signals(raw, units, [channel["range"] for channel in raw.info["chs"]])
    joins = [(int(row) - 1) / raw.info["sfreq"] for row in _SEGMENT.findall(markers)]
    return read_signals(signals, options, notes, joins)


def is_eeglab(path: Path, start: bytes) -> bool:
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


def read_eeglab(path: Path, options: ReadOptions) -> list[Table]:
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
