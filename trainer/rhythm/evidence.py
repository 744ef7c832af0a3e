"""Tell a limit cycle from noise, from ringing that dies out, and from chaos.

From one cycle to the next, broadband noise changes its size by about 0.3 and its length by about
0.2 (median absolute log ratios). A rhythm keeps at least one of the two much steadier. A few cycles
cannot show that, so they are judged by their shapes as well.
"""

from collections.abc import Callable

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial.distance import cdist

from controller.arrays import Array
from trainer.rhythm.cycles import BINS, MIN_LIKENESS, CycleSet
from trainer.rhythm.signal import Signal, band_of, spread
from trainer.rhythm.spectrum import POINTS, autocorrelation

STEADY_SIZE = 0.16
STEADY_LENGTH = 0.19  # what lengths that vary independently by 20% give
STEADY_PRODUCT = 0.026  # of the two: both near their limits is too like noise
RICH_WAVE_LENGTH = 0.12  # enough with a waveform that no narrow band of noise could make
RICH_WAVE_SHARE = 0.6  # of the power in the first harmonic, at most
PLAIN_WAVE_SHARE = 0.9  # at least
MIN_COHERENCE = 0.36  # noise in a band 40% wide has about 0.22
CLEAN_MISFIT = 0.1  # noise has 0.1 to 0.5
MAX_UNEVENNESS = 6e-4  # noise has about 0.02, and less than this in under 1% of short records
MIN_CYCLES = 20  # to train on
SURVEY_CYCLES = 500  # enough to show the usual one
MIN_DECAY = 0.003  # of the size, a cycle: slower than this passes for a steady rhythm
MIN_LOSS = 0.46  # the log of the factor by which the size falls in all
MAX_STATES = 1000  # compared with each other in the search for chaos
MIN_STATES = 16
HORIZON = 16  # cycles over which neighbours are watched
MIN_GROWTH = 1.06  # of their distance, a cycle; Rössler's chaos has 1.1 at its onset, then 1.5
FORECAST_ERROR = 0.3  # of the distance between two states taken at random
MIN_GAP = 0.015  # of a state's size: less is an error of sampling
PEAK_SURVEY_SAMPLES = 400_000


def coverage(cycles: CycleSet) -> float:
    """The share of the signal that lies in good cycles."""
    return float(cycles.lengths[cycles.good].sum() / cycles.signal.lengths.sum())


def harmonic_powers(cycles: CycleSet) -> Array:
    """The power of the usual cycle at each harmonic, from the first."""
    good = np.flatnonzero(cycles.good)
    some = np.isin(np.arange(len(cycles)), good[spread(len(good), SURVEY_CYCLES)])
    usual = np.median(cycles.only(some).profiles(1), axis=0)
    return np.sum(np.abs(np.fft.rfft(usual, axis=0)[1:]) ** 2, axis=1)


def fundamental_share(cycles: CycleSet) -> float:
    powers = harmonic_powers(cycles)
    return float(powers[0] / (powers.sum() + 1e-30))


def _are_sweeps(cycles: CycleSet) -> bool:
    """Sweeps of one protocol have their marks at the same times, yet none repeats itself."""
    firsts = cycles.only(np.diff(cycles.segments, prepend=-1) > 0)
    onsets = firsts.starts - cycles.signal.starts[firsts.segments]
    alike = np.abs(onsets - np.quantile(onsets, 0.5, method="nearest")) < cycles.period / BINS
    if alike.sum() <= max(2, len(alike) / 3):
        return False
    return bool(not cycles.follows.any() or _correlation(cycles)[POINTS] < 0.75)


def _steps(cycles: CycleSet) -> tuple[Array, Array]:
    """The log ratios of successive cycles' sizes, and of their lengths."""
    before = cycles.pairs(cycles.present)
    after = before + 1
    # Trajectories may be too short for two cycles, but must still repeat themselves.
    if 4 * len(before) < cycles.present.sum() and _correlation(cycles)[POINTS] > 0.5:
        present = np.flatnonzero(cycles.present)
        before, after = present[:-1], present[1:]
    sizes, lengths = np.log(cycles.sizes), np.log(cycles.lengths)
    return sizes[after] - sizes[before], lengths[after] - lengths[before]


def _correlation(cycles: CycleSet) -> Array:
    return autocorrelation(cycles.signal, cycles.period, 4 * POINTS)[0]


def _coherence(cycles: CycleSet) -> float:
    """How much of the oscillation is still in step two to three cycles later."""
    return float(np.sqrt(2) * _correlation(cycles)[3 * POINTS // 2 : 7 * POINTS // 2].std())


def misfit(cycles: CycleSet) -> float:
    """How far a typical cycle is from the usual shape, whatever its size."""
    return float(1 - np.median(cycles.likeness[cycles.present]))


def _unevenness(cycles: CycleSet, steps: Array) -> float:
    """How little a few cycles agree: in shape, in length, and with the signal a period later.

    Their sizes may fade, and their lengths may drift. `steps` are the log ratios of the lengths.
    """
    count = len(steps)
    drift = np.clip(steps.mean(), -STEADY_LENGTH / 2, STEADY_LENGTH / 2)
    wobble = min(np.abs(steps).mean(), np.abs(steps - drift).mean() * count / (count - 1))
    # Each factor has a floor, since closer agreement comes by chance. Marks err by half a sample.
    shape, repeat = misfit(cycles) + 0.003, 1.05 - _correlation(cycles)[POINTS]
    timing = wobble + 0.02 + 0.5 / cycles.period
    return float(shape * repeat * (timing * max(5 / count, 1)) ** 2)


def is_rhythmic(cycles: CycleSet) -> bool:
    size_steps, length_steps = _steps(cycles)
    count = len(length_steps)
    if _are_sweeps(cycles):  # repeats of a protocol are no more evidence than one
        count = np.bincount(cycles.segments).max() - 1
    if count < 2 or len(length_steps) < 2:
        return False
    short = len(length_steps) < MIN_CYCLES and len(cycles.pairs(cycles.present, 2)) > 0
    if short and _unevenness(cycles, length_steps) < MAX_UNEVENNESS:
        return True
    # Spikes keep their size even at random times, so size has a floor. An ECG's size may vary.
    rich = fundamental_share(cycles) < RICH_WAVE_SHARE
    swells = rich and misfit(cycles) < CLEAN_MISFIT
    size = max(0 if swells else np.median(np.abs(size_steps)), STEADY_SIZE / 3)
    length = np.median(np.abs(length_steps))
    # The log of a median of n such steps has a standard error of 1.17 / √n.
    doubt = 1 - 2 / np.sqrt(count)
    return misfit(cycles) < (1 - MIN_LIKENESS) * doubt and bool(
        (size < STEADY_SIZE and length < min(STEADY_LENGTH, STEADY_PRODUCT * doubt / size))
        or (length < RICH_WAVE_LENGTH * doubt and rich)
        or (length < STEADY_LENGTH * doubt and _coherence(cycles) > MIN_COHERENCE)
    )


def resonance_warning(cycles: CycleSet) -> str | None:
    sizes = cycles.sizes[cycles.good]
    # Resonant noise has Rayleigh-distributed sizes, whose deviation is 0.52 of their mean.
    varies = sizes.std() > 0.35 * sizes.mean() and np.median(np.abs(_steps(cycles)[0])) > 0.08
    if not (varies and fundamental_share(cycles) > PLAIN_WAVE_SHARE):
        return None
    return (
        "The rhythm waxes and wanes as resonant noise does. It has a phase while it is strong, but "
        "may not be a self-sustained oscillator."
    )


def dies_out(cycles: CycleSet) -> bool:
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
    """Whether near states predict each other, yet drift apart (Sugihara and May 1990).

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
        # A second rhythm, such as breathing under a pulse, is predicted better by a linear rule.
        and apart(first + 1, nearest + 1) < _linear_error(states, first, min(horizon, 4))
    )


def cycles_are_chaotic(cycles: CycleSet) -> bool:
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
