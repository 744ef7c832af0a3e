"""From a recording to its response curve, or to the reason why it shows none."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.response.curve import LEAST_CYCLES, Verdict, verdicts
from controller.response.cycles import Cycles
from controller.response.fit import fit_cycles, timed_from_marks
from controller.response.one_way import without_mean
from trainer.readers.names import listing
from trainer.readers.options import ReadOptions
from trainer.recording import Recording
from trainer.response.events import column_marks, events_of, read_events, timed_marks
from trainer.response.peaks import Run, mean_waveform, peak_runs, stretches_of

PHASES = np.linspace(0, math.tau, 100, endpoint=False)
SPIKY = 1.0  # a waveform with more skewness has spikes, across which Z may jump


@dataclass(frozen=True)
class ResponseCurve:
    recording: Recording
    sensitivity: Array  # [PHASES, inputs], in radians per unit of input and of time; NaN if unknown
    band: Array  # [PHASES, inputs]: half the width of the 95% band
    errors: Array  # [inputs]: the expected rms error, over the curve's rms
    period: float
    free_period: float  # without the mean of a stimulus of one sign
    cycles: int
    explained: float  # the share of the held-out cycle lengths' variance that the curve predicts
    origin: str  # what is at phase 0
    waveform: Array | None  # [PHASES]: the first channel's mean, unless there are only events
    warnings: list[str]


def _is_file(events: Any) -> bool:
    if isinstance(events, str):
        return os.path.exists(events) or Path(events).suffix.lower() in (".csv", ".tsv", ".txt")
    return isinstance(events, os.PathLike)


def _require_stimulus(recording: Recording) -> Recording:
    if not recording.inputs:
        raise PhasesyncError(
            "".join(f"{note} " for note in recording.warnings if "is constant" in note)
            + f"{recording.name} has no stimulus that varies, so it shows no response. Name the "
            "stimulus's column with --stimulus, or record with pulses, noise or sinusoids."
        )
    return recording


def _find_runs(
    read: Callable[[ReadOptions], Recording],
    options: ReadOptions,
    events: Any,
    period: float | None,
) -> tuple[Recording, list[Run], list[str], bool]:
    """Also the warnings, and whether the first channel is a waveform."""
    if events is None:
        recording = _require_stimulus(read(options))
        return recording, *peak_runs(recording, period), True
    if period is not None:
        raise PhasesyncError("--period chooses a waveform's rhythm. Leave it out with --events.")
    if isinstance(events, str) and not _is_file(events):
        shown = [name for name in options.column_names[:1] if name != events]
        recording = _require_stimulus(read(replace(options, columns=[*shown, events])))
        if len(recording.channels) <= len(shown):
            raise PhasesyncError(f"{events} is constant or empty, so it marks no events.")
        marks, drawn, warnings = column_marks(recording, events), bool(shown), list[str]()
    else:
        given = read_events(Path(events)) if _is_file(events) else events_of(events)
        recording = _require_stimulus(read(replace(options, stimulus_may_do=True)))
        whole = all(each is None for each in (options.trials, options.start, options.stop))
        marks, warnings = timed_marks(recording, given, whole)
        drawn = recording.channels[0] not in recording.inputs
    return recording, [run for run in enumerate(marks) if len(run[1]) > 1], warnings, drawn


def _has_spikes(waveform: Any) -> bool:
    return bool(np.mean((waveform - waveform.mean()) ** 3) > SPIKY * waveform.std() ** 3)


def _no_response(recording: Recording, names: list[str], cycles: int) -> str:
    return (
        f"The stimulus {listing(names)} explains nothing of the {cycles:,} cycles' lengths in "
        f"{recording.name} that chance would not, so no response curve is known for it.\nRecord "
        "for longer or with a stronger stimulus, and check that its column and clock are right."
    )


def estimate_response(
    read: Callable[[ReadOptions], Recording],
    options: ReadOptions,
    events: Any = None,
    period: float | None = None,
) -> ResponseCurve:
    """`events` is a column's name, a file, or times as `events_of` takes them."""
    recording, runs, notes, has_waveform = _find_runs(read, options, events, period)
    cycles = Cycles(stretches_of(recording, runs), recording.dt) if runs else None
    count = len(cycles.real) if cycles else 0
    if not cycles or count < LEAST_CYCLES:
        raise PhasesyncError(
            f"{recording.name} holds {count} cycles, which is too few: a response curve needs at "
            f"least {LEAST_CYCLES}, and often hundreds.\n"
            + (" ".join(notes) or "Record for longer, or pass several files together.")
        )
    if not cycles.varies.any():
        raise PhasesyncError(
            f"The stimulus {listing(recording.inputs)} is constant while each trial of "
            f"{recording.name} oscillates, so it shows no response.\nRecord with pulses, noise or "
            "sinusoids."
        )
    waveform = (
        mean_waveform(recording, runs, PHASES / math.tau, 0 * PHASES) if has_waveform else None
    )
    spiky = events is not None or _has_spikes(waveform)
    fit = fit_cycles(cycles, may_jump=spiky)
    curve = timed_from_marks(fit, cycles)
    free_period = period = float(cycles.lengths.mean() * recording.dt)
    if free := without_mean(cycles, fit, curve, recording.inputs, recording.dt):
        free_period, curve = free.period, free.curve
    levels = verdicts(fit.gain_errors, curve.errors)
    known = cycles.varies & (levels >= Verdict.EFFECT_SURE)
    if unknown := [name for name, sure in zip(recording.inputs, known, strict=True) if not sure]:
        if not known.any():
            raise PhasesyncError("\n".join([*notes, _no_response(recording, unknown, count)]))
        notes = [*notes, _no_response(recording, unknown, count)]
    hidden = np.where(known, 1, np.nan)
    errors = curve.errors * hidden
    rough = [
        f"The response to {name} is uncertain by {error:.0%}: trust no detail inside its band."
        for name, error, level in zip(recording.inputs, errors, levels * known, strict=True)
        if level == Verdict.EFFECT_SURE
    ]
    return ResponseCurve(
        recording,
        curve.at(PHASES) * hidden,
        curve.band(PHASES) * hidden,
        errors,
        period=period,
        free_period=free_period,
        cycles=count,
        explained=fit.predicted,
        origin="event" if events is not None else "spike" if spiky else "peak",
        waveform=waveform,
        warnings=[*recording.warnings, *notes, *(free.warnings if free else []), *rough],
    )
