"""The CSV file that `phase` writes."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.storage.csv_file import write_csv
from trainer.phases import PhaseTable

BATCH_ROWS = 65_536
DECIMALS = 6  # of a radian, a standard deviation or a step: as fine as float32 graphs are


def _cells(values: Array, decimals: int) -> list[float | None]:
    cells = np.round(values, decimals).astype(object)
    cells[~np.isfinite(values)] = None
    return cells.tolist()


def _rows(table: PhaseTable, dt: float) -> Iterator[tuple[float | None, ...]]:
    time_decimals = DECIMALS - math.floor(math.log10(dt))
    for start in range(0, len(table.t), BATCH_ROWS):
        batch = slice(start, start + BATCH_ROWS)
        yield from zip(
            _cells(table.t[batch], time_decimals),
            _cells(table.phase[batch], DECIMALS),
            _cells(table.distance[batch], DECIMALS),
            table.trial[batch].tolist(),
            strict=True,
        )


def write_phases(path: Path, table: PhaseTable, dt: float) -> None:
    write_csv(path, ["t", "phase", "distance", "trial"], _rows(table, dt))
