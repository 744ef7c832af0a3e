"""What a recording's rhythm is: the strongest apart from any hum, or the one that is asked for."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.recording import Recording
from trainer.rhythm.artefacts import other_views
from trainer.rhythm.band import band_rhythm, suggested_band
from trainer.rhythm.cycles import SAME_PERIOD, CycleSet, log_ratio
from trainer.rhythm.evidence import CLEAN_MISFIT, coverage, fundamental_share, misfit
from trainer.rhythm.hum import (
    AT_ONCE,
    HUM_TRACE,
    Hum,
    find_hum,
    hum_warnings,
    only_hum,
)
from trainer.rhythm.passband import parse_band
from trainer.rhythm.period import rank_rhythms
from trainer.rhythm.result import Rhythm, duration
from trainer.rhythm.separation import NEAR, rhythm_near, separate_rhythms
from trainer.rhythm.signal import Signal, signal_of
from trainer.rhythm.trials import trial_by_trial
from trainer.rhythm.verdict import judge, no_rhythm, summary, too_few

MAX_VIEWED = 2**26  # values: more leave no memory for a second view
HUM_SHARE = 0.5  # of hum's power, at least, is in its line. A neuron at that rate has far less
# The slowest trial's period over the fastest's. A model that was trained under a stimulus follows
# a factor of 2.6, so this leaves each a fifth of its rate to drift by.
WIDEST = 1.8


def _check_period(period: float | None) -> None:
    if period is not None and not (isinstance(period, Real) and 0 < period < math.inf):
        raise PhasesyncError(f"{option('period')} must be a positive number, not {period!r}.")


def choose_rhythm(recording: Recording, period: float | None = None, band: Any = None) -> Rhythm:
    """The rhythm in `band`, or else a limit cycle. If that is refused, a band may be suggested."""
    if band is None:
        rhythm = find_rhythm(recording, period)
    else:
        _check_period(period)
        rhythm = band_rhythm(recording, parse_band(band), period)
    if rhythm.refusal and (advice := suggested_band(recording)):
        return replace(rhythm, refusal=f"{rhythm.refusal}\n{advice}")
    return rhythm


def find_rhythm(
    recording: Recording, period: float | None = None, widest: float = WIDEST
) -> Rhythm:
    """The strongest rhythm, or the one near `period`, which is in the recording's unit of time.

    Under a stimulus, trials may have periods of their own, which differ by up to `widest` times.
    What rules out training is in the result's `refusal`. Only a wrong `period` raises an error.
    """
    _check_period(period)
    rhythm = _one_rhythm(recording, period)
    if recording.stimuli and period is None:
        rhythm = trial_by_trial(recording, rhythm, _one_rhythm, widest)
    return replace(rhythm, refusal=rhythm.refusal or too_few(recording, rhythm))


def _one_rhythm(recording: Recording, period: float | None = None) -> Rhythm:
    wanted = period and period / recording.dt
    hum = _hum(recording)
    signal, rates, others, cycles = _best_search(recording.trajectories, hum, wanted)
    found = rates + others
    if hum and _means_the_hum(hum, cycles, wanted):  # an oscillator may run at its frequency
        cycles = rhythm_near(signal_of(recording.trajectories), 1 / hum.frequency, [])
        found = found if wanted else []
    if wanted and not cycles:
        known = "; ".join(summary(recording, each).describe(recording) for each in found)
        raise PhasesyncError(
            f"{recording.name} has no rhythm with a period near {duration(recording, wanted)}. "
            f"Found: {known or 'none'}.\n"
            f"Give {option('period')} in the recording's unit of time, or leave it out."
        )
    rhythm = (
        judge(recording, cycles, rates, others, wanted) if cycles else no_rhythm(recording, signal)
    )
    warnings = hum_warnings(recording, cycles, hum)
    is_line = hum and cycles and not wanted and hum.is_near(cycles)
    if cycles and is_line and fundamental_share(cycles) > HUM_SHARE:
        rhythm, warnings = replace(rhythm, refusal=only_hum(recording, cycles.period)), []
    listing = rhythm.found + [
        summary(recording, each)
        for each in found
        if rhythm.period and log_ratio(each.period * recording.dt, rhythm.period) > SAME_PERIOD
    ]
    if len(listing) > 1 and not (wanted or rhythm.refusal or rhythm.strays):
        warnings.append(
            f"{'The rate changes' if len(rates) > 1 else 'There are several rhythms'}: "
            f"{'; '.join(each.describe(recording) for each in listing)}. The first is taken. "
            f"Choose another with {option('period')}."
        )
    return replace(rhythm, found=listing, warnings=warnings + rhythm.warnings)


def _hum(recording: Recording) -> Hum | None:
    """The highest line that is no harmonic of the recording's rhythm."""
    lines = find_hum(recording)
    if lines and (ranked := rank_rhythms(signal_of(recording.trajectories))):
        lines = [line for line in lines if not line.is_harmonic_of(ranked[0])]
    return next(iter(lines), None)


def _means_the_hum(hum: Hum, cycles: CycleSet | None, wanted: float | None) -> bool:
    if cycles and hum.is_near(cycles):
        return True
    if not wanted:
        return not cycles
    nearest = log_ratio(cycles.period, wanted) if cycles else math.log(NEAR)
    return bool(log_ratio(1 / hum.frequency, wanted) < nearest)


class Search(NamedTuple):
    signal: Signal
    rates: list[CycleSet]  # the strongest rhythm, at each of its rates
    others: list[CycleSet]  # the rhythms that run along with it
    taken: CycleSet | None

    def is_better_than(self, other: "Search") -> bool:
        if not (self.taken and other.taken):
            return bool(self.taken or (self.rates and not other.rates and not other.taken))
        # A view that flattens spikes may show only a slow wave beneath them.
        as_fast = self.taken.period < 2 * NEAR * other.taken.period
        as_full = coverage(self.taken) > coverage(other.taken) - 1 / len(other.taken)
        return as_fast and as_full and misfit(self.taken) < misfit(other.taken)


def _search(signal: Signal, hum: Hum | None, wanted: float | None) -> Search:
    rates, others = separate_rhythms(signal)
    if rates and hum and hum.may_have_left(rates[0]):
        slower = separate_rhythms(signal.slower_than(1 / hum.frequency))
        rates, others = slower if slower[0] else (rates, others)
    taken = rhythm_near(signal, wanted, rates + others) if wanted else next(iter(rates), None)
    return Search(signal, rates, others, taken)


def _best_search(trajectories: list[Array], hum: Hum | None, wanted: float | None) -> Search:
    """In the recording as it is and, if that shows no clean cycles, in other views of it."""
    # What is left of a channel that held only hum must not be blown up into a rhythm.
    least = HUM_TRACE * max(trajectories, key=len)[:AT_ONCE].std(axis=0) if hum else 0

    def cleaned() -> list[Array]:  # made anew for the other views, so that no search holds it
        return [hum.removed_from(x) for x in trajectories] if hum else trajectories

    best = _search(signal_of(cleaned(), least), hum, wanted)
    clean = best.taken and misfit(best.taken) < CLEAN_MISFIT
    if clean or sum(x.size for x in trajectories) > MAX_VIEWED:
        return best
    for view in other_views(cleaned()):
        other = _search(signal_of(view, least), hum, wanted)
        best = other if other.is_better_than(best) else best
    return best
