"""Time and memory of reading each format, at a usual size and at ten times that."""

import multiprocessing
import os
import struct
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.system import peak_memory
from phasesync.bench.harness import ResultTable
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording

RATE = 1000
USUAL_ROWS = 10**6
QUICK_SHARE = 10
PART = ReadOptions(start=50, stop=60, columns="1")


def _samples(rows: int) -> Array:
    angles = 2 * np.pi * np.arange(RATE) / 100
    return np.tile(np.column_stack([np.sin(angles), np.cos(angles)]), (rows // RATE, 1))


def _write_text(path: Path, rows: int, clock: bool) -> None:
    """Every second has the same samples, which makes writing quick."""
    ends = [f".{k:03},{a:.5f},{b:.5f}\n" for k, (a, b) in enumerate(_samples(RATE))]
    with path.open("w", encoding="ascii") as file:
        file.write("time,a,b\n")
        for second in range(rows // RATE):
            start = str(np.datetime64(second, "s") if clock else second)
            file.write(start + start.join(ends))


def _write_hdf5(path: Path, rows: int) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.update(data=_samples(rows), fs=RATE)


def _write_edf(path: Path, rows: int) -> None:
    import edfio

    edfio.Edf([edfio.EdfSignal(channel, RATE) for channel in _samples(rows).T]).write(path)


def _write_wfdb(path: Path, rows: int) -> None:
    np.round(30_000 * _samples(rows)).astype("<i2").tofile(path.with_suffix(".dat"))
    path.write_text(
        f"{path.stem} 2 {RATE} {rows}\n" + 2 * f"{path.stem}.dat 16 30000/mV\n", "ascii"
    )


def _write_wav(path: Path, rows: int) -> None:
    import soundfile

    soundfile.write(path, _samples(rows), RATE)


def _write_xdf(path: Path, rows: int) -> None:
    """One stream, in chunks of a second of which only the first sample has a stamp."""

    def chunk(tag: int, body: bytes) -> bytes:
        return struct.pack("<BIHI", 4, len(body) + 6, tag, 1) + body

    fields = {"name": "a", "channel_count": 2, "nominal_srate": RATE, "channel_format": "float32"}
    header = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    second = b"\0".join(row.tobytes() for row in _samples(RATE).astype("<f4"))
    with path.open("wb") as file:
        file.write(b"XDF:" + chunk(2, f"<info>{header}</info>".encode()))
        for start in range(rows // RATE):
            file.write(chunk(3, struct.pack("<BIBd", 4, RATE, 8, start) + second))
        file.write(chunk(6, b"<info></info>"))


# form: its suffix, its writer, and whether a part of it is read alone
FORMS: dict[str, tuple[str, Callable[[Path, int], None], bool]] = {
    "CSV": (".csv", partial(_write_text, clock=False), False),
    "CSV with clock times": (".csv", partial(_write_text, clock=True), False),
    "HDF5": (".h5", _write_hdf5, False),
    "EDF": (".edf", _write_edf, True),
    "WFDB": (".hea", _write_wfdb, True),
    "WAV": (".wav", _write_wav, True),
    "XDF": (".xdf", _write_xdf, False),
}


def _costs(small: Path, path: Path, in_part: bool) -> list[tuple[float, float]]:
    """CPU seconds and the rise in peak megabytes, for the part if there is one, then the whole."""
    read_recording(small)  # imports the format's library
    memory, costs = peak_memory(os.getpid()), []
    for options in [PART] * in_part + [ReadOptions()]:
        start = time.process_time()
        read_recording(path, options)
        costs.append((time.process_time() - start, (peak_memory(os.getpid()) - memory) / 1e6))
    return costs


def measure(form: str, usual: int) -> list[list[object]]:
    """Each size is read in a fresh process, whose peak memory is that reading's alone."""
    suffix, write, in_part = FORMS[form]
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder) / f"small{suffix}", Path(folder) / f"large{suffix}"
        write(small, RATE)
        for rows in (usual, 10 * usual):
            write(path, rows)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                sizes.append(pool.submit(_costs, small, path, in_part).result())
    names = [f"{form}, 10 s of one channel"] * in_part + [form]
    rows_of = zip(names, *sizes, strict=True)
    return [[name, one[0], ten[0], one[1], ten[1]] for name, one, ten in rows_of][::-1]


def run(quick: bool) -> list[ResultTable]:
    usual = USUAL_ROWS // QUICK_SHARE if quick else USUAL_ROWS
    return [
        ResultTable(
            f"Reading two channels of {usual:,} samples, and of ten times as many",
            ["form", "CPU s", "CPU s, ten times", "peak MB", "peak MB, ten times"],
            [row for form in FORMS for row in measure(form, usual)],
        )
    ]
