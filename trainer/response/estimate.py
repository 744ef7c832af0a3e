"""From a recording to its response curve, or to the reason why it shows none."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array, mean_angle, wrap
from controller.errors import PhasesyncError, option
from controller.probe.spectrum import SPIKY, skewness
from controller.response.curve import Verdict, verdicts
from trainer.readers.names import listing
from trainer.readers.options import ReadOptions
from trainer.recording import Recording
from trainer.response.artefact import without_artefacts
from trainer.response.events import TEXT, column_runs, events_of, from_neo, read_events, timed_runs
from trainer.response.fit import Marked, enough_cycles, fit_stimulus
from trainer.response.lag import GivenLag
from trainer.response.marks import PHASES as PROFILE_PHASES
from trainer.response.marks import (
    WaveformPeak,
    cycle_profiles,
    moved,
    peaks_of,
    runs_of,
    with_cycles,
)
from trainer.rhythm import verdict
from trainer.rhythm.finding import find_rhythm

PHASES = np.linspace(0, math.tau, 100, endpoint=False)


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
            f"stimulus's column with {option('stimulus')}, or record with pulses, noise or "
            "sinusoids."
        )
    return recording


def _by_waveform(recording: Recording, period: float | None) -> tuple[Marked, WaveformPeak]:
    """With the marks of all runs as far from their peak, and that peak. Rates may differ.

    Marks stay near where the cycles were timed, which fits best. But Z may jump only at a mark.
    """
    clean, artefacts = without_artefacts(recording)
    notes = [f"{each} It was subtracted." for each in artefacts]
    rhythm = find_rhythm(clean, period, widest=math.inf)
    usable = not rhythm.refusal or 0 < rhythm.cycles < verdict.MIN_CYCLES
    runs = runs_of(rhythm.phases) if usable else []
    if not runs and rhythm.refusal:
        advice = f"If you have the cycles' times, give {option('events')}."
        raise PhasesyncError("\n".join([*notes, rhythm.refusal, advice]))
    enough_cycles(clean, runs, notes := notes + rhythm.warnings)
    phases, errors = np.transpose(peaks_of(clean, runs, rhythm.periods))
    waveform = cycle_profiles(clean, moved(clean, runs, phases) or runs).mean(axis=0)
    spiky = skewness(waveform) > SPIKY
    peak = WaveformPeak(
        0.0 if spiky else mean_angle(phases), errors.mean() / math.sqrt(len(set(phases)))
    )
    return Marked(clean, runs, recording, notes, spiky, wrap(phases - peak.phase)), peak


def _by_events(
    read: Callable[[ReadOptions], Recording], options: ReadOptions, events: Any, signals: Any
) -> Marked:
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
    return Marked(recording, with_cycles(runs), recording if drawn else None, notes, may_jump=True)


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
        marked, peak = _by_waveform(_require_stimulus(read(options)), period)
    elif period is None:
        marked, peak = _by_events(read, options, events, signals), WaveformPeak(0.0, 0.0)
    else:
        raise PhasesyncError(
            f"{option('period')} chooses a waveform's rhythm. Leave it out with {option('events')}."
        )
    found, waveform = fit_stimulus(marked, lag), None
    recording, fit, notes = found.recording, found.fit, found.notes
    curve = found.curve(peak).from_phase(peak.phase)
    levels = verdicts(fit.gain_errors, curve.errors) * found.unpooled[0].varies
    known = levels >= Verdict.EFFECT_SURE
    if unknown := [name for name, sure in zip(recording.inputs, known, strict=True) if not sure]:
        notes.append(
            f"The stimulus {listing(unknown)} explains nothing of the {fit.cycles:,} cycles' "
            f"lengths in {recording.name} that chance would not, so no response curve is known for "
            "it.\nRecord for longer or with a stronger stimulus, and check that its column and "
            "clock are right."
        )
    if not known.any():
        raise PhasesyncError("\n".join(notes))
    rough = [
        f"The response to {name} is uncertain by {error:.0%}: trust no detail inside its band."
        for name, error, level in zip(recording.inputs, curve.errors, levels, strict=True)
        if level == Verdict.EFFECT_SURE
    ]
    if marked.raw:
        profile = cycle_profiles(recording, found.runs).mean(axis=0)
        waveform = np.interp(PHASES + peak.phase, PROFILE_PHASES, profile, period=math.tau)
    hidden = np.where(known, 1, np.nan)
    return ResponseCurve(
        recording,
        curve.at(PHASES) * hidden,
        curve.band(PHASES) * hidden,
        curve.errors * hidden,
        lags=found.lags.times * hidden,
        period=found.period,
        free_period=found.free.period or found.period,
        cycles=fit.cycles,
        explained=fit.predicted,
        origin="event" if events is not None else "spike" if marked.may_jump else "peak",
        waveform=waveform,
        warnings=[*recording.warnings, *notes, *found.free.warnings, *rough],
    )
