"""Oscillations that are not a limit cycle: ringing that dies out, and chaos."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

from controller.arrays import Array
from trainer.rhythm.cycles import Cycles
from trainer.rhythm.evidence import RICH_WAVE_SHARE, fundamental_share
from trainer.rhythm.tape import Tape, spread, strip_of

LEAST_DECAY = 0.003  # of the size, a cycle: slower than this passes for a steady rhythm
FADED = 0.4  # of the first size
CLEAN_LIKENESS = 0.9
MOST_STATES = 1000  # compared with each other in the search for chaos
LEAST_STATES = 16
HORIZON = 8  # cycles over which neighbours are watched
LEAST_GROWTH = 1.13  # of their distance, a cycle; the Rössler attractor has about 1.5
PEAK_SURVEY_SAMPLES = 400_000


def _always_shrinks(cycles: Cycles) -> bool:
    """Near a limit cycle, small orbits hold or grow. In ringing they shrink as large ones do."""
    first = cycles.pairs(cycles.likeness > CLEAN_LIKENESS)
    if len(first) < 2:
        return False
    first = first[np.argsort(cycles.sizes[first])]
    decays = np.log(cycles.sizes[first] / cycles.sizes[first + 1])
    small, large = (np.median(half) for half in np.array_split(decays, 2))
    smallest = np.median(np.array_split(decays, 5)[0])
    always = np.mean(decays > 0) > 0.8 and decays.sum() > -np.log(FADED) / 2
    even = np.median(np.abs(decays - np.median(decays))) < 0.35 * np.median(decays)
    return bool(always and even and min(small, smallest) > max(LEAST_DECAY, 0.4 * large))


def _fades_away(cycles: Cycles) -> bool:
    """The same for noisy data: most runs dwindle steadily to a fraction of their first size."""
    fading = 0
    for run in cycles.runs(cycles.good):
        if len(run) >= 6:
            sizes = cycles.sizes[run]
            early, middle, late = (np.log(np.median(part)) for part in np.array_split(sizes, 3))
            steady = spearmanr(run, sizes).statistic < -0.95 if np.ptp(sizes) else False
            faded = sizes[-3:].mean() < FADED * sizes[:3].mean()
            fading += len(run) * (steady and faded and middle - late > 0.5 * (early - middle))
    return bool(fading > 0.6 * cycles.good.sum())


def dies_out(cycles: Cycles) -> bool:
    """Ringing is a plain wave. Spikes or beats that shrink are a sensor that is losing contact."""
    plain = fundamental_share(cycles) > RICH_WAVE_SHARE
    return plain and (_always_shrinks(cycles) or _fades_away(cycles))


@dataclass(frozen=True)
class Neighbours:
    """What becomes of the nearest pairs of states. Distances are in that of a random pair."""

    forecast_error: float  # their distance one event on, for all but the worst quarter
    parting: bool  # whether it grows from there
    last_distance: float
    variety: float  # the random pair's distance, over a state's own size
    restless: bool  # whether the states keep jumping about, rather than drift or settle


def _watch_neighbours(states: Array, lasting: Callable[[int], Array]) -> Neighbours | None:
    """`states` is [events, features]; `lasting(lag)` gives the events that `lag` more follow."""
    enough = max(LEAST_STATES, len(states) / 4)
    horizon = sum(len(lasting(lag)) >= enough for lag in range(1, HORIZON + 1))
    if not horizon:
        return None
    first = lasting(horizon)
    first = first[spread(len(first), MOST_STATES)]
    distances = cdist(states[first], states[first])
    distances[np.abs(first[:, None] - first) <= 1] = np.inf
    nearest = first[distances.argmin(axis=1)]
    anyone = np.random.default_rng(0).permutation(first)

    def apart(these: Array, those: Array, quantile: float = 0.5) -> float:
        return float(np.quantile(np.linalg.norm(states[these] - states[those], axis=1), quantile))

    usual = apart(first + 1, anyone + 1) + 1e-12
    # The nearest neighbour is near partly by luck, so growth is counted from the event after.
    since = min(1, horizon - 1)
    lags = np.arange(since, horizon + 1)
    gaps = np.array([apart(first + lag, nearest + lag) for lag in lags])
    growing = gaps > gaps[0] * LEAST_GROWTH ** (lags - since)
    spread_before, spread_after = (states[first + lag].var(axis=0).sum() for lag in (0, 1))
    return Neighbours(
        forecast_error=apart(first + 1, nearest + 1, 0.75) / usual,
        parting=bool(growing[len(lags) // 2 :].any()),
        last_distance=gaps[-1] / usual,
        variety=usual / np.linalg.norm(states[first], axis=1).mean(),
        restless=apart(first, first + 1) > 0.5 * usual and spread_after > 0.7 * spread_before,
    )


def cycles_are_chaotic(cycles: Cycles) -> bool:
    """Chaos that keeps good time, as Rössler's does, shows in the sizes of its cycles."""
    some = cycles.only(np.arange(len(cycles)) < 5 * MOST_STATES)
    profiles = some.profiles(None)
    states = (profiles - profiles.mean(axis=(0, 1))).reshape(len(some), -1)
    seen = _watch_neighbours(states, lambda lag: some.pairs(some.audible, lag))
    if not seen:
        return False
    return seen.variety > 0.05 and seen.restless and seen.forecast_error < 0.3 and seen.parting


def peaks_are_chaotic(tape: Tape) -> bool:
    """For a tape without clear cycles: whether the lead-up to each peak fixes the next one."""
    excerpts = tape.excerpts(PEAK_SURVEY_SAMPLES / 100, 100)
    strip = strip_of(excerpts, 1.0, np.inf, 1)
    peaks, _ = find_peaks(strip.values[:, -1], prominence=0.5, wlen=4001)
    peaks = peaks[strip.real[peaks - 1] & strip.real[peaks + 1]]
    if len(peaks) < LEAST_STATES:
        return False
    pieces, span = strip.pieces[peaks], np.median(np.diff(peaks))
    centres = strip.centres[peaks, None] - span * np.linspace(0, 0.5, 8)
    states = excerpts.mean(pieces[:, None], centres, span / 16).reshape(len(peaks), -1)
    seen = _watch_neighbours(states, lambda lag: np.flatnonzero(pieces[lag:] == pieces[:-lag]))
    # Stricter than for cycles: the several peaks of a periodic wave foretell each other too.
    return bool(seen and seen.forecast_error < 0.25 and seen.parting and seen.last_distance > 0.04)
