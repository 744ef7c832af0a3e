"""From a recording to its response curve, or to the reason why it shows none."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array, wrap
from controller.errors import PhasesyncError
from controller.response.curve import MIN_CYCLES, Verdict, verdicts
from controller.response.cycles import Cycles
from controller.response.fit import fit_cycles, timed_from_marks
from controller.response.one_way import without_mean
from trainer.readers.names import listing
from trainer.readers.options import ReadOptions
from trainer.recording import Recording
from trainer.response.artefact import without_artefacts
from trainer.response.coupling import pooled_if_coupled
from trainer.response.events import TEXT, column_runs, events_of, from_neo, read_events, timed_runs
from trainer.response.lag import GivenLag, find_lags, given_lags
from trainer.response.peak import PHASES as PROFILE_PHASES
from trainer.response.peak import Peak, cycle_profiles, peaks_of
from trainer.response.runs import Run, moved, runs_of, stretches_of
from trainer.rhythm import verdict
from trainer.rhythm.finding import find_rhythm

PHASES = np.linspace(0, math.tau, 100, endpoint=False)
SPIKY = 1.0  # a waveform with more skewness has spikes, across which Z may jump


@dataclass(frozen=True)
class ResponseCurve:
    recording: Recording
    sensitivity: Array  # [PHASES, inputs], in radians per unit of input and of time; NaN if unknown
    band: Array  # [PHASES, inputs]: half the width of the 95% band
    errors: Array  # [inputs]: the expected rms error, over the curve's rms
    lags: Array  # [inputs]: how long after it is given each acts
    period: float
    free_period: float  # without the mean of a stimulus of one sign
    cycles: int
    explained: float  # the share of the held-out cycle lengths' variance that the curve predicts
    origin: str  # what is at phase 0
    waveform: Array | None  # [PHASES]: the first channel's mean, unless there are only events
    warnings: list[str]


def _is_file(events: Any) -> bool:
    if isinstance(events, str):
        return os.path.exists(events) or Path(events).suffix.lower() in TEXT
    return isinstance(events, os.PathLike)


def _require_stimulus(recording: Recording) -> Recording:
    if not recording.inputs:
        raise PhasesyncError(
            "".join(f"{note} " for note in recording.warnings if "is constant" in note)
            + f"{recording.name} has no stimulus that varies, so it shows no response. Name the "
            "stimulus's column with --stimulus, or record with pulses, noise or sinusoids."
        )
    return recording


@dataclass(frozen=True)
class _Marked:
    recording: Recording
    runs: list[Run]
    notes: list[str]
    raw: Recording | None  # with any artefact still in it. None if it has no waveform
    periods: dict[int, float] = field(default_factory=dict)  # as `Rhythm` has them


def _by_waveform(recording: Recording, period: float | None) -> _Marked:
    """Each trial may have any rate."""
    clean, artefacts = without_artefacts(recording)
    notes = [f"{each} It was subtracted." for each in artefacts]
    rhythm = find_rhythm(clean, period, widest=math.inf)
    runs = (
        runs_of(rhythm.phases)
        if not rhythm.refusal or 0 < rhythm.cycles < verdict.MIN_CYCLES
        else []
    )
    if not runs and rhythm.refusal:
        advice = "If you have the cycles' times, give --events."
        raise PhasesyncError("\n".join([*notes, rhythm.refusal, advice]))
    return _Marked(clean, runs, notes + rhythm.warnings, recording, rhythm.periods)


def _by_events(
    read: Callable[[ReadOptions], Recording], options: ReadOptions, events: Any, signals: Any
) -> _Marked:
    if isinstance(events, str) and not _is_file(events):
        shown = [name for name in options.column_names[:1] if name != events]
        recording = _require_stimulus(read(replace(options, columns=[*shown, events])))
        if len(recording.channels) <= len(shown):
            raise PhasesyncError(f"{events} is constant or empty, so it marks no events.")
        runs, drawn, notes = column_runs(recording, events), bool(shown), list[str]()
    else:
        given = read_events(Path(events)) if _is_file(events) else None
        recording = _require_stimulus(read(replace(options, stimulus_may_do=True)))
        given = given or from_neo(events, signals, recording) or events_of(events)
        whole = all(each is None for each in (options.trials, options.start, options.stop))
        runs, notes = timed_runs(recording, given, whole)
        drawn = not np.array_equal(recording.trajectories[0][:, 0], recording.stimuli[0][:, 0])
        drawn &= recording.channels[0] not in recording.inputs
    return _Marked(
        recording, [run for run in runs if len(run[1]) > 1], notes, recording if drawn else None
    )


def _cycles_of(recording: Recording, runs: list[Run], notes: list[str]) -> Cycles:
    """Or a refusal, if they can show no response."""
    cycles = Cycles(stretches_of(recording, runs), recording.dt) if runs else None
    count = len(cycles.real) if cycles else 0
    if not cycles or count < MIN_CYCLES:
        raise PhasesyncError(
            f"{recording.name} holds {count} cycles, which is too few: a response curve needs at "
            f"least {MIN_CYCLES}, and often hundreds.\n"
            + (" ".join(notes) or "Record for longer, or pass several files together.")
        )
    if not cycles.varies.any():
        raise PhasesyncError(
            f"The stimulus {listing(recording.inputs)} is constant while each trial of "
            f"{recording.name} oscillates, so it shows no response.\nRecord with pulses, noise or "
            "sinusoids."
        )
    return cycles


def _about_peak(marked: _Marked) -> tuple[list[Run], Peak, bool]:
    """Runs whose marks are all as far from their peak, that peak, and whether it is a spike.

    Marks stay near where the cycles were timed, which fits best. But Z may jump only at a mark.
    """
    recording, runs = marked.recording, marked.runs
    phases, errors = np.transpose(peaks_of(recording, runs, marked.periods))
    waveform = cycle_profiles(recording, moved(recording, runs, phases) or runs).mean(axis=0)
    spiky = bool(np.mean((waveform - waveform.mean()) ** 3) > SPIKY * waveform.std() ** 3)
    common = 0.0 if spiky else float(np.angle(np.exp(1j * phases).sum()))
    error = errors.mean() / math.sqrt(len(set(phases)))
    return moved(recording, runs, wrap(phases - common)), Peak(common, error), spiky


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
    lag: GivenLag = None,
    signals: Any = None,
) -> ResponseCurve:
    """`events` is a column's name, a file, or times as `events_of` or `from_neo` takes them.

    `signals` is what `read` reads, if that is in memory.
    """
    if events is None:
        marked = _by_waveform(_require_stimulus(read(options)), period)
    elif period is None:
        marked = _by_events(read, options, events, signals)
    else:
        raise PhasesyncError("--period chooses a waveform's rhythm. Leave it out with --events.")
    recording, runs, notes = marked.recording, marked.runs, marked.notes
    cycles = _cycles_of(recording, runs, notes)
    lags = given_lags(lag, recording) or find_lags(
        marked.raw or recording, runs, cycles, bool(marked.raw)
    )
    spiky, peak, waveform = True, Peak(0.0, 0.0), None
    if events is None:
        runs, peak, spiky = _about_peak(marked)
    recording, runs = lags.acting(recording, runs)
    cycles = _cycles_of(recording, runs, notes)
    if marked.raw:
        profile = cycle_profiles(recording, runs).mean(axis=0)
        waveform = np.interp(PHASES + peak.phase, PROFILE_PHASES, profile, period=math.tau)
    fit = fit_cycles(cycles, may_jump=spiky)
    if pooled := pooled_if_coupled(recording, runs, cycles, fit, spiky):
        cycles, fit, notes = pooled.cycles, pooled.fit, [*notes, pooled.warning]
    count = len(cycles.real)
    curve = timed_from_marks(fit, cycles)
    free_period = period = float(cycles.lengths.mean() * recording.dt)
    if free := without_mean(cycles, fit, curve, recording.inputs, recording.dt):
        free_period, curve = free.period, free.curve
    slips = np.hypot(peak.error, math.tau * lags.errors / period)
    curve = curve.from_phase(peak.phase).with_doubt(slips, 0)
    notes = notes + lags.warnings(recording.inputs, period)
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
        lags=lags.times * hidden,
        period=period,
        free_period=free_period,
        cycles=count,
        explained=fit.predicted,
        origin="event" if events is not None else "spike" if spiky else "peak",
        waveform=waveform,
        warnings=[*recording.warnings, *notes, *(free.warnings if free else []), *rough],
    )
