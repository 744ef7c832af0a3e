"""Read WAV and FLAC sound with soundfile. Whole numbers are scaled so that full scale is 1."""

import re
from pathlib import Path

import numpy as np

from controller.errors import require
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Choice, Signal
from trainer.readers.table import Column, Kind, Table

UNKNOWN_SIZE = 0x7FFF_0000  # a recorder that streams writes a size of this or more


def recognises(path: Path, start: bytes) -> bool:
    return bool(re.match(rb"(RIFF|RIFX|RF64)....WAVE|fLaC", start, re.DOTALL))


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("soundfile", "readers", "Reading sound")
    import soundfile

    with path.open("rb") as file:
        stated = int.from_bytes(file.read(4), "little") if file.read(4) == b"RIFF" else 0
        file.seek(0)
        with soundfile.SoundFile(file) as sound:
            signal = Signal(Column(kind=Kind.CHANNEL), sound.samplerate)
            choice = Choice([signal] * sound.channels, options)
            span = choice.span(sound.frames)
            sound.seek(span.start)
            values = sound.read(len(span), always_2d=True)
    times = np.arange(len(values)) / choice.rate
    table = choice.table(
        {k: (times, values[:, k]) for k in choice.places}, span.start * choice.step
    )
    if (size := path.stat().st_size) < stated < UNKNOWN_SIZE:
        table.notes.append(f"It is cut short: it holds {size:,} of its {stated + 8:,} bytes.")
    return [table]
