"""A model's cycle and sensitivity as named columns, and the files that hold them."""

import math
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.model.manifest import Manifest
from controller.model.runtime import Model
from controller.storage.atomic import atomic_path
from controller.storage.csv_file import write_csv
from phasesync.evaluation.comparison import PHASES
from phasesync.reports.model_summary import Z_CAVEAT, gives_sensitivity, verdict

UNDETERMINED = "caution_Z_not_determined_by_the_data"


def state_names(manifest: Manifest) -> list[str]:
    """`V[-3]` is V three samples ago."""
    lags = manifest.window.lags if manifest.window else [0]
    return [f"{name}[-{lag}]" if lag else name for lag in lags for name in manifest.channels]


def sensitivity_names(manifest: Manifest) -> list[str]:
    return [f"Z_{name}" for name in manifest.inputs or state_names(manifest)]


def band_at(model: Model, phases: Array) -> Array | None:
    """Half the width of the 95% band on Z, [phases, columns], if the model has one."""
    band = np.array(model.manifest.sensitivity_band)
    if not band.size:
        return None
    nodes = np.linspace(0, math.tau, len(band), endpoint=False)
    return np.column_stack([np.interp(phases, nodes, width, period=math.tau) for width in band.T])


def _write_by_phase(path: Path, names: list[str], values: Array) -> Path:
    rows = np.column_stack([PHASES, values])
    write_csv(path, ["phase", *names], ([f"{value:.8g}" for value in row] for row in rows))
    return path


def caveats(model: Model) -> list[str]:
    return [] if gives_sensitivity(model.manifest) else [f"sensitivity.csv: {Z_CAVEAT}"]


def write_tables(folder: Path, model: Model) -> list[Path]:
    """The cycle, Z with half the width of its band, and what they can be used for."""
    channels = model.manifest.channels
    names, values = sensitivity_names(model.manifest), model.sensitivity(PHASES)
    if (band := band_at(model, PHASES)) is not None:
        names, values = names + [f"band_{name}" for name in names], np.hstack([values, band])
    if caveats(model):  # as a column of ones, so that any reader copes
        names, values = [*names, UNDETERMINED], np.column_stack([values, np.ones(len(values))])
    with atomic_path(folder / "verdict.txt") as draft:
        draft.write_text("\n".join([*caveats(model), *verdict(model.manifest), ""]), "utf-8")
    return [
        _write_by_phase(folder / "cycle.csv", channels, model.cycle(PHASES)[:, : len(channels)]),
        _write_by_phase(folder / "sensitivity.csv", names, values),
        folder / "verdict.txt",
    ]
