"""Read a run log: what a probe has written until it finishes, and what `serve --record` writes."""

from pathlib import Path

import numpy as np

from controller.runlog.export import dataset_of
from controller.runlog.format import HEAD
from controller.runlog.reader import RunLog
from trainer.readers.names import printable
from trainer.readers.options import ReadOptions
from trainer.readers.table import Column, Kind, Table


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith(HEAD[:-1])  # whose last byte is the version


def read(path: Path, options: ReadOptions) -> list[Table]:
    x, u, dt, channels, inputs, warnings = dataset_of(RunLog(path))
    columns = [Column(printable(name), kind=Kind.CHANNEL) for name in channels]
    columns += [Column(printable(name), kind=Kind.INPUT) for name in inputs]
    blocks = [np.hstack(trial, dtype=float)[:, : len(columns)] for trial in zip(x, u, strict=True)]
    return [Table(columns, blocks, None if options.step else dt, notes=warnings)]
