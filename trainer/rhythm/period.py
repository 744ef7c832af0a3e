"""Of the periods that a signal suggests, choose the rhythm's own: not a harmonic, nor a wander."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from controller.arrays import Array
from trainer.rhythm.cycles import BINS, BRIEF, CycleSet, cut_cycles, log_ratio
from trainer.rhythm.evidence import (
    CLEAN_MISFIT,
    PLAIN_WAVE_SHARE,
    RICH_WAVE_SHARE,
    STEADY_LENGTH,
    coverage,
    cycles_are_chaotic,
    fundamental_share,
    harmonic_powers,
    is_rhythmic,
    misfit,
)
from trainer.rhythm.marks import learn_template
from trainer.rhythm.signal import Signal
from trainer.rhythm.spectrum import candidate_periods

TRIAL_PERIODS = 150  # of the signal, on which each candidate is tried
SLOW_PATTERN = 4  # cycles: from here on a pattern may be another rhythm, such as breathing
ENVELOPE_MARGIN = 4  # in strength: where the waveform repeats too, it gives the sharper marks
PAUSE = 0.25  # of a burst's size
MAX_HUMPS = 6  # alike enough to be taken for cycles, in one true cycle


def try_period(signal: Signal, period: float) -> CycleSet | None:
    long_enough = signal.lengths > period
    if not long_enough.any():
        return None
    excerpts = signal.only(long_enough).excerpts(period, TRIAL_PERIODS)
    template = learn_template(excerpts, period)
    return cut_cycles(excerpts, template) if template else None


def _strength(cycles: CycleSet, weighting: float) -> float:
    powers = harmonic_powers(cycles)
    frequencies = np.arange(1, len(powers) + 1) / cycles.period
    return float(powers @ frequencies**weighting * coverage(cycles))


def _stays_locked(cycles: CycleSet, profiles: Array, humps: int, faint: bool = False) -> bool:
    """Whether a pattern keeps step with the cycles, as an unrelated slow rhythm does not.

    It must hold a good share of their differences or, if it may be `faint`, more than chance gives.
    """
    locked = total = chance = 0.0
    for run in cycles.runs(cycles.present):
        groups = profiles[run[: len(run) // humps * humps]].reshape(-1, humps, profiles[0].size)
        if len(groups) > 1:
            departures = groups - groups.mean(axis=1, keepdims=True)
            locked += len(groups) * np.sum(departures.mean(axis=0) ** 2)
            total += np.sum(departures**2)
            chance += np.sum(departures**2) / len(groups)
    return locked > 0.4 * total or (faint and locked > 3 * chance)


def _humps(cycles: CycleSet) -> int:
    """How many of these cycles make up a true one: more than 1 if they take turns in a pattern."""
    plain = fundamental_share(cycles) > PLAIN_WAVE_SHARE
    # Samples that hit and miss a sharp edge by turns make a pattern too, of less than this size.
    later = replace(cycles, starts=cycles.starts + 0.7, stops=cycles.stops + 0.7)
    sampling = np.median(
        np.mean((later.shapes - cycles.shapes) ** 2, axis=1).sum(axis=1) / cycles.sizes**2
    )
    for humps in range(2, MAX_HUMPS + 1):
        first = cycles.pairs(cycles.present, humps)
        if len(first) < max(2, len(cycles) / 4):
            break
        # Under a rich waveform, a slow swell of the baseline is another process, such as breathing.
        profiles = cycles.profiles(humps if plain or humps == 2 else 1)
        if plain:  # what is left of the higher harmonics is noise
            profiles = uniform_filter1d(profiles, BINS // 3, axis=1)
        energy = np.median(np.sum(profiles[first] ** 2, axis=(1, 2)))
        changes = [
            np.sum((profiles[first + lag] - profiles[first]) ** 2, axis=(1, 2)) / energy
            for lag in range(1, humps + 1)
        ]
        # The pattern must hold nearly throughout: a run of ectopic beats is not the rhythm.
        within, across = np.median(changes[:-1], axis=1).min(), np.quantile(changes[-1], 0.75)
        closely = 0.7 if len(first) >= 2 * humps else 0.1
        clear = across < closely * within and within - across > 0.1
        clear = clear and (humps < SLOW_PATTERN or _stays_locked(cycles, profiles, humps))
        if humps == 2 and len(first) > BRIEF and within - np.median(changes[-1]) > 0.1:
            # Dawn and dusk differ in noisy counts, if only on average.
            clear = clear or _stays_locked(cycles, profiles, humps, faint=True)
        exact = across < 0.01 * within and within > 0.01
        if (clear or exact) and within > sampling:
            return humps
    return 1


def _whole_cycles(signal: Signal, cycles: CycleSet) -> CycleSet:
    humps = _humps(cycles)
    if humps == 1 or cycles_are_chaotic(cycles):  # chaos often comes close to a pattern
        return cycles
    whole = try_period(signal, humps * cycles.period)
    # Too few whole cycles to show a rhythm still explain a harmonic, whose cycles are unlike.
    sure = whole and (is_rhythmic(whole) or (len(whole) < 4 and misfit(cycles) > CLEAN_MISFIT))
    return _whole_cycles(signal, whole) if whole and sure else cycles


def in_groups(cycles: CycleSet, humps: int) -> CycleSet | None:
    """Cycles of that many humps, as the user expects, unless the humps are plainly all alike."""
    if not (1 < humps <= MAX_HUMPS and _stays_locked(cycles, cycles.profiles(humps), humps, True)):
        return None
    whole = try_period(cycles.signal, humps * cycles.period)
    return follow(whole, cycles.signal) if whole else None


def _comes_in_bursts(fast: CycleSet, slow: CycleSet) -> bool:
    """Whether the fast rhythm starts and stops within each cycle of the slow one."""
    room = 3 * fast.period < slow.period < slow.signal.lengths.mean() / 2
    if not room or slow.good.sum() < BRIEF:
        return False
    some = slow.only(np.flatnonzero(slow.good)[: 3 * BRIEF])
    centres = some.starts[:, None] + np.outer(some.lengths, np.linspace(0, 1, 16 * BINS))
    waves = replace(fast.signal, starts=slow.signal.starts, stops=slow.signal.stops)
    band = waves.bandpass(some.segments[:, None], centres, fast.period / 8, fast.period)
    power = np.mean(band**2 @ fast.template.weights, axis=0)
    power = uniform_filter1d(power, math.ceil(len(power) * fast.period / slow.period), mode="wrap")
    return bool(power.min() < PAUSE**2 * power.max())


def _repeats_within(slow: CycleSet, fast: CycleSet) -> bool:
    """Whether each slow cycle is just several fast ones."""
    times = round(slow.period / fast.period)
    powers = harmonic_powers(slow)
    whole = times > 1 and abs(times * fast.period / slow.period - 1) < 0.05
    return bool(whole and powers[times - 1 :: times].sum() > 0.7 * powers.sum())


def _strongest(rhythms: list[CycleSet], tried: list[CycleSet]) -> CycleSet:
    """A multiple of the period is as strong as the period, and steadier, but gives way to it."""
    best = max(rhythms, key=lambda cycles: _strength(cycles, cycles.signal.weighting))
    return next((fast for fast in rhythms + tried if _repeats_within(best, fast)), best)


def rank_rhythms(signal: Signal) -> list[CycleSet]:
    """The cycles, on excerpts, of each candidate that is a rhythm.

    The signal's own comes first, and then the one whose pattern that is, which may be the same.
    """
    tried = (try_period(signal, period) for period in candidate_periods(signal))
    candidates = sorted(filter(None, tried), key=lambda cycles: cycles.period)
    if not (rhythms := list(filter(is_rhythmic, candidates))):
        return []
    chosen = _strongest(rhythms, candidates)
    bursts = [slow for slow in rhythms if _comes_in_bursts(chosen, slow)]
    chosen = _strongest(bursts or [chosen], [])
    whole = _whole_cycles(signal, chosen)
    return [whole if whole.period < signal.longest else chosen, chosen, *rhythms]


def rank_with_envelope(signal: Signal) -> list[CycleSet]:
    """The same, with a beat whose bursts do not repeat wave for wave, as in heart sounds."""
    waves = rank_rhythms(signal)
    if waves and coverage(waves[0]) > 0.9 and fundamental_share(waves[0]) < RICH_WAVE_SHARE:
        return waves  # the waves within a burst are plain ones
    envelope = signal.envelope()
    beat = rank_rhythms(envelope)[:1] if envelope else []
    if beat and waves:
        ratio = _strength(beat[0], signal.weighting) / _strength(waves[0], signal.weighting)
        better = ratio > ENVELOPE_MARGIN or _comes_in_bursts(waves[0], beat[0])
        if not better or beat[0].variation > STEADY_LENGTH:
            return waves + beat
    return beat + waves


def _centred(cycles: CycleSet) -> CycleSet:
    """A rate that swings or drifts widely stays within reach only of a template in its middle."""

    def roughness(each: CycleSet) -> float:
        """A mark that is missed or is one too many makes a leap in the lengths, or a gap."""
        return float(np.abs(np.diff(np.log(each.lengths))).sum() / len(each) - coverage(each))

    if cycles.variation < 0.1:
        return cycles
    templates = (
        learn_template(cycles.signal, stretch * cycles.period) for stretch in (1, 1.12, 1.25)
    )
    tried = (cut_cycles(cycles.signal, template) for template in templates if template)
    alike = [each for each in tried if each and log_ratio(each.period, cycles.period) < 0.25]
    return min([cycles, *alike], key=roughness)


def follow(chosen: CycleSet, signal: Signal, example: Signal | None = None) -> CycleSet | None:
    """All the cycles in `signal`'s segments, by a template learned afresh on those of `example`."""
    signal, example = (
        replace(chosen.signal, starts=part.starts, stops=part.stops)
        for part in (signal, example or signal)
    )
    return cut_cycles(signal, _centred(try_period(example, chosen.period) or chosen).template)


def strongest_rhythm(signal: Signal, example: Signal | None = None) -> CycleSet | None:
    """All the cycles of the rhythm that the signal shows, or that a part of it does."""
    ranked = rank_rhythms(example or signal)
    return follow(ranked[0], signal, example) if ranked else None
