"""Whether several trajectories are one oscillator: strays among many, and unlike sweeps."""

import numpy as np

from controller.arrays import Array
from trainer.rhythm.cycles import Cycles
from trainer.rhythm.period import choose_period, follow_rhythm
from trainer.rhythm.tape import Tape, spread

MANY_TRIALS = 30  # from here on, the majority defines the oscillator and the rest are strays
STRAY_DISTANCE = 0.4  # of the cycle's own size
STRAY_PERIOD = 0.08  # as a log ratio
STRAY_MARGIN = 8  # times the usual departure, where noise or slow attraction makes that larger
LEAST_SWEEP_CYCLES = 5  # to give a sweep a period of its own
SAME_PERIOD = 0.15  # as a log ratio; more if each sweep's own cycles vary more


def _least_of_each(pieces: Array, values: Array, count: int) -> Array:
    least = np.full(count, np.inf)
    np.minimum.at(least, pieces, values)
    return least


def settled(cycles: Cycles) -> Array:
    """Whether each trajectory ends on the cycle that most of them end on."""
    tape, count = cycles.tape, len(cycles.tape.starts)
    tail = np.maximum(0.4 * tape.lengths, 1.7 * cycles.period)
    late = cycles.good & (cycles.stops > (tape.stops - tail)[cycles.pieces])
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
        agrees &= _least_of_each(ends.pieces, departures, count) < limit
    return agrees


def majority(cycles: Cycles) -> tuple[Cycles, Array]:
    """The cycles of the commonest attractor, and whether each trajectory goes to it."""
    kept = settled(cycles)
    if kept.mean() < 0.5:  # the rhythm that was found may be the minority's
        rival = follow_rhythm(cycles.tape, cycles.tape.only(~kept))
        if rival and (theirs := settled(rival)).sum() > kept.sum():
            cycles, kept = rival, theirs
    return cycles, kept


def _summaries(cycles: Cycles) -> dict[int, tuple[float, float]]:
    pieces, lengths = cycles.pieces[cycles.good], cycles.lengths[cycles.good]
    counted = np.flatnonzero(np.bincount(pieces) >= LEAST_SWEEP_CYCLES)
    groups = {int(piece): lengths[pieces == piece] for piece in counted[spread(len(counted), 200)]}
    return {piece: (own.mean(), own.std() / own.mean()) for piece, own in groups.items()}


def _own_summaries(tape: Tape) -> dict[int, tuple[float, float]]:
    """Each trajectory is searched alone, since one template would bend them all to its period."""
    longest = np.sort(np.argsort(-tape.lengths, kind="stable")[:MANY_TRIALS])
    found = {int(piece): choose_period(tape.only([piece])) for piece in longest}
    return {
        piece: (own.period, own.variation)
        for piece, own in found.items()
        if own and own.good.sum() >= LEAST_SWEEP_CYCLES
    }


def unlike_periods(cycles: Cycles, trials: Array) -> dict[int, float]:
    """Each trial's period in samples if they clearly differ, and otherwise nothing."""
    count = len(set(trials))
    if count == 1:
        return {}
    many = count >= MANY_TRIALS
    summaries = _summaries(cycles) if many else _own_summaries(cycles.tape)
    if not summaries:
        return {}
    owners = trials[list(summaries)]
    periods, variations = np.transpose(list(summaries.values()))
    by_trial = {int(trial): float(np.median(periods[owners == trial])) for trial in sorted(owners)}
    low, high = np.quantile(list(by_trial.values()), [0.1, 0.9] if many else [0, 1])
    return by_trial if np.log(high / low) > max(SAME_PERIOD, 2 * np.median(variations)) else {}
