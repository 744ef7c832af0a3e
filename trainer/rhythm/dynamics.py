"""Oscillations that are not a limit cycle: ringing that dies out, and chaos."""

from collections.abc import Callable

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

from controller.arrays import Array
from trainer.rhythm.cycles import Cycles
from trainer.rhythm.tape import Tape, spread, strip_of

LEAST_DECAY = 0.003  # of the size, a cycle: slower than this passes for a steady rhythm
FADED = 0.35  # of the first size
CLEAN_LIKENESS = 0.9
MOST_STATES = 1000  # compared with each other in the search for chaos
LEAST_STATES = 18
HORIZON = 4  # cycles over which neighbours are watched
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
    shrinks = np.mean(decays > 0) > 0.8 and min(small, smallest) > max(LEAST_DECAY, 0.4 * large)
    return bool(shrinks)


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
    return _always_shrinks(cycles) or _fades_away(cycles)


def _neighbours_part(states: Array, lasting: Callable[[int], Array]) -> bool:
    """Whether each state [events, features] fixes the next, yet near ones drift apart.

    `lasting(lag)` gives the events that `lag` more follow without a break.
    """
    horizon = next(
        (lag for lag in range(HORIZON, 0, -1) if len(lasting(lag)) >= len(states) / 4), 0
    )
    if not horizon or len(first := lasting(horizon)) < LEAST_STATES:
        return False
    first = first[spread(len(first), MOST_STATES)]
    distances = cdist(states[first], states[first])
    distances[np.abs(first[:, None] - first) <= 1] = np.inf
    nearest = first[distances.argmin(axis=1)]
    anyone = np.random.default_rng(0).permutation(first)

    def apart(these: Array, those: Array, quantile: float = 0.5) -> float:
        return float(np.quantile(np.linalg.norm(states[these] - states[those], axis=1), quantile))

    usual = apart(first + 1, anyone + 1)
    varied = usual > 0.05 * np.linalg.norm(states[first] - states.mean(), axis=1).mean()
    restless = apart(first, first + 1) > 0.5 * usual and usual > 0.8 * apart(first, anyone)
    determined = apart(first + 1, nearest + 1, 0.75) < 0.45 * usual
    # The nearest neighbour is near partly by luck, so growth is counted from the step after.
    since = min(1, horizon - 1)
    growth = 1.15 ** (horizon - since) * apart(first + since, nearest + since)
    return varied and restless and determined and apart(first + horizon, nearest + horizon) > growth


def cycles_are_chaotic(cycles: Cycles) -> bool:
    """Chaos that keeps good time, as Rössler's does, shows in the sizes of its cycles."""
    some = cycles.only(np.arange(len(cycles)) < 5 * MOST_STATES)
    profiles = some.profiles(None)
    states = (profiles - profiles.mean(axis=(0, 1))).reshape(len(some), -1)
    return _neighbours_part(states, lambda lag: some.pairs(some.audible, lag))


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
    return _neighbours_part(states, lambda lag: np.flatnonzero(pieces[lag:] == pieces[:-lag]))
