"""Whether several trials are one oscillator. Among many, the strays are left out.

Under a stimulus, trials may be unlike cells, with periods and waveforms of their own.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.errors import option
from trainer.recording import Recording
from trainer.rhythm.cycles import SAME_PERIOD, CycleSet
from trainer.rhythm.evidence import MIN_CYCLES
from trainer.rhythm.period import rank_rhythms, strongest_rhythm
from trainer.rhythm.result import (
    LEFT_OUT,
    MAX_LISTED,
    Found,
    Rhythm,
    Span,
    duration,
    left_out_warning,
    listed,
    no_phases,
)
from trainer.rhythm.signal import spread

MANY_TRIALS = 30  # from here on, the majority defines the oscillator and the rest are strays
STRAY_DISTANCE = 0.4  # of the cycle's own size
STRAY_PERIOD = 0.08  # as a log ratio
STRAY_MARGIN = 8  # times the usual departure, where noise or slow attraction makes that larger
MIN_TRIAL_CYCLES = 5  # to give a trial a period of its own
MAX_TRIALS = 200  # searched in seconds, and more would teach a model nothing new
FOLLOWED = 0.8  # of the samples: with fewer in the common rhythm, each trial's own is tried
WORTHWHILE = 1.02  # times the samples in the common rhythm
WAVE_BINS = 128  # to a cycle, for matching waveforms


def settled(cycles: CycleSet) -> Array:
    """Whether each trajectory ends on the cycle that most of them end on."""
    signal, count = cycles.signal, len(cycles.signal.starts)
    tail = np.maximum(0.4 * signal.lengths, 1.7 * cycles.period)
    late = cycles.good & (cycles.stops > (signal.stops - tail)[cycles.segments])
    if not late.any():
        return np.zeros(count, dtype=bool)
    ends = cycles.only(late)
    profiles, lengths = ends.profiles(None), np.log(ends.lengths)
    usual = np.median(profiles[spread(len(ends), 2000)], axis=0)
    # The median over the cycle ignores a narrow spike that one sampling caught and another missed.
    distances = np.median(np.linalg.norm(profiles - usual, axis=2), axis=1)
    agrees = np.ones(count, dtype=bool)
    for departures, limit in (
        (distances / np.sqrt(usual.var(axis=0).sum()), STRAY_DISTANCE),
        (np.abs(lengths - np.median(lengths)), STRAY_PERIOD),
    ):
        limit = max(limit, STRAY_MARGIN * np.quantile(departures, 0.4))
        agrees &= np.bincount(ends.segments, departures < limit, count) > 0
    return agrees


def majority(cycles: CycleSet, free: bool) -> tuple[CycleSet, Array]:
    """The cycles of the commonest attractor, and whether each trajectory goes to it."""
    kept = settled(cycles)
    if free and kept.mean() < 0.5:  # the rhythm that was found may be the minority's
        rival = strongest_rhythm(cycles.signal, cycles.signal.only(~kept))
        if rival and (theirs := settled(rival)).sum() > kept.sum():
            cycles, kept = rival, theirs
    return cycles, kept


def unlike_periods(cycles: CycleSet, trials: Array) -> dict[int, float]:
    """Each trial's period in samples if they clearly differ, and otherwise nothing."""
    many = len(set(trials)) >= MANY_TRIALS
    if many:
        counted = np.flatnonzero(np.bincount(cycles.segments[cycles.good]) >= MIN_TRIAL_CYCLES)
        own = {k: [cycles.only(cycles.segments == k)] for k in counted[spread(len(counted), 200)]}
    else:  # each is searched alone, since one template would bend them all to its period
        longest = np.argsort(-cycles.signal.lengths)[: MANY_TRIALS * (len(set(trials)) > 1)]
        own = {k: rank_rhythms(cycles.signal.only([k]))[:1] for k in longest}
    summaries = {
        k: (one.period, one.variation)
        for k in own
        for one in own[k]
        if one.good.sum() >= MIN_TRIAL_CYCLES
    }
    if not summaries:
        return {}
    owners = trials[list(summaries)]
    periods, variations = np.transpose(list(summaries.values()))
    by_trial = {int(trial): float(np.median(periods[owners == trial])) for trial in sorted(owners)}
    low, high = np.quantile(list(by_trial.values()), [0.1, 0.9] if many else [0, 1])
    return by_trial if np.log(high / low) > max(SAME_PERIOD, 2 * np.median(variations)) else {}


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


def _followed(phases: list[Array]) -> int:
    return sum(int(np.isfinite(own).sum()) for own in phases)


def _only(recording: Recording, members: Array) -> Recording:
    return replace(
        recording,
        trajectories=[recording.trajectories[k] for k in members],
        stimuli=[recording.stimuli[k] for k in members],
        origins=[recording.origin(k) for k in members.tolist()],
    )


def _spectrum(trial: Recording, rhythm: Rhythm) -> Array:
    """[harmonics, channels]: of the mean waveform, with each channel in its own spread."""
    phases, x = np.concatenate(rhythm.phases), np.concatenate(trial.trajectories)
    phases, x = phases[np.isfinite(phases)], x[np.isfinite(phases)]
    bins = np.rint(phases * WAVE_BINS / math.tau).astype(int) % WAVE_BINS
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    counts = np.bincount(bins, minlength=WAVE_BINS)
    seen = np.flatnonzero(counts)
    means = [np.bincount(bins, own, WAVE_BINS)[seen] / counts[seen] for own in x.T]
    waves = [np.interp(np.arange(WAVE_BINS), seen, own, period=WAVE_BINS) for own in means]
    return np.fft.rfft(waves).T


def _lag(spectrum: Array, usual: Array) -> float:
    """In periods, from −0.5 to 0.5: by how much a waveform comes later than the usual one."""
    match = np.fft.irfft(np.sum(spectrum * usual.conj(), axis=1), 16 * WAVE_BINS)
    return float((np.argmax(match) / len(match) + 0.5) % 1 - 0.5)


def _delayed(phases: Array, lag: float) -> Array:
    """Every mark moves by `lag` samples, so the cycles keep their lengths."""
    samples = np.arange(len(phases))
    return np.interp(samples - lag, samples, phases, left=np.nan, right=np.nan)


def _joined(recording: Recording, owners: Array, found: dict[int, Rhythm]) -> Rhythm:
    """One rhythm from those `found` in some trials, with its phase 0 at one place in all."""
    periods = {trial: own.period or 0.0 for trial, own in found.items()}
    members = {trial: np.flatnonzero(owners == trial) for trial in found}
    parts = {trial: _only(recording, members[trial]) for trial in found}
    spectra = {trial: _spectrum(parts[trial], own) for trial, own in found.items()}
    usual = sorted(periods, key=periods.__getitem__)[len(periods) // 2]
    phases = no_phases(recording)
    gaps: list[Span] = []
    notes: list[str] = []
    for trial, own in found.items():
        lag = _lag(spectra[trial], spectra[usual]) * periods[trial] / recording.dt
        for index, each in zip(members[trial], own.phases, strict=True):
            phases[index] = _delayed(each, lag)
        gaps += [
            replace(gap, trajectory=int(members[trial][gap.trajectory])) for gap in own.left_out
        ]
        # What was left out is told once for all.
        notes += [note for note in own.warnings if not note.startswith(LEFT_OUT)]
    notes = list(dict.fromkeys(notes))[:MAX_LISTED]
    lacking = np.flatnonzero(~np.isin(owners, list(found))).tolist()
    counts = [own.cycles for own in found.values()]
    # Midway, so that the fastest and the slowest have the same room to drift.
    period = math.sqrt(min(periods.values()) * max(periods.values()))
    first, last = found[min(found)].found[0], found[max(found)].found[0]
    return Rhythm(
        phases,
        period,
        cycles=sum(counts),
        variation=float(np.average([own.variation or 0 for own in found.values()], weights=counts)),
        left_out=[*gaps, *(Span(k, 0, len(phases[k]), "no rhythm") for k in lacking)],
        found=[Found(period, sum(counts), first.first_trial, first.start, max(found), last.stop)],
        warnings=[*notes, left_out_warning(recording, gaps)] if gaps else notes,
        periods=periods,
    )


def trial_by_trial(
    recording: Recording, common: Rhythm, search: Callable[[Recording], Rhythm], widest: float
) -> Rhythm:
    """The trials' own rhythms if they hold more than the `common` one, and otherwise that.

    `search` finds one trial's, however few its cycles. Periods may differ by the factor `widest`.
    """
    owners = recording.trials
    trials, lengths = np.unique(owners), np.array([len(x) for x in recording.trajectories])
    held = np.array([_followed([own]) * (not common.refusal) for own in common.phases])
    missed = held < lengths / 2
    missed[common.strays] = False
    if len(trials) < 2 or (held.sum() >= FOLLOWED * lengths.sum() and not missed.any()):
        return common

    def own_rhythms(chosen: Array) -> dict[int, Rhythm]:
        rhythms = {int(k): search(_only(recording, np.flatnonzero(owners == k))) for k in chosen}
        return {trial: own for trial, own in rhythms.items() if own.cycles and not own.refusal}

    searched = trials[spread(len(trials), MAX_TRIALS)]
    doubtful = np.intersect1d(searched, owners[held < FOLLOWED * lengths])
    if not (found := own_rhythms(doubtful)):
        return common
    found = dict(sorted((found | own_rhythms(np.setdiff1d(searched, doubtful))).items()))
    rhythm, within = _joined(recording, owners, found), np.isin(owners, searched)
    ratio = max(rhythm.periods.values()) / min(rhythm.periods.values())
    # A brief trial is too short to show chaos, so only unlike periods can explain a refusal.
    brief = np.median([own.cycles for own in found.values()]) < MIN_CYCLES
    unfit = brief and math.log(ratio) < SAME_PERIOD if common.refusal else ratio > widest
    needed = max(WORTHWHILE * held[within].sum(), lengths[within].sum() / 2)
    if unfit or _followed(rhythm.phases) < needed:
        return common

    warnings = list(rhythm.warnings)
    if lacking := [trial for trial in searched if trial not in found]:
        warnings.append(
            f"No steady rhythm was found in {len(lacking)} of the {len(searched)} trials "
            f"(trial {listed(lacking, len(lacking))})."
        )
    if len(searched) < len(trials):
        warnings.append(f"The trials are unlike, so {len(searched)} of {len(trials)} were used.")
    in_samples = {trial: period / recording.dt for trial, period in rhythm.periods.items()}
    refusal = different_periods(recording, in_samples) if ratio > widest else None
    return replace(rhythm, warnings=warnings, refusal=refusal)
