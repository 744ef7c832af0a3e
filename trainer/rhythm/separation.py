"""Tell a signal's rhythms apart: those that follow one another, and those that run together."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from controller.arrays import Array
from trainer.rhythm.cycles import BRIEF, FAINT, SAME_PERIOD, CycleSet, cut_cycles, log_ratio
from trainer.rhythm.evidence import coverage, is_rhythmic
from trainer.rhythm.period import (
    follow,
    in_groups,
    rank_rhythms,
    rank_with_envelope,
    strongest_rhythm,
    try_period,
)
from trainer.rhythm.signal import Signal

NEAR = 1.3  # the factor by which a period that was asked for may be off
RUNNING = 9  # cycles in a running median, which is more than a breath or an ectopic beat lasts
MAX_RATES = 4
STEP = 4  # standard deviations between two rates; adjoining parts of a drift are 3.5 apart
MIN_STEP = 0.2  # as a log ratio
LOCKED = 0.6  # mean resultant length; that of n unrelated marks is over it with chance e^(−0.36 n)


def _running_lengths(cycles: CycleSet) -> Array:
    return median_filter(np.log(cycles.lengths), RUNNING, mode="mirror")


def _commonest_rate(cycles: CycleSet) -> CycleSet:
    """The good cycles, but for spells of another length, or of a much worse fit."""
    good = cycles.only(cycles.good)
    lengths, misfits = _running_lengths(good), median_filter(1 - good.likeness, RUNNING)
    ordered = np.sort(lengths)
    counts = np.searchsorted(ordered, ordered + SAME_PERIOD / 2) - np.arange(len(ordered))
    usual = np.abs(lengths - ordered[counts.argmax() + counts.max() // 2]) < 0.1
    return good.only(usual & (misfits <= max(3 * np.quantile(misfits[usual], 0.25), 0.1)))


def _is_new(cycles: CycleSet, known: list[CycleSet]) -> bool:
    differs = all(log_ratio(cycles.period, other.period) > SAME_PERIOD for other in known)
    return bool(differs and cycles.good.sum() > RUNNING)


def _take_turns(rates: list[CycleSet]) -> bool:
    """Whether they are brief spells of one rate that swings, as a heart's does with each breath."""
    goods = [rate.only(rate.good) for rate in rates]
    order = np.argsort(np.concatenate([good.starts for good in goods]))
    owners = np.repeat(np.arange(len(goods)), list(map(len, goods)))[order]
    segments = np.concatenate([good.segments for good in goods])[order]
    switches = np.count_nonzero((np.diff(owners) != 0) & (np.diff(segments) == 0))
    return bool((switches - len(rates)) * 2 * RUNNING > len(order))


def _successive(cycles: CycleSet) -> list[CycleSet]:
    """Search again in what the commonest rate leaves over, and again in what that leaves."""
    rates: list[CycleSet] = []
    rest: Signal = cycles.signal
    found: CycleSet | None = cycles
    for _ in range(MAX_RATES):
        if not (found and (found := _commonest_rate(found)).good.any()):
            break
        rates += [replace(found, signal=cycles.signal)] * (not rates or _is_new(found, rates))
        rest = rest.between(found.starts, found.stops, BRIEF / 2 * found.period)
        found = strongest_rhythm(rest)
    others = [rate for rate in rates[1:] if rate.lengths.sum() > 0.1 * rates[0].lengths.sum()]
    if not others:
        return [cycles]
    # The first rate was found in the mixture, so it is looked for again without the others.
    starts, stops = np.hstack([(rate.starts, rate.stops) for rate in others])
    first = strongest_rhythm(cycles.signal.between(starts, stops, 2 * cycles.period))
    rates = [replace(first or rates[0], signal=cycles.signal), *others]
    if not all(rate.good.sum() > RUNNING for rate in rates) or _take_turns(rates):
        return [cycles]
    wander = max(max(_running_lengths(r.only(r.good)).std(), r.variation / 2) for r in rates)
    step = np.diff(np.sort(np.log([rate.period for rate in rates]))).min()
    return rates if step > max(MIN_STEP, STEP * wander) else [cycles]


def _are_locked(one: CycleSet, other: CycleSet) -> bool:
    """Whether the slower keeps to set phases of the faster, as harmonics and multiples do."""
    fast, slow = sorted([one, other], key=lambda cycles: cycles.period)
    turns = fast.turns(slow.starts[slow.good])
    turns = turns[np.isfinite(turns)]
    return any(abs(np.exp(1j * math.tau * k * turns).sum()) >= LOCKED * len(turns) for k in (1, 2))


def _without(slow: CycleSet, fast: CycleSet) -> CycleSet:
    smooth = slow.signal.slower_than(fast.period)
    tried = try_period(smooth, slow.period)
    cycles = tried and is_rhythmic(tried) and cut_cycles(smooth, tried.template)
    return cycles if cycles and coverage(cycles) > 0.9 * coverage(slow) else slow


def separate_rhythms(signal: Signal) -> tuple[list[CycleSet], list[CycleSet]]:
    """The strongest rhythm at each of its rates, and the other rhythms that run along with it."""
    ranked = rank_with_envelope(signal)
    if not (ranked and (strongest := follow(ranked[0], signal))):
        return [], []
    rates = _successive(strongest)
    others: list[CycleSet] = []
    slower = rank_rhythms(signal.slower_than(max(rate.period for rate in rates)))[:1]
    for other in slower + ranked[1:]:
        faint = coverage(other) < 0.5 or other.usual_size < FAINT * strongest.usual_size
        if faint or not _is_new(other, rates + others):
            continue
        known = rates + others
        if len(rates) == 1 and other.period < rates[0].period:
            # A faster rhythm pulls the marks into step with itself, so they are set without it.
            known[0] = _without(rates[0], other)
        apart = other in slower or not any(_are_locked(other, each) for each in known)
        if apart and (cycles := follow(other, signal)):
            rates[0] = known[0]
            others.append(cycles)
            if (
                other in ranked[1:2]
                and other.signal.sums is strongest.signal.sums
                and not rates[1:]
            ):
                # The pattern in the fast cycles drifts, so it is a rhythm of its own.
                rest = replace(signal.slower_than(cycles.period), longest=NEAR * rates[0].period)
                rates[0], others[-1] = cycles, strongest_rhythm(rest) or rates[0]
    return rates, others


def rhythm_near(signal: Signal, period: float, found: list[CycleSet]) -> CycleSet | None:
    """The nearest of the rhythms found, a pattern of their cycles, or one that a search shows."""

    def nearest(rhythms: Iterable[CycleSet | None]) -> CycleSet | None:
        near = [each for each in rhythms if each and period / NEAR < each.period < period * NEAR]
        return min(near, key=lambda cycles: float(log_ratio(cycles.period, period)), default=None)

    groups = (in_groups(humps, round(period / humps.period)) for humps in found)
    if cycles := nearest(found) or nearest(groups):
        return cycles
    if faster := [cycles.period for cycles in found if cycles.period < period]:
        signal = signal.slower_than(max(faster))
    ranked = rank_with_envelope(replace(signal, shortest=period / NEAR, longest=period * NEAR))
    if not (cycles := nearest(follow(best, signal) for best in ranked[:1])):
        return None
    # Each trial is later searched alone, and must be free to show another period.
    return replace(cycles, signal=replace(cycles.signal, shortest=signal.shortest, longest=np.inf))
