"""The table that `phase` writes and `Model.track` returns."""

import math
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.storage.csv_file import write_table
from trainer.phases import PhaseTable

COLUMNS = ("t", "phase", "distance", "trial", "uncertainty")
DECIMALS = 6  # of a radian, a standard deviation or a step: as fine as float32 graphs are


def phase_columns(table: PhaseTable) -> dict[str, Array]:
    return {name: getattr(table, name) for name in COLUMNS}


def rounded_times(times: Array, dt: float) -> Array:
    return np.round(times, DECIMALS - math.floor(math.log10(dt)))


def write_phases(path: Path, table: PhaseTable, dt: float) -> None:
    columns = {name: np.round(own, DECIMALS) for name, own in phase_columns(table).items()}
    write_table(path, columns | {"t": rounded_times(table.t, dt)})
