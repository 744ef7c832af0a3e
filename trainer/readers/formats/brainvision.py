"""Read BrainVision with MNE, from its header or from the files of samples and markers beside it."""

import re
from pathlib import Path

from controller.errors import PhasesyncError, require
from trainer.readers.memory import mne_signals
from trainer.readers.options import ReadOptions
from trainer.readers.signals import decoded, read_signals
from trainer.readers.table import Table

_SEGMENT = re.compile(rb"Mk\d+=New Segment,[^,]*,(\d+)")
_MISREAD = re.compile(r"(?im)^(UseBigEndianOrder=YES|DataType=FREQ\w+)")  # MNE overlooks these


def recognises(path: Path, start: bytes) -> bool:
    if path.suffix in (".eeg", ".vmrk", ".dat", ".seg"):
        return path.with_suffix(".vhdr").is_file()
    return path.suffix == ".vhdr" or bool(re.match(rb"\W*Brain ?Vision.* Header File", start))


def _companion(header: Path, text: str, key: str, suffix: str) -> Path:
    """The file that the header names or else, since sets get renamed, the one named like it."""
    names = re.findall(rf"(?m)^{key}=(.*\S)", text.replace("$b", header.stem))
    files = [*(header.parent / name for name in names), header.with_suffix(suffix)]
    return next((file for file in files if file.is_file()), files[0])


def read(path: Path, options: ReadOptions) -> list[Table]:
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
