"""Whether several trajectories are one oscillator: strays among many, and unlike trials."""

import numpy as np

from controller.arrays import Array
from trainer.rhythm.cycles import SAME_PERIOD, Cycles
from trainer.rhythm.period import rank_rhythms, strongest_rhythm
from trainer.rhythm.signal import spread

MANY_TRIALS = 30  # from here on, the majority defines the oscillator and the rest are strays
STRAY_DISTANCE = 0.4  # of the cycle's own size
STRAY_PERIOD = 0.08  # as a log ratio
STRAY_MARGIN = 8  # times the usual departure, where noise or slow attraction makes that larger
MIN_CYCLES = 5  # to give a trial a period of its own


def settled(cycles: Cycles) -> Array:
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


def majority(cycles: Cycles, free: bool) -> tuple[Cycles, Array]:
    """The cycles of the commonest attractor, and whether each trajectory goes to it."""
    kept = settled(cycles)
    if free and kept.mean() < 0.5:  # the rhythm that was found may be the minority's
        rival = strongest_rhythm(cycles.signal, cycles.signal.only(~kept))
        if rival and (theirs := settled(rival)).sum() > kept.sum():
            cycles, kept = rival, theirs
    return cycles, kept


def unlike_periods(cycles: Cycles, trials: Array) -> dict[int, float]:
    """Each trial's period in samples if they clearly differ, and otherwise nothing."""
    many = len(set(trials)) >= MANY_TRIALS
    if many:
        counted = np.flatnonzero(np.bincount(cycles.segments[cycles.good]) >= MIN_CYCLES)
        own = {k: [cycles.only(cycles.segments == k)] for k in counted[spread(len(counted), 200)]}
    else:  # each is searched alone, since one template would bend them all to its period
        longest = np.argsort(-cycles.signal.lengths)[: MANY_TRIALS * (len(set(trials)) > 1)]
        own = {k: rank_rhythms(cycles.signal.only([k]))[:1] for k in longest}
    summaries = {
        k: (one.period, one.variation)
        for k in own
        for one in own[k]
        if one.good.sum() >= MIN_CYCLES
    }
    if not summaries:
        return {}
    owners = trials[list(summaries)]
    periods, variations = np.transpose(list(summaries.values()))
    by_trial = {int(trial): float(np.median(periods[owners == trial])) for trial in sorted(owners)}
    low, high = np.quantile(list(by_trial.values()), [0.1, 0.9] if many else [0, 1])
    return by_trial if np.log(high / low) > max(SAME_PERIOD, 2 * np.median(variations)) else {}
