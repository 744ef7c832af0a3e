"""Of the periods that a tape suggests, choose the rhythm's own: not a harmonic, nor a wander."""

import numpy as np

from trainer.rhythm.candidates import FREQUENCY_WEIGHT, candidate_periods
from trainer.rhythm.cycles import BRIEF, Cycles, cut_cycles
from trainer.rhythm.evidence import coverage, fundamental_share, harmonic_powers, is_rhythmic
from trainer.rhythm.marks import learn_template
from trainer.rhythm.tape import Tape

TRIAL_PERIODS = 150  # of the tape, on which each candidate is tried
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


def _humps(cycles: Cycles) -> int:
    """How many of these cycles make up a true one: more than 1 if they take turns in a pattern."""
    plain = fundamental_share(cycles) > 0.9
    for humps in range(2, MOST_HUMPS + 1):
        first = cycles.pairs(cycles.audible, humps)
        if len(first) < 2 * humps:
            break
        # Under a rich waveform, a slow swell of the baseline is another process, such as breathing.
        profiles = cycles.profiles(humps if plain or humps == 2 else 1)
        energy = np.median(np.sum(profiles[first] ** 2, axis=(1, 2)))
        changes = [
            np.sum((profiles[first + lag] - profiles[first]) ** 2, axis=(1, 2)) / energy
            for lag in range(1, humps + 1)
        ]
        # The pattern must hold nearly throughout: a run of ectopic beats is not the rhythm.
        within, across = np.median(changes[:-1], axis=1).min(), np.quantile(changes[-1], 0.75)
        clear = across < 0.7 * within and within - across > 0.1
        exact = across < 0.01 * within and within > 0.01
        if clear or exact:
            return humps
    return 1


def _whole_cycles(tape: Tape, cycles: Cycles) -> Cycles:
    humps = _humps(cycles)
    whole = try_period(tape, humps * cycles.period) if humps > 1 else None
    return _whole_cycles(tape, whole) if whole and is_rhythmic(whole) else cycles


def _comes_in_bursts(fast: Cycles, slow: Cycles) -> bool:
    """Whether the fast rhythm starts and stops within each cycle of the slow one."""
    runs = [fast.lengths[run].sum() for run in fast.runs(fast.good)]
    return bool(np.quantile(runs, 0.9) < slow.period and slow.good.sum() >= BRIEF)


def choose_period(tape: Tape) -> Cycles | None:
    """The rhythm's cycles on excerpts of the tape, or None if it has no rhythm."""
    trials = (try_period(tape, period) for period in candidate_periods(tape))
    rhythms = sorted((c for c in trials if c and is_rhythmic(c)), key=lambda c: c.period)
    if not rhythms:
        return None
    strengths = np.array([_strength(cycles) for cycles in rhythms])
    # A multiple of the period is as strong as the period, so the shortest strong one is taken.
    chosen = rhythms[int(np.argmax(strengths >= 0.6 * strengths.max()))]
    bursts = (slow for slow in rhythms if _comes_in_bursts(chosen, slow))
    return _whole_cycles(tape, next(bursts, chosen))


def follow_rhythm(tape: Tape, example: Tape) -> Cycles | None:
    """All the tape's cycles of the rhythm that `example`, a part of it, shows."""
    chosen = choose_period(example)
    trial = chosen and (try_period(example, chosen.period) or chosen)
    return cut_cycles(tape, trial.template) if trial else None
