"""The files that `evaluate` writes."""

from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.model.runtime import Model
from controller.storage.csv_file import write_csv
from phasesync.evaluation.columns import sensitivity_names
from phasesync.evaluation.comparison import PHASES, Comparison
from phasesync.evaluation.measures import band_at


def _write_by_phase(path: Path, names: list[str], values: Array) -> Path:
    rows = np.column_stack([PHASES, values])
    write_csv(path, ["phase", *names], ([f"{value:.8g}" for value in row] for row in rows))
    return path


def write_tables(folder: Path, model: Model) -> list[Path]:
    """The cycle, and Z with half the width of its band."""
    channels = model.manifest.channels
    names, values = sensitivity_names(model.manifest), model.sensitivity(PHASES)
    if (band := band_at(model, PHASES)) is not None:
        names, values = names + [f"band_{name}" for name in names], np.hstack([values, band])
    return [
        _write_by_phase(folder / "cycle.csv", channels, model.cycle(PHASES)[:, : len(channels)]),
        _write_by_phase(folder / "sensitivity.csv", names, values),
    ]


def write_figures(folder: Path, model: Model, comparison: Comparison | None) -> list[Path]:
    from phasesync.figures.canvas import save_figure
    from phasesync.figures.gallery import model_figures

    paths = []
    for name, figure in model_figures(model, comparison).items():
        paths.append(folder / f"{name}.png")
        save_figure(figure, paths[-1])
    return paths
