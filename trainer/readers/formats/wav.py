"""Read WAV and FLAC sound with soundfile. Whole numbers are scaled so that full scale is 1."""

from pathlib import Path

from controller.arrays import Array
from controller.errors import require
from trainer.readers.options import ReadOptions
from trainer.readers.signals import Clock, RawSignal, read_signals
from trainer.readers.table import Column, Kind, Table

UNKNOWN_SIZE = 0x7FFF_0000  # a recorder that streams writes a RIFF size of this or more


def read(path: Path, options: ReadOptions) -> list[Table]:
    require("soundfile", "readers", "Reading sound")
    import soundfile

    def samples(rows: slice, places: list[int]) -> Array:
        sound.seek(rows.start)
        return sound.read(rows.stop - rows.start, always_2d=True)[:, places]

    with path.open("rb") as file:
        start, size = file.read(28), path.stat().st_size
        sizes = {b"RIFF": start[4:8], b"RIFX": start[7:3:-1], b"RF64": start[20:28]}
        stated = int.from_bytes(sizes.get(start[:4], b""), "little") + 8
        cut = size < stated - 8 and (stated < UNKNOWN_SIZE or start.startswith(b"RF64"))
        notes = [f"It is cut short: it holds {size:,} of its {stated:,} bytes."] if cut else []
        file.seek(0)
        with soundfile.SoundFile(file) as sound:
            column, clock = Column(kind=Kind.CHANNEL), Clock(sound.samplerate, 0, sound.frames)
            signals = [RawSignal(column, clock, samples, k) for k in range(sound.channels)]
            return read_signals(signals, options, notes)
