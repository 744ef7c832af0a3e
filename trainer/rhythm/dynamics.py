"""Oscillations that are not a limit cycle: ringing that dies out, and chaos."""

from collections.abc import Callable

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial.distance import cdist

from controller.arrays import Array
from trainer.rhythm.cycles import Cycles
from trainer.rhythm.evidence import CLEAN_MISFIT, RICH_WAVE_SHARE, fundamental_share
from trainer.rhythm.signal import Signal, band_of, spread

MIN_DECAY = 0.003  # of the size, a cycle: slower than this passes for a steady rhythm
MIN_LOSS = 0.46  # the log of the factor by which the size falls in all
MAX_STATES = 1000  # compared with each other in the search for chaos
MIN_STATES = 16
HORIZON = 16  # cycles over which neighbours are watched
MIN_GROWTH = 1.06  # of their distance, a cycle; Rössler's chaos has 1.1 at its onset, then 1.5
FORECAST_ERROR = 0.3  # of the distance between two states taken at random
MIN_GAP = 0.015  # of a state's size: less is an error of sampling
PEAK_SURVEY_SAMPLES = 400_000


def dies_out(cycles: Cycles) -> bool:
    """Near a limit cycle, small orbits hold or grow. In ringing they shrink as large ones do."""
    clean = 1 - cycles.likeness < CLEAN_MISFIT
    # Spikes or beats that shrink are a sensor that is losing contact.
    if not clean.any() or fundamental_share(cycles) < RICH_WAVE_SHARE:
        return False
    lag = max(1, max(map(len, cycles.runs(clean))) // 4)  # long, so that decay outweighs noise
    first = cycles.pairs(clean, lag)
    if len(first) < max(2, cycles.good.sum() / 4):
        return False
    decays = np.log(cycles.sizes[first] / cycles.sizes[first + lag]) / lag
    decay = np.median(decays)
    even = np.median(np.abs(decays - decay)) < 0.35 * decay
    return bool(even and decay > MIN_DECAY and decay * clean.sum() > MIN_LOSS)


def _linear_error(states: Array, first: Array, lags: int) -> float:
    """The median error of a linear forecast from `lags` states, each left out of its own fit."""
    centred = states - states.mean(axis=0)
    leading = centred @ np.linalg.svd(centred[first], full_matrices=False)[2][:3].T
    past = np.column_stack([np.ones(len(first)), *(leading[first + lag] for lag in range(lags))])
    basis, later = np.linalg.qr(past)[0], centred[first + lags]
    errors = np.linalg.norm(later - basis @ (basis.T @ later), axis=1)
    return float(np.median(errors / (1 - np.sum(basis**2, axis=1)).clip(1e-9)))


def _are_chaotic(states: Array, lasting: Callable[[int], Array]) -> bool:
    """Whether near states foretell each other, yet drift apart (Sugihara and May 1990).

    `states` is [events, features], and `lasting(lag)` gives the events that `lag` more follow.
    """
    enough = max(MIN_STATES, len(states) / 4)
    horizon = sum(len(lasting(lag)) >= enough for lag in range(1, HORIZON + 1))
    if not horizon:
        return False
    first = lasting(horizon)
    first = first[spread(len(first), MAX_STATES)]
    distances = cdist(states[first], states[first])
    distances[np.abs(first[:, None] - first) <= 1] = np.inf
    nearest = first[distances.argmin(axis=1)]

    def apart(these: Array, those: Array, quantile: float = 0.5) -> float:
        return float(np.quantile(np.linalg.norm(states[these] - states[those], axis=1), quantile))

    usual = apart(first + 1, np.random.default_rng(0).permutation(first) + 1)
    # The nearest neighbour is near partly by luck, so growth is counted from the event after.
    lags = np.arange(min(1, horizon - 1), horizon + 1)
    gaps = np.array([apart(first + lag, nearest + lag) for lag in lags])
    return bool(
        apart(first + 1, nearest + 1, 0.75) < FORECAST_ERROR * usual
        and (gaps > gaps[0] * MIN_GROWTH ** (lags - lags[0]))[len(lags) // 2 :].any()
        and gaps[-1] > MIN_GAP * np.linalg.norm(states[first], axis=1).mean()
        # A second rhythm, such as breathing under a pulse, is foretold better by a linear rule.
        and apart(first + 1, nearest + 1) < _linear_error(states, first, min(horizon, 4))
    )


def cycles_are_chaotic(cycles: Cycles) -> bool:
    """Chaos that keeps good time, as Rössler's does, shows in the sizes of its cycles."""
    some = cycles.only(np.arange(len(cycles)) < 5 * MAX_STATES)
    profiles = some.profiles(None)
    states = (profiles - profiles.mean(axis=(0, 1))).reshape(len(some), -1)
    return _are_chaotic(states, lambda lag: some.pairs(some.present, lag))


def peaks_are_chaotic(signal: Signal) -> bool:
    """For a signal without clear cycles: whether the lead-up to each peak fixes the next one."""
    excerpts = signal.excerpts(PEAK_SURVEY_SAMPLES / 100, 100)
    band = band_of(excerpts, 1.0, np.inf, 1)
    peaks, _ = find_peaks(band.values[:, -1], prominence=0.5, wlen=4001)
    peaks = peaks[band.real[peaks - 1] & band.real[peaks + 1]]
    if len(peaks) < MIN_STATES:
        return False
    segments, span = band.segments[peaks], np.median(np.diff(peaks))
    centres = band.centres[peaks, None] - span * np.linspace(0, 0.5, 8)
    states = excerpts.mean(segments[:, None], centres, span / 16).reshape(len(peaks), -1)
    return _are_chaotic(states, lambda lag: np.flatnonzero(segments[lag:] == segments[:-lag]))
