"""A model's cycle and sensitivity as named columns, and the files that hold them."""

import math
from itertools import compress
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.errors import option
from controller.model.manifest import Manifest
from controller.model.runtime import Model
from controller.storage.atomic import atomic_path
from controller.storage.csv_file import write_csv
from phasesync.evaluation.comparison import PHASES
from phasesync.reports.model_summary import verdict


def state_names(manifest: Manifest) -> list[str]:
    """`V[-3]` is V three samples ago."""
    lags = manifest.window.lags if manifest.window else [0]
    return [f"{name}[-{lag}]" if lag else name for lag in lags for name in manifest.channels]


def sensitivity_names(manifest: Manifest) -> list[str]:
    return [f"Z_{name}" for name in manifest.inputs or state_names(manifest)]


def given_columns(manifest: Manifest, unsure: bool = False) -> Array:
    """Which columns of Z are given: those that the daemon would drive by, or with `unsure` all."""
    return np.isin(manifest.inputs or state_names(manifest), manifest.sure_inputs) | unsure


def caveats(manifest: Manifest, unsure: bool) -> list[str]:
    if (sure := given_columns(manifest)).all():
        return []
    which = f" for {', '.join(compress(manifest.inputs, ~sure))}" if sure.any() else ""
    left_out = f"it is left out. {option('unsure', True)} gives the guess"
    outcome = "this is a guess" if unsure else left_out
    return [f"The data did not determine Z{which}, so {outcome}."]


def band_at(model: Model, phases: Array) -> Array | None:
    """Half the width of the 95% band on Z, [phases, columns], if the model has one."""
    band = np.array(model.manifest.sensitivity_band)
    if not band.size:
        return None
    nodes = np.linspace(0, math.tau, len(band), endpoint=False)
    return np.column_stack([np.interp(phases, nodes, width, period=math.tau) for width in band.T])


def _write_by_phase(path: Path, names: list[str], values: Array) -> Path:
    rows = np.column_stack([PHASES, values])
    cells = ([None if math.isnan(value) else f"{value:.8g}" for value in row] for row in rows)
    write_csv(path, ["phase", *names], cells)
    return path


def write_tables(folder: Path, model: Model, unsure: bool = False) -> list[Path]:
    """The cycle, Z with half the width of its band, and what they can be used for."""
    channels, given = model.manifest.channels, given_columns(model.manifest, unsure)
    names = sensitivity_names(model.manifest)
    values = np.where(given, model.sensitivity(PHASES), np.nan)
    if (band := band_at(model, PHASES)) is not None:
        names += [f"band_{name}" for name in names]
        values = np.hstack([values, np.where(given, band, np.nan)])
    lines = [*caveats(model.manifest, unsure), *verdict(model.manifest), ""]
    with atomic_path(folder / "verdict.txt") as draft:
        draft.write_text("\n".join(lines), "utf-8")
    return [
        _write_by_phase(folder / "cycle.csv", channels, model.cycle(PHASES)[:, : len(channels)]),
        _write_by_phase(folder / "sensitivity.csv", names, values),
        folder / "verdict.txt",
    ]
