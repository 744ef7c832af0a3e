"""From a rhythm's cycles to its phases and gaps, and to whether a model can be trained on it."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.errors import option
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.rhythm.blocks import blocks
from trainer.rhythm.cycles import BINS, BRIEF, FAINT, LOUD, SAME_PERIOD, CycleSet, log_ratio
from trainer.rhythm.evidence import (
    MIN_CYCLES,
    cycles_are_chaotic,
    dies_out,
    peaks_are_chaotic,
    resonance_warning,
)
from trainer.rhythm.result import (
    Found,
    Rhythm,
    Span,
    left_out_warning,
    listed,
    no_phases,
)
from trainer.rhythm.signal import Signal
from trainer.rhythm.trials import MANY_TRIALS, different_periods, majority, unlike_periods

OVERHANG = 0.25  # periods for which a phase is trusted beyond a run's last mark
EDGE_REACH = 1.25  # periods: a trajectory that ends this soon after a mark just lacks the next one
MODULATION = 0.3  # of the size: a slower rhythm this large explains why cycles differ
PATCHY = 0.15  # of the samples left out: the rest may be the orderly spells of chaos


def _fill_run(phases: Array, marks: Array, turns: Array, period: float, reach: float) -> None:
    """Write the phase that is `turns` at `marks`, and carry it on a little at both ends."""
    last = len(phases) - 1
    low = 0 if marks[0] < reach * period else math.ceil(marks[0] - OVERHANG * period)
    high = last if last - marks[-1] < reach * period else int(marks[-1] + OVERHANG * period)
    knots = np.concatenate([[marks[0] - last], marks, [marks[-1] + last]])
    values = np.concatenate([[turns[0] - last / period], turns, [turns[-1] + last / period]])
    for rows, _ in blocks(high + 1 - low):
        samples = low + np.arange(rows.start, rows.stop)
        phases[samples] = math.tau * np.interp(samples, knots, values)


def _sample_phases(cycles: CycleSet, brief: Array) -> list[Array]:
    """Phases that rise evenly between marks. Those of `brief` trajectories reach both ends."""
    signal, period, lengths = cycles.signal, cycles.period, cycles.lengths
    phases = [np.full(length, np.nan) for length in signal.lengths]
    segment, mark, turn = -1, 0.0, 0.0
    for run in cycles.runs(cycles.good):
        if cycles.segments[run[0]] != segment:
            segment, mark, turn = cycles.segments[run[0]], 0.0, 0.0
        marks = (
            cycles.starts[run[0]] - signal.starts[segment] + np.append(0, np.cumsum(lengths[run]))
        )
        turns = turn + max(1, round((marks[0] - mark) / period)) + np.arange(len(marks))
        _fill_run(phases[segment], marks, turns, period, np.inf if brief[segment] else EDGE_REACH)
        mark, turn = marks[-1], turns[-1]
    return phases


def _reason(cycles: CycleSet, rivals: list[CycleSet], segment: int, start: int, stop: int) -> str:
    period = cycles.template.period
    centres = cycles.signal.starts[segment] + np.linspace(start, stop - 1, 16 * BINS)
    if any(np.isfinite(rival.turns(centres)).mean() > 0.5 for rival in rivals):
        return "another rhythm"
    band = cycles.signal.bandpass(np.array(segment), centres, 2 * period / BINS, period)
    levels = np.sqrt(band**2 @ cycles.template.weights / cycles.template.weights.max())
    if np.quantile(levels, 0.7) < FAINT * cycles.usual_size:
        return "silence"
    return "artefact" if np.quantile(levels, 0.7) > LOUD / 2 * cycles.usual_size else "no rhythm"


def _left_out(
    cycles: CycleSet, phases: list[Array], strays: Array, rivals: list[CycleSet]
) -> list[Span]:
    stretches = []
    for segment, missing in enumerate(map(np.isnan, phases)):
        if strays[segment]:
            stretches.append(Span(segment, 0, len(missing), "another attractor"))
        else:
            stretches += [
                Span(segment, start, stop, _reason(cycles, rivals, segment, start, stop))
                for start, stop in true_runs(missing).tolist()
            ]
    return stretches


def summary(recording: Recording, cycles: CycleSet) -> Found:
    good = cycles.only(cycles.good)
    first, last = good.segments[[0, -1]]
    start = recording.place(first, max(good.starts[0] - cycles.signal.starts[first], 0))
    stop = recording.place(last, good.stops[-1] - cycles.signal.starts[last])
    return Found(cycles.period * recording.dt, len(good), *start, *stop)


def no_rhythm(recording: Recording, signal: Signal) -> Rhythm:
    refusal = (
        f"{recording.name} has no rhythm: no cycle repeats, as in noise or a random walk, or in a "
        f"recording of too few cycles to show one. Training needs at least {MIN_CYCLES}.\nChoose "
        f"the oscillating channels with {option('columns')} and the stretch with {option('start')} "
        f"and {option('stop')}, or record for longer."
    )
    refusal = _chaos(recording) if peaks_are_chaotic(signal) else refusal
    return Rhythm(no_phases(recording), refusal=refusal)


def judge(
    recording: Recording,
    found: CycleSet,
    rates: list[CycleSet],
    others: list[CycleSet],
    wanted: float | None,
) -> Rhythm:
    """`rates` may take over from this rhythm, and `others` run with it. `wanted` is in samples."""
    trials = recording.trials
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
    phases = _sample_phases(cycles, many & (cycles.signal.lengths < BRIEF * cycles.period))
    rises = (
        own[stop - 1] - own[start] for own in phases for start, stop in true_runs(np.isfinite(own))
    )
    count = round(sum(rises) / math.tau)
    rhythm = Rhythm(
        phases,
        period=cycles.period * recording.dt,
        cycles=count,
        variation=cycles.variation,
        left_out=_left_out(cycles, phases, ~kept, rates),
        strays=np.flatnonzero(~kept).tolist(),
        found=[replace(summary(recording, cycles), cycles=count)],
    )
    refusal, warnings = _refusal(recording, rhythm, cycles, others, periods), []
    if rhythm.strays:
        warnings.append(
            f"Left out {len(rhythm.strays)} of {len(trials)} trials, which had not joined "
            "the cycle by their end: they go to another attractor, or return too slowly "
            f"(trial {listed(trials[~kept].tolist(), len(rhythm.strays))})."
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
    cycles: CycleSet,
    others: list[CycleSet],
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


def _few(recording: Recording, rhythm: Rhythm) -> str:
    return (
        f"{recording.name} holds about {rhythm.cycles} cycles, which is too few: training needs "
        f"at least {MIN_CYCLES}."
    )


def too_few(recording: Recording, rhythm: Rhythm) -> str | None:
    if rhythm.cycles < MIN_CYCLES:
        return f"{_few(recording, rhythm)}\nRecord for longer, or pass several files together."
    return None
