"""The Python API: arrays or a path in, a model out."""

import json
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.control.channels import places_of
from controller.errors import PhasesyncError, require
from controller.model import runtime
from controller.model.folder import as_model, write_folder
from controller.storage.outputs import claim
from phasesync.cli.console import progress_bar
from phasesync.evaluation.amplitudes import decode, encode, isostable_response, require_amplitudes
from phasesync.figures.formats import check_picture
from phasesync.keywords import Reading, public, warn
from phasesync.reports.inspection import summarize
from trainer.progress import silent
from trainer.readers.memory import is_described
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording, recording_from_arrays
from trainer.recording import Recording
from trainer.rhythm.finding import choose_rhythm
from trainer.train import Training
from trainer.train import train as train_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from trainer.phases import PhaseTable

PathLike = str | os.PathLike[str]
Data: TypeAlias = PathLike | Sequence[PathLike] | ArrayLike | Any  # as keywords.READING_HELP lists


def _paths(data: Data) -> list[Path]:
    """The files that `data` names: none, if it is numbers."""
    items = data if isinstance(data, list | tuple) else [data]
    named = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    return named if len(named) == len(items) else []


def _check_starts(data: Data, u: Any) -> None:
    """Neo's signals each have a start of their own, and their samples are paired by place."""
    trials = (each if isinstance(each, list | tuple) else [each] for each in (data, u))
    for signal, stimulus in zip(*trials, strict=False):
        if not all(hasattr(own, "sampling_period") for own in (signal, stimulus)):
            return
        if abs(signal.t_start - stimulus.t_start) > signal.sampling_period / 2:
            raise PhasesyncError(
                f"The data begins at {signal.t_start}, and the stimulus u at {stimulus.t_start}. "
                "Cut both to the same times with time_slice."
            )


def _read(
    data: Data, reading: Reading, wanted: Sequence[str] | None = None, dt: float | None = None
) -> Recording:
    """`dt` is the step to assume for data in memory that has none."""
    given: dict[str, Any] = dict(reading)
    names, u, inputs = (given.pop(key, None) for key in ("channels", "u", "inputs"))
    if not (paths := _paths(data)):
        _check_starts(data, u)
        return recording_from_arrays(data, ReadOptions(**given), names, u, inputs, wanted, dt)
    if any(value is not None for value in (names, u, inputs)):
        raise PhasesyncError(
            "channels, u and inputs describe arrays. For a file, use columns, rename and stimulus."
        )
    return read_recording(paths, ReadOptions(**given), wanted)


def _in_frame_order(data: Data, recording: Recording, phases: Array) -> Array:
    """Reading sorts a frame's rows by trial and time, and drops empty ones. This undoes that."""
    if not (places := [rows.places for rows in recording.rows if rows.places is not None]):
        return phases
    order = np.concatenate(places)
    frames: Any = data if isinstance(data, list | tuple) else [data]
    if len(np.unique(order)) < len(order):  # each column is a trial
        return phases
    ordered = np.full(sum(map(len, frames)), np.nan)
    ordered[order] = phases
    return ordered


class Model:
    """An oscillator's phase, cycle and sensitivity, from `phasesync.train` or `phasesync.load`.

    Phases are in radians from 0 to 2π. States and times are in the units of the training data.
    """

    def __init__(self, _model: runtime.Model):
        self._model = _model

    def __repr__(self) -> str:
        return f"<phasesync.Model of {', '.join(self.channels)}, period {self.period:.6g}>"

    @property
    def omega(self) -> float:
        """The angular frequency, in radians a unit of time."""
        return self._model.omega

    @property
    def period(self) -> float:
        """How long a cycle lasts, in the training data's unit of time."""
        return self._model.period

    @property
    def channels(self) -> list[str]:
        """The channels' names, in the order of a state's columns."""
        return list(self._model.manifest.channels)

    @property
    def decay_rates(self) -> Array:
        """The real parts of the Floquet exponents, one for each amplitude and the slowest first.

        They are per unit of time. One that the training data did not determine is NaN.
        """
        manifest = self._model.manifest
        return np.where(manifest.decay_rates_fixed, manifest.decay_rates, np.nan)

    @property
    def info(self) -> dict[str, Any]:
        """A copy of everything in model.json, such as `quality` and `sensitivity_fixed`."""
        return json.loads(self._model.manifest.to_json())

    def _tracked(
        self, data: Data, reading: Reading, dt: float | None = None
    ) -> tuple[Recording, "PhaseTable"]:
        from trainer.phases import phase_table  # its checks are the daemon's, which import Numba

        window = self._model.manifest.window
        recording = _read(data, reading, self.channels, window.dt if window else dt)
        made_up = not window and recording.dt == dt and not reading.keys() & {"dt", "rate"}
        return recording, phase_table(self._model, recording, timed=not made_up)

    def _states(self, data: Any) -> Array | None:
        """[..., channels], if `data` is bare states, or one row of a frame."""
        is_row = hasattr(data, "to_frame") and len(self.channels) > 1
        if is_row and all(isinstance(name, str) for name in data.index):
            if (places := places_of(self.channels, list(data.index))) is None:
                missing = [name for name in self.channels if name not in data.index]
                raise PhasesyncError(f"The state has no {', '.join(missing)}. Give every channel.")
            data = data.iloc[places]
        if _paths(data) or (is_described(data) and not is_row):
            return None
        try:
            return np.atleast_1d(np.asarray(data, dtype=float))
        except (ValueError, TypeError):  # trials of different lengths, or what reading will name
            return None

    @public
    def phase(self, data: Data, **reading: Unpack[Reading]) -> Array:
        """The phase of each state or sample, in radians from 0 to 2π, or NaN if it is not known.

        It is not known far from the cycle, nor where a channel is in a wrong unit.
        An array of states [..., channels] gives [...]. A model that reads a window of the past
        takes an array as a signal at the model's own step, unless dt or rate is given. A data
        frame gives one phase a row, in its order, and its channels are found by name. Anything
        else gives `track(data)["phase"]`: one trial after another.
        """
        from trainer.phases import state_phases

        states = None if reading or self._model.manifest.window else self._states(data)
        if states is None:
            untimed = None if reading.keys() & {"start", "stop"} else 1.0
            recording, table = self._tracked(data, reading, untimed)
            warn(table.warnings)
            if isinstance(data, np.ndarray) and data.ndim == 3 and not reading:
                return table.phase.reshape(data.shape[:2])
            chosen = reading.keys() & {"trials", "start", "stop"}
            return table.phase if chosen else _in_frame_order(data, recording, table.phase)
        phases, warnings = state_phases(self._model, states)
        warn(warnings)
        return phases

    @public
    def track(self, data: Data, **reading: Unpack[Reading]) -> dict[str, Array]:
        """The columns that `phasesync phase` writes, each [samples], one trial after another.

        t: the data's own time.
        phase: in radians from 0 to 2π. NaN where it is not known, as far from the cycle.
        distance: from the cycle, in standard deviations of the channels.
        trial: from 1.
        uncertainty: the expected error of the phase, in radians. NaN where the phase is.
        """
        from phasesync.reports.phase_file import phase_columns

        _, table = self._tracked(data, reading)
        warn(table.warnings)
        return phase_columns(table)

    @public
    def plot_phase(self, data: Data, **reading: Unpack[Reading]) -> "Figure":
        """Draw the phase over a recording, as `phasesync phase --plot` does.

        Returns the matplotlib Figure, which a notebook or `plt.show()` shows.
        """
        require("matplotlib", "plot", "Drawing")
        from phasesync.figures.phase import phase_figure

        recording, table = self._tracked(data, reading)
        warn(table.warnings)
        return phase_figure(recording, table)

    @public
    def cycle(self, phases: ArrayLike) -> Array:
        """The state on the cycle, [n, channels], at each of n phases in radians."""
        return self._model.cycle(np.ravel(phases))[:, : len(self.channels)]

    @public
    def tangent(self, phases: ArrayLike) -> Array:
        """The cycle's derivative at each of n phases: [n, channels], in their units a radian."""
        return self._model.tangent(np.ravel(phases))[:, : len(self.channels)]

    @public
    def sensitivity(self, phases: ArrayLike, *, unsure: bool = False) -> Array:
        """The phase response curve Z at each of n phases in radians.

        A model that was trained with a stimulus gives [n, inputs], in radians per unit of input
        and of time. Another gives a column for each of the state's, in radians per unit of that.
        A column that the training data did not determine is NaN. With unsure=True it is the guess.
        """
        from phasesync.evaluation.tables import caveats, given_columns

        manifest = self._model.manifest
        warn([] if unsure else caveats(manifest, unsure))
        given = given_columns(manifest, unsure)
        return np.where(given, self._model.sensitivity(np.ravel(phases)), np.nan)

    @public
    def encode(self, states: ArrayLike) -> tuple[Array, Array]:
        """The phases [...] and the amplitudes [..., K] of states [..., channels].

        An amplitude is 0 on the cycle, and decays at its `decay_rates`. Both are NaN far from it.
        """
        from trainer.phases import state_phases

        require_amplitudes(self._model)
        if (given := self._states(states)) is None:
            raise PhasesyncError("encode takes an array of states, [..., channels].")
        phases, warnings = state_phases(self._model, given)
        warn(warnings)
        return phases, encode(self._model, given, known=np.isfinite(phases))

    @public
    def decode(self, phases: ArrayLike, amplitudes: ArrayLike | None = None) -> Array:
        """The states [..., channels] at phases [...] and amplitudes [..., K], by default 0.

        An amplitude far outside `info["quality"]["amplitude_range"]` gives NaN.
        """
        if amplitudes is None:
            return self.cycle(phases).reshape(*np.shape(phases), -1)
        return decode(self._model, np.asarray(phases, float), np.asarray(amplitudes, float))

    @public
    def isostable_response(self, phases: ArrayLike) -> Array:
        """Each amplitude's gradient on the cycle, [n, K, channels], at n phases in radians.

        It is NaN for an amplitude whose decay rate the training data did not determine.
        """
        return isostable_response(self._model, np.ravel(phases))

    @public
    def plot(self, channels: Sequence[str] | None = None) -> dict[str, "Figure"]:
        """Draw the figures of `phasesync evaluate` that need no truth.

        `channels` names the two whose plane the isochrons are drawn in.

        Returns the matplotlib Figures by name. A notebook or `plt.show()` shows them.
        """
        require("matplotlib", "plot", "Drawing")
        from phasesync.figures.model import model_figures

        return model_figures(self._model, channels=channels)

    @public
    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write a model folder, for `load` and every command.

        A model that is there is moved aside under a number, with a warning, or with `overwrite`
        replaced. Anything else that is there is left alone, and raises PhasesyncError.
        """
        moves: list[str] = []
        with claim([Path(folder)], (), overwrite, as_model, moves.append):
            write_folder(Path(folder), self._model.manifest, self._model.graphs)
        warn(moves)


@public
def load(model: PathLike) -> Model:
    """Open a Model from its folder, or a shipped one by its name, such as "hodgkin-huxley"."""
    return Model(runtime.load_model(os.fspath(model)))


@public
def inspect(
    data: Data,
    *,
    period: float | None = None,
    band: Sequence[float] | str | None = None,
    **reading: Unpack[Reading],
) -> dict[str, Any]:
    """What was read from a recording, and whether it oscillates.

    period: take the rhythm near this period, in the data's unit of time, if there are several.
    band: (low, high) in cycles a unit of time, for a rhythm that waxes and wanes, such as theta.

    Returns the dict that `phasesync inspect --json` prints. Among its keys are channels, units,
    inputs, samples, dt, time_unit, period (None if there is no rhythm), cycles and trainable.
    Its warnings are under the key warnings, and are not raised.
    """
    recording = _read(data, reading)
    return summarize(recording, choose_rhythm(recording, period, band))


@public
def train(
    data: Data,
    *,
    period: float | None = None,
    band: Sequence[float] | str | None = None,
    lag: float | Sequence[float] | None = None,
    seed: int = 0,
    amplitudes: int = 1,
    device: str = "cpu",
    progress: bool = True,
    **reading: Unpack[Reading],
) -> Model:
    """Learn an oscillator's phase from a recording of it, and return the Model. Needs PyTorch.

    period: follow the rhythm near this period, in the data's unit of time, if there are several.
    band: (low, high) in cycles a unit of time, for a rhythm that waxes and wanes, such as theta.
    lag: how long after it is given the stimulus acts: one time, or one for each input. It is found
        from the data unless given. The model keeps it, as `info["lag"]`.
    seed: the same seed and data give the same model.
    amplitudes: how many directions away from the cycle to learn, besides the phase.
    device: where PyTorch computes, such as "cpu" or "cuda".
    progress: whether to show a progress bar.
    """
    training = Training(seed, amplitudes, device, period=period, band=band, lag=lag)
    recording = _read(data, reading)
    with progress_bar() if progress else nullcontext(silent) as report:
        model = train_model(recording, training, report)
    warn(recording.warnings + model.manifest.warnings)
    return Model(model)


@public
def response(
    data: Data = None,
    *,
    events: Any = None,
    period: float | None = None,
    lag: float | Sequence[float] | None = None,
    plot: PathLike | None = None,
    overwrite: bool = False,
    **reading: Unpack[Reading],
) -> dict[str, Any]:
    """The phase response curve of a recording with a stimulus, with its band. Needs no PyTorch.

    events: cycles begin at events, such as spikes, and not at the first channel's peaks. It is
        the name of a column that is not zero at each, a file of their times, an array of times,
        a Neo SpikeTrain, a list with one for each trial, or a frame with the columns t and trial.
        With times, u may stand alone, without data.
    period: take the rhythm near this period, in the data's unit of time, if there are several.
    lag: how long after it is given the stimulus acts: one time, or one for each input. It is found
        from the data unless given.
    plot: a file in which to draw the curve.
    overwrite: replace that file if it exists, instead of moving it aside under a number.

    Returns the dict that `phasesync response --json` prints: phase [n], sensitivity and band
    [n, inputs] in radians per unit of input and of time, inputs, lag, period, cycles, and
    explained, the share of held-out cycle lengths' variance that it predicts. Positive is an
    advance, and the 95% band is sensitivity ± band.
    Data that shows no response raises PhasesyncError.
    """
    from phasesync.reports import response_curve
    from trainer.response.estimate import estimate_response

    if data is None and (events is None or "u" not in reading):
        raise PhasesyncError("Give a recording as data, or give both events and the stimulus u.")
    picture = None if plot is None else Path(plot)
    check_picture(picture)
    given: dict[str, Any] = dict(reading)
    arrays = {key: given.pop(key) for key in ("channels", "u", "inputs") if key in given}
    signals = arrays["u"] if data is None else data

    def read(options: ReadOptions) -> Recording:
        keywords: Any = vars(options) | arrays
        return _read(signals, keywords)

    moves: list[str] = []
    with claim([picture], _paths(data) + _paths(events), overwrite, say=moves.append):
        curve = estimate_response(read, ReadOptions(**given), events, period, lag, signals)
        if data is None:
            curve = replace(curve, waveform=None)
        if picture:
            from phasesync.figures.canvas import save_figure
            from phasesync.figures.response import response_figure

            save_figure(response_figure(curve), picture)
    warn([*curve.warnings, *moves])
    return response_curve.summarize(curve)
