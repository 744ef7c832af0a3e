"""Of the periods that a tape suggests, choose the rhythm's own: not a harmonic, nor a wander."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from controller.arrays import Array
from trainer.rhythm.candidates import FREQUENCY_WEIGHT, candidate_periods
from trainer.rhythm.cycles import BINS, BRIEF, Cycles, cut_cycles
from trainer.rhythm.dynamics import cycles_are_chaotic
from trainer.rhythm.evidence import (
    PLAIN_WAVE_SHARE,
    coverage,
    fundamental_share,
    harmonic_powers,
    is_rhythmic,
)
from trainer.rhythm.marks import learn_template
from trainer.rhythm.tape import Tape

TRIAL_PERIODS = 150  # of the tape, on which each candidate is tried
RESOLVED = 6  # samples to a wave of the mean harmonic
SLOW_PATTERN = 4  # cycles: from here on a pattern may be another rhythm, such as breathing
MOST_HUMPS = 6  # alike enough to be taken for cycles, in one true cycle


def try_period(tape: Tape, period: float) -> Cycles | None:
    long_enough = tape.lengths > period
    if not long_enough.any():
        return None
    excerpts = tape.only(long_enough).excerpts(period, TRIAL_PERIODS)
    template = learn_template(excerpts, period)
    return cut_cycles(excerpts, template) if template else None


def _strength(cycles: Cycles) -> float:
    powers = harmonic_powers(cycles)
    frequencies = np.arange(1, len(powers) + 1) / cycles.period
    return float(powers @ frequencies**FREQUENCY_WEIGHT * coverage(cycles))


def _stays_locked(cycles: Cycles, profiles: Array, humps: int) -> bool:
    """Whether a pattern keeps step with the cycles, as an unrelated slow rhythm does not."""
    locked = total = 0.0
    for run in cycles.runs(cycles.audible):
        groups = profiles[run[: len(run) // humps * humps]].reshape(-1, humps, profiles[0].size)
        if len(groups) > 1:
            departures = groups - groups.mean(axis=1, keepdims=True)
            locked += len(groups) * np.sum(departures.mean(axis=0) ** 2)
            total += np.sum(departures**2)
    return locked > 0.4 * total


def _humps(cycles: Cycles) -> int:
    """How many of these cycles make up a true one: more than 1 if they take turns in a pattern."""
    powers = harmonic_powers(cycles)
    mean_harmonic = np.average(np.arange(1, len(powers) + 1), weights=powers)
    plain = fundamental_share(cycles) > PLAIN_WAVE_SHARE
    if not plain and cycles.period < RESOLVED * mean_harmonic:
        return 1  # a spike that the samples hit and miss by turns makes a pattern of its own
    for humps in range(2, MOST_HUMPS + 1):
        first = cycles.pairs(cycles.audible, humps)
        if len(first) < max(2 * humps, len(cycles) / 4):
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
        clear = across < 0.7 * within and within - across > 0.1
        clear = clear and (humps < SLOW_PATTERN or _stays_locked(cycles, profiles, humps))
        exact = across < 0.01 * within and within > 0.01
        if clear or exact:
            return humps
    return 1


def _whole_cycles(tape: Tape, cycles: Cycles) -> Cycles:
    humps = _humps(cycles)
    if humps == 1 or cycles_are_chaotic(cycles):  # chaos often comes close to a pattern
        return cycles
    whole = try_period(tape, humps * cycles.period)
    return _whole_cycles(tape, whole) if whole and is_rhythmic(whole) else cycles


def _comes_in_bursts(fast: Cycles, slow: Cycles) -> bool:
    """Whether the fast rhythm starts and stops within each cycle of the slow one."""
    runs = [fast.lengths[run].sum() for run in fast.runs(fast.good)]
    room = slow.period > 3 * fast.period and slow.tape.lengths.mean() > 2 * slow.period
    return bool(room and np.quantile(runs, 0.9) < slow.period and slow.good.sum() >= BRIEF)


def _repeats_within(slow: Cycles, fast: Cycles) -> bool:
    """Whether each slow cycle is just several fast ones."""
    times = round(slow.period / fast.period)
    powers = harmonic_powers(slow)
    whole = times > 1 and abs(times * fast.period / slow.period - 1) < 0.05
    return bool(whole and powers[times - 1 :: times].sum() > 0.7 * powers.sum())


def choose_period(tape: Tape) -> Cycles | None:
    """The rhythm's cycles on excerpts of the tape, or None if it has no rhythm."""
    trials = (try_period(tape, period) for period in candidate_periods(tape))
    rhythms = sorted((c for c in trials if c and is_rhythmic(c)), key=lambda c: c.period)
    if not rhythms:
        return None
    strengths = np.array([_strength(cycles) for cycles in rhythms])
    # A multiple of the period is as strong as the period, so the shortest strong one is taken.
    chosen = rhythms[int(np.argmax(strengths >= 0.6 * strengths.max()))]
    chosen = next((fast for fast in rhythms if _repeats_within(chosen, fast)), chosen)
    bursts = (slow for slow in rhythms if _comes_in_bursts(chosen, slow))
    return _whole_cycles(tape, next(bursts, chosen))


def follow_rhythm(tape: Tape, example: Tape) -> Cycles | None:
    """All the tape's cycles of the rhythm that `example`, a part of it, shows."""
    chosen = choose_period(example)
    trial = chosen and (try_period(example, chosen.period) or chosen)
    return cut_cycles(tape, trial.template) if trial else None
