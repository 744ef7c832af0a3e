"""Read BrainVision with MNE, from its header or from the files of samples and markers beside it."""

import re
from pathlib import Path

from controller.errors import PhasesyncError, require
from trainer.readers.memory import mne_signals
from trainer.readers.options import ReadOptions
from trainer.readers.signals import read_signals
from trainer.readers.table import Table

_MARK = re.compile(rb"(\xef\xbb\xbf)?Brain ?Vision[ \w-]* Header File")
_MISREAD = re.compile(rb"(?im)^(UseBigEndianOrder=YES|DataType=FREQ\w+)")  # MNE overlooks these


def recognises(path: Path, start: bytes) -> bool:
    beside = (
        path.suffix in (".eeg", ".vmrk", ".dat", ".seg") and path.with_suffix(".vhdr").is_file()
    )
    return beside or bool(_MARK.match(start))


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("mne", "readers", "Reading BrainVision")
    import mne

    header = path if path.suffix == ".ahdr" else path.with_suffix(".vhdr")
    raw, text = mne.io.read_raw_brainvision(header, verbose="error"), header.read_bytes()
    if setting := _MISREAD.search(text):
        raise NotImplementedError(setting[0].decode())
    if (stated := re.search(rb"(?m)^DataPoints=(\d+)", text)) and int(stated[1]) > raw.n_times:
        raise PhasesyncError("Its file of samples is cut short. Copy it again.")
    units = [raw._orig_units[name].replace("n/a", "") for name in raw.ch_names]
    signals, joins = mne_signals(raw, units, [channel["range"] for channel in raw.info["chs"]])
    return read_signals(signals, options, joins=joins)
