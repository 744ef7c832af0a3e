"""The table that `phase` writes and `Model.track` returns, and what to be warned of in it."""

import math
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.model.runtime import Model
from controller.storage.csv_file import write_table
from trainer.phases import PhaseTable
from trainer.readers.names import listing
from trainer.recording import Recording

COLUMNS = ("t", "phase", "distance", "trial", "uncertainty")
DECIMALS = 6  # of a radian, a standard deviation or a step: as fine as float32 graphs are
ODD_SIZE = 30  # values this many times too large or too small are in another unit
PROBED_STATES = (30, 10_000)  # with fewer, one channel may be near zero by chance


def size_warnings(model: Model, states: Array) -> list[str]:
    """A unit that is not stated shows in the size of `states`, [n, channels].

    Their distance from the cycle would not show it: states far too small lie near its middle.
    """
    if model.manifest.band:  # its baseline is free, and its distance does show the size
        return []
    probe = states[:: len(states) // PROBED_STATES[1] + 1]
    if not len(probe := probe[np.isfinite(probe).all(axis=1)]):
        return []
    scale = np.array(model.manifest.scale)
    cycle = model.cycle(np.linspace(0, math.tau, 256))[:, : len(scale)]
    usual = np.maximum(np.abs(cycle).max(axis=0), scale)
    small = np.abs(probe).max(axis=0) < usual / ODD_SIZE
    oscillates = len(probe) >= PROBED_STATES[0] and np.any(probe.std(axis=0) > scale / 2)
    large = np.median(np.abs(probe), axis=0) > usual * ODD_SIZE
    ratios = np.abs(probe).max(axis=0) / usual
    odd = np.flatnonzero(large | (small & (oscillates or small.all())))
    sizes = listing(f"{model.manifest.channels[k]} is {ratios[k]:.3g} times" for k in odd)
    advice = "so these phases are not to be trusted. Check that the units are the model's."
    return [f"{sizes} as large as on the cycle of {model.name}, {advice}"] if sizes else []


def phase_warnings(model: Model, recording: Recording, table: PhaseTable) -> list[str]:
    longest = max(recording.trajectories, key=len)
    return recording.warnings + size_warnings(model, longest) + table.warnings


def phase_columns(table: PhaseTable) -> dict[str, Array]:
    return {name: getattr(table, name) for name in COLUMNS}


def rounded_times(times: Array, dt: float) -> Array:
    return np.round(times, DECIMALS - math.floor(math.log10(dt)))


def write_phases(path: Path, table: PhaseTable, dt: float) -> None:
    columns = {name: np.round(own, DECIMALS) for name, own in phase_columns(table).items()}
    write_table(path, columns | {"t": rounded_times(table.t, dt)})
