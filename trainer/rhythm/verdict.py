"""From a rhythm's cycles to its phases, and to whether a model can be trained on them."""

import math
from dataclasses import replace

import numpy as np

from controller.errors import option
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.rhythm.cycles import BRIEF, SAME_PERIOD, Cycles, log_ratio
from trainer.rhythm.dynamics import cycles_are_chaotic, dies_out, peaks_are_chaotic
from trainer.rhythm.evidence import MIN_CYCLES, resonance_warning
from trainer.rhythm.phases import left_out, left_out_warning, sample_phases
from trainer.rhythm.result import MAX_LISTED, Found, Rhythm, duration, listed
from trainer.rhythm.signal import Signal
from trainer.rhythm.trials import MANY_TRIALS, majority, unlike_periods

MODULATION = 0.3  # of the size: a slower rhythm this large explains why cycles differ
PATCHY = 0.15  # of the samples left out: the rest may be the orderly spells of chaos


def summary(recording: Recording, cycles: Cycles) -> Found:
    ends, (first, last) = [], np.flatnonzero(cycles.good)[[0, -1]]
    for k, place in ((first, cycles.starts[first]), (last, cycles.stops[last])):
        origin = recording.origin(cycles.segments[k])
        samples = max(0.0, place - cycles.signal.starts[cycles.segments[k]])
        ends.append((int(origin.trial), float(origin.start + samples * recording.dt)))
    return Found(cycles.period * recording.dt, int(cycles.good.sum()), *ends[0], *ends[1])


def no_rhythm(recording: Recording, signal: Signal) -> Rhythm:
    refusal = (
        f"{recording.name} has no rhythm: no cycle repeats, as in noise or a random walk, or in a "
        f"recording of too few cycles to show one. Training needs at least {MIN_CYCLES}.\nChoose "
        f"the oscillating channels with {option('columns')} and the stretch with {option('start')} "
        f"and {option('stop')}, or record for longer."
    )
    phases = [np.full(length, np.nan) for length in signal.lengths]
    return Rhythm(phases, refusal=_chaos(recording) if peaks_are_chaotic(signal) else refusal)


def judge(
    recording: Recording,
    found: Cycles,
    rates: list[Cycles],
    others: list[Cycles],
    wanted: float | None,
) -> Rhythm:
    """`rates` may take over from this rhythm, and `others` run with it. `wanted` is in samples."""
    trials = np.array([recording.origin(k).trial for k in range(len(recording.trajectories))])
    many = len(set(trials)) >= MANY_TRIALS
    kept = np.ones(len(trials), dtype=bool)
    if many:
        found, kept = majority(found, wanted is None)
    cycles = found.only(kept[found.segments])
    if not (len(cycles) and cycles.good.any()):  # no trajectory is still oscillating at its end
        cycles, kept = found, np.ones_like(kept)
    periods = unlike_periods(cycles, trials)
    if periods and wanted:
        nearest = min(periods.values(), key=lambda own: abs(own - wanted))
        alike = [k for k, own in periods.items() if log_ratio(own, nearest) < SAME_PERIOD / 2]
        chosen = np.isin(trials[cycles.segments], alike)
        if (part := cycles.only(chosen)) and part.good.any():
            cycles, periods, rates = part, {}, [*rates, cycles]
    phases = sample_phases(cycles, many & (cycles.signal.lengths < BRIEF * cycles.period))
    rises = (
        own[stop - 1] - own[start] for own in phases for start, stop in true_runs(np.isfinite(own))
    )
    count = round(sum(rises) / math.tau)
    rhythm = Rhythm(
        phases,
        period=cycles.period * recording.dt,
        cycles=count,
        variation=cycles.variation,
        left_out=left_out(cycles, phases, ~kept, rates),
        strays=np.flatnonzero(~kept).tolist(),
        found=[replace(summary(recording, cycles), cycles=count)],
    )
    refusal, warnings = _refusal(recording, rhythm, cycles, others, periods), []
    if rhythm.strays:
        some = [str(trial) for trial in trials[rhythm.strays[:MAX_LISTED]]]
        warnings.append(
            f"Left out {len(rhythm.strays)} of {len(trials)} trials, which had not joined "
            "the cycle by their end: they go to another attractor, or return too slowly "
            f"(trial {listed(some, len(rhythm.strays))})."
        )
    if stretches := [stretch for stretch in rhythm.left_out if kept[stretch.trajectory]]:
        warnings.append(left_out_warning(recording, stretches))
    if not refusal and (resonance := resonance_warning(cycles)):
        warnings.append(resonance)
    return replace(rhythm, refusal=refusal, warnings=warnings)


def _chaos(recording: Recording) -> str:
    return (
        f"{recording.name} looks like chaos, not a limit cycle: its cycles never repeat, and "
        "nearby states drift apart.\nA chaotic oscillator has no asymptotic phase. Record it at "
        "parameters where it is periodic."
    )


def _refusal(
    recording: Recording,
    rhythm: Rhythm,
    cycles: Cycles,
    others: list[Cycles],
    periods: dict[int, float],
) -> str | None:
    if dies_out(cycles):
        few = f" {_few(recording, rhythm)}" if rhythm.cycles < MIN_CYCLES else ""
        return (
            f"The oscillation in {recording.name} dies out, as damped ringing does, or cells that "
            f"drift out of step.{few}\nRecord where it sustains itself, or choose such a stretch "
            f"with {option('start')} and {option('stop')}."
        )
    explained = ("silence", "another rhythm")
    irregular = sum(gap.stop - gap.start for gap in rhythm.left_out if gap.reason not in explained)
    patchy = irregular > PATCHY * cycles.signal.lengths.sum()
    slower = [other.usual_size for other in others if other.period > cycles.period]
    chaotic = cycles_are_chaotic(cycles) or (patchy and peaks_are_chaotic(cycles.signal))
    if chaotic and max(slower, default=0) < MODULATION * cycles.usual_size:
        return _chaos(recording)
    if periods:
        return different_periods(recording, periods)
    spells = len(cycles.runs(cycles.good))
    if irregular > rhythm.cycles * cycles.period and rhythm.cycles < BRIEF * spells:
        return (
            f"{recording.name} has no rhythm that lasts: a few like cycles come now and then, as "
            "they do in chaos or noise, and most of it is irregular.\nChoose a steady stretch with "
            f"{option('start')} and {option('stop')}, or the steady trials with {option('trials')}."
        )
    return None


def different_periods(recording: Recording, periods: dict[int, float]) -> str:
    """`periods` are each trial's, in samples."""
    fastest, *_, slowest = sorted(periods, key=periods.__getitem__)
    return (
        f"The trials of {recording.name} have different periods, from "
        f"{duration(recording, periods[fastest])} (trial {fastest}) to "
        f"{duration(recording, periods[slowest])} (trial {slowest}), so they are not one "
        f"oscillator.\nChoose trials that share a period with {option('period')}, or with "
        f"{option('trials')}, such as {option('trials', fastest)}."
    )


def _few(recording: Recording, rhythm: Rhythm) -> str:
    return (
        f"{recording.name} holds about {rhythm.cycles} cycles, which is too few: training needs "
        f"at least {MIN_CYCLES}."
    )


def too_few(recording: Recording, rhythm: Rhythm) -> str | None:
    if rhythm.cycles < MIN_CYCLES:
        return f"{_few(recording, rhythm)}\nRecord for longer, or pass several files together."
    return None
