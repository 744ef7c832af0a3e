"""The Python API: arrays or a path in, a model out."""

import json
import os
import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.errors import PhasesyncError, require
from controller.model import runtime
from controller.model.folder import write_folder
from phasesync.cli.console import progress_bar
from phasesync.reports.inspection import summarize
from trainer.phases import phase_table
from trainer.progress import silent
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording, recording_from_arrays
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.train import Training
from trainer.train import train as train_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]
Data = PathLike | Sequence[PathLike] | ArrayLike


class Reading(TypedDict, total=False):
    """The command line's reading options. The last three describe arrays."""

    dt: float
    rate: float
    columns: str | Sequence[str | int]
    stimulus: str | Sequence[str | int]
    trials: str | Sequence[int]
    start: float
    stop: float
    axes: str
    decimal: str
    channels: Sequence[str]
    u: ArrayLike
    inputs: Sequence[str]


def _paths(data: Data) -> list[Path]:
    """The files that `data` names: none, if it is numbers."""
    items = data if isinstance(data, list | tuple) else [data]
    named = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    return named if len(named) == len(items) else []


def _read(data: Data, reading: Reading, wanted: Sequence[str] | None = None) -> Recording:
    if unknown := sorted(reading.keys() - Reading.__annotations__.keys()):
        raise TypeError(f"unknown option '{unknown[0]}'; use {', '.join(Reading.__annotations__)}")
    given: dict[str, Any] = dict(reading)
    names, u, inputs = (given.pop(key, None) for key in ("channels", "u", "inputs"))
    if not (paths := _paths(data)):
        return recording_from_arrays(data, ReadOptions(**given), names, u, inputs, wanted)
    if any(value is not None for value in (names, u, inputs)):
        raise PhasesyncError(
            "channels, u and inputs describe arrays. For a file, use columns and stimulus."
        )
    return read_recording(paths, ReadOptions(**given), wanted)


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)


class Model:
    """A trained model, from `train` or `load`. Phases are in radians, times in the data's unit."""

    def __init__(self, _model: runtime.Model):
        self._model = _model

    def __repr__(self) -> str:
        return f"<phasesync.Model of {', '.join(self.channels)}, period {self.period:.6g}>"

    @property
    def omega(self) -> float:
        return self._model.omega

    @property
    def period(self) -> float:
        return self._model.period

    @property
    def channels(self) -> list[str]:
        return list(self._model.manifest.channels)

    @property
    def info(self) -> dict[str, Any]:
        """A copy of everything in model.json, such as `quality` and `sensitivity_fixed`."""
        return json.loads(self._model.manifest.to_json())

    def phase(self, data: Data, **reading: Unpack[Reading]) -> Array:
        """The phase of each state of an array [..., channels], or of each sample of a file.

        A window model reads an array as a signal at its own step, unless `dt` or `rate` is given.
        """
        if _paths(data) or reading or self._model.manifest.window:
            phases = self.track(data, **reading)["phase"]
            stacked = isinstance(data, np.ndarray) and data.ndim == 3 and not reading
            return phases.reshape(np.shape(data)[:2]) if stacked else phases  # type: ignore[arg-type]
        states = np.atleast_1d(np.asarray(data, dtype=float))
        return self._model.phase(states.reshape(-1, states.shape[-1])).reshape(states.shape[:-1])

    def track(self, data: Data, **reading: Unpack[Reading]) -> dict[str, Array]:
        """The columns that `phasesync phase` writes. The phase is NaN where it is not known."""
        window = self._model.manifest.window
        if window and not _paths(data) and not reading.keys() & {"dt", "rate"}:
            reading["dt"] = window.dt
        recording = _read(data, reading, self.channels)
        table = phase_table(self._model, recording)
        _warn(recording.warnings + table.warnings)
        return {
            "t": table.t,
            "phase": table.phase,
            "distance": table.distance,
            "trial": table.trial,
        }

    def cycle(self, phases: ArrayLike) -> Array:
        """The state on the cycle at each phase, [phases, channels]."""
        return self._model.cycle(np.ravel(phases))[:, : len(self.channels)]

    def tangent(self, phases: ArrayLike) -> Array:
        """The cycle's derivative by the phase, [phases, channels]."""
        return self._model.tangent(np.ravel(phases))[:, : len(self.channels)]

    def sensitivity(self, phases: ArrayLike) -> Array:
        """Z, with a column for each learned input or, without any, for each column of the state."""
        if not self._model.manifest.sensitivity_fixed:
            _warn(["The training data did not fix this model's sensitivity. Do not rely on it."])
        return self._model.sensitivity(np.ravel(phases))

    def plot(self) -> dict[str, "Figure"]:
        """The figures of `phasesync evaluate` that need no truth, by name."""
        require("matplotlib", "plot", "Drawing")
        from phasesync.figures.model import model_figures

        return model_figures(self._model)

    def save(self, folder: PathLike) -> None:
        """Write a model folder. Only an earlier model is ever replaced."""
        write_folder(Path(folder), self._model.manifest, self._model.graphs)


def load(model: PathLike) -> Model:
    """Open a model folder, or a shipped model by name."""
    return Model(runtime.load_model(os.fspath(model)))


def inspect(data: Data, **reading: Unpack[Reading]) -> dict[str, Any]:
    """What `phasesync inspect --json` prints: what was read, and whether it oscillates."""
    recording = _read(data, reading)
    return summarize(recording, find_rhythm(recording))


def train(
    data: Data,
    *,
    seed: int = 0,
    amplitudes: int = 1,
    period: float | None = None,
    device: str = "cpu",
    progress: bool = True,
    **reading: Unpack[Reading],
) -> Model:
    """Fit a model to a file, several files, an array, or a list of trajectories."""
    training = Training(seed, amplitudes, device, period=period)
    recording = _read(data, reading)
    with progress_bar() if progress else nullcontext(silent) as report:
        model = train_model(recording, training, report)
    _warn(recording.warnings + model.manifest.warnings)
    return Model(model)
