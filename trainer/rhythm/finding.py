"""Find a recording's rhythm, and decide whether a model can be trained on it."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.recording import Recording
from trainer.rhythm import wording
from trainer.rhythm.cycles import BRIEF, Cycles, cut_cycles
from trainer.rhythm.dynamics import cycles_are_chaotic, dies_out, peaks_are_chaotic
from trainer.rhythm.evidence import is_rhythmic, waxes_and_wanes
from trainer.rhythm.hum import hum_period, without_hum
from trainer.rhythm.period import follow_rhythm, try_period
from trainer.rhythm.phases import left_out, sample_phases
from trainer.rhythm.result import Rhythm
from trainer.rhythm.tape import Tape, tape_of
from trainer.rhythm.trials import MANY_TRIALS, majority, unlike_periods

MOST_ARTEFACTS = 0.25  # of the samples
PATCHY = 0.15  # of the samples left out: the rest may be the orderly spells of chaos


def find_rhythm(recording: Recording, period: float | None = None) -> Rhythm:
    """The strongest rhythm, or the one near `period`, which is in the recording's unit of time.

    What rules out training is in the result's `refusal`. Only a wrong `period` raises an error.
    """
    if period is not None:
        return _describe(recording, _cycles_near(recording, period))
    if hum := hum_period(recording):
        tape = tape_of(without_hum(recording.trajectories, hum))
        # An oscillator may itself run at the mains frequency, and then no slower rhythm is left.
        if (cycles := follow_rhythm(tape, tape)) and cycles.period > 1.5 * hum:
            rhythm = _describe(recording, cycles)
            return replace(rhythm, warnings=[wording.hum(recording, hum), *rhythm.warnings])
    tape = tape_of(recording.trajectories)
    cycles = follow_rhythm(tape, tape)
    if not cycles:  # long and violent artefacts may have drowned it
        tamed = tape_of(recording.trajectories, MOST_ARTEFACTS)
        cycles = follow_rhythm(tamed, tamed)
    return _describe(recording, cycles) if cycles else _without_rhythm(recording, tape)


def _cycles_near(recording: Recording, period: float) -> Cycles:
    if not 0 < period < math.inf:
        raise PhasesyncError(f"--period must be a positive number, not {period}.")
    tape = tape_of(recording.trajectories)
    trial = try_period(tape, period / recording.dt) if period > 3 * recording.dt else None
    if trial and is_rhythmic(trial) and (cycles := cut_cycles(tape, trial.template)):
        return cycles
    raise PhasesyncError(
        f"{recording.name} has no rhythm with a period near {period:g}. Leave out --period."
    )


def _without_rhythm(recording: Recording, tape: Tape) -> Rhythm:
    reason = wording.chaos if peaks_are_chaotic(tape) else wording.no_rhythm
    phases = [np.full(length, np.nan) for length in tape.lengths]
    return Rhythm(phases, refusal=reason(recording))


def _describe(recording: Recording, found: Cycles) -> Rhythm:
    trials = np.array([recording.origin(k).trial for k in range(len(recording.trajectories))])
    many = len(set(trials)) >= MANY_TRIALS
    found, kept = majority(found) if many else (found, np.ones(len(trials), dtype=bool))
    cycles = found.only(kept[found.pieces])
    if not (len(cycles) and cycles.good.any()):  # no trajectory is still oscillating at its end
        cycles, kept = found, np.ones_like(kept)
    brief = cycles.tape.lengths < BRIEF * cycles.period
    phases = sample_phases(cycles, brief & many)
    count = round(sum(np.nansum(np.diff(own)) for own in phases) / math.tau)
    rhythm = Rhythm(
        phases,
        period=cycles.period * recording.dt,
        cycles=count,
        variation=cycles.variation,
        left_out=left_out(cycles, phases, ~kept),
        strays=np.flatnonzero(~kept).tolist(),
    )
    rhythm = replace(rhythm, refusal=_refusal(recording, rhythm, cycles, trials))
    return replace(rhythm, warnings=_warnings(recording, rhythm, cycles))


def _refusal(recording: Recording, rhythm: Rhythm, cycles: Cycles, trials: Array) -> str | None:
    if dies_out(cycles):
        return wording.ringing(recording)
    unexplained = sum(gap.stop - gap.start for gap in rhythm.left_out if gap.reason != "silence")
    patchy = unexplained > PATCHY * cycles.tape.lengths.sum()
    if cycles_are_chaotic(cycles) or (patchy and peaks_are_chaotic(cycles.tape)):
        return wording.chaos(recording)
    if periods := unlike_periods(cycles, trials):
        return wording.unlike_trials(recording, periods)
    spells = len(cycles.runs(cycles.good))
    if unexplained > rhythm.cycles * cycles.period and rhythm.cycles < BRIEF * spells:
        return wording.only_spells(recording)
    if rhythm.cycles < wording.LEAST_CYCLES:
        return wording.too_few_cycles(recording, rhythm.cycles)
    return None


def _warnings(recording: Recording, rhythm: Rhythm, cycles: Cycles) -> list[str]:
    warnings = []
    strays = set(rhythm.strays)
    if strays:
        warnings.append(wording.strays(recording, rhythm.strays))
    if stretches := [stretch for stretch in rhythm.left_out if stretch.trajectory not in strays]:
        warnings.append(wording.left_out(recording, stretches))
    if not rhythm.refusal and waxes_and_wanes(cycles):
        warnings.append(wording.RESONANCE)
    return warnings
