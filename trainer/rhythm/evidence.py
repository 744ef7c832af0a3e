"""Tell a rhythm from noise, in which a search for cycles also finds some.

From one cycle to the next, broadband noise changes its size by about 0.3 and its length by about
0.2 (median absolute log ratios). A rhythm keeps at least one of the two much steadier.
"""

import numpy as np
from scipy.stats import iqr

from controller.arrays import Array
from trainer.rhythm.candidates import POINTS, autocorrelation
from trainer.rhythm.cycles import BINS, LEAST_LIKENESS, Cycles
from trainer.rhythm.signal import spread

STEADY_SIZE = 0.16
STEADY_LENGTH = 0.19  # what lengths that vary independently by 20% give
STEADY_PRODUCT = 0.026  # of the two: both near their limits is too like noise
MAX_UNEVENNESS = 5e-4  # misfit times the squared change of length. Noise has about 0.02
RICH_WAVE_LENGTH = 0.12  # enough with a waveform that no narrow band of noise could make
RICH_WAVE_SHARE = 0.6  # of the power in the first harmonic, at most
PLAIN_WAVE_SHARE = 0.9  # at least
LEAST_COHERENCE = 0.36  # noise in a band 40% wide has about 0.22
CLEAN_MISFIT = 0.1
SURVEY_CYCLES = 500  # enough to show the usual one


def coverage(cycles: Cycles) -> float:
    """The share of the signal that lies in good cycles."""
    return float(cycles.lengths[cycles.good].sum() / cycles.signal.lengths.sum())


def harmonic_powers(cycles: Cycles) -> Array:
    """The power of the usual cycle at each harmonic, from the first."""
    good = np.flatnonzero(cycles.good)
    some = np.isin(np.arange(len(cycles)), good[spread(len(good), SURVEY_CYCLES)])
    usual = np.median(cycles.only(some).profiles(1), axis=0)
    return np.sum(np.abs(np.fft.rfft(usual, axis=0)[1:]) ** 2, axis=1)


def fundamental_share(cycles: Cycles) -> float:
    powers = harmonic_powers(cycles)
    return float(powers[0] / (powers.sum() + 1e-30))


def _runs_freely(cycles: Cycles) -> bool:
    """Whether trajectories too short for two cycles may be compared with each other.

    Sweeps of one protocol are alike too, but do not repeat, and have their marks at the same times.
    """
    onsets = (cycles.starts - cycles.signal.starts[cycles.segments])[cycles.good]
    return bool(iqr(onsets) > cycles.period / BINS and _correlation(cycles)[POINTS] > 0.5)


def _steps(cycles: Cycles) -> tuple[Array, Array]:
    """The absolute log ratios of successive cycles' sizes, and of their lengths."""
    before = cycles.pairs(cycles.present)
    after = before + 1
    if 4 * len(before) < cycles.present.sum() and _runs_freely(cycles):
        present = np.flatnonzero(cycles.present)
        before, after = present[:-1], present[1:]
    sizes, lengths = np.log(cycles.sizes), np.log(cycles.lengths)
    return np.abs(sizes[after] - sizes[before]), np.abs(lengths[after] - lengths[before])


def _correlation(cycles: Cycles) -> Array:
    return autocorrelation(cycles.signal, cycles.period, 4 * POINTS)[0]


def _coherence(cycles: Cycles) -> float:
    """How much of the oscillation is still in step two to three cycles later."""
    return float(np.sqrt(2) * _correlation(cycles)[3 * POINTS // 2 : 7 * POINTS // 2].std())


def misfit(cycles: Cycles) -> float:
    """How far a typical cycle is from the usual shape, whatever its size."""
    return float(1 - np.median(cycles.likeness[cycles.present]))


def is_rhythmic(cycles: Cycles) -> bool:
    size_steps, length_steps = _steps(cycles)
    if len(length_steps) < 2:
        return False
    # Spikes keep their size even when they come at random.
    size, length = max(np.median(size_steps), STEADY_SIZE / 3), np.median(length_steps)
    # The log of a median of n such steps has a standard error of 1.17 / √n.
    doubt = 1 - 2 / np.sqrt(len(length_steps))
    unevenness = (misfit(cycles) + 0.003) * (length_steps.mean() + 0.01) ** 2
    if unevenness < MAX_UNEVENNESS * min(len(length_steps) / 5, 1) ** 2:
        return True
    return misfit(cycles) < (1 - LEAST_LIKENESS) * doubt and bool(
        (size < STEADY_SIZE and length < min(STEADY_LENGTH, STEADY_PRODUCT * doubt / size))
        or (length < RICH_WAVE_LENGTH * doubt and fundamental_share(cycles) < RICH_WAVE_SHARE)
        or (length < STEADY_LENGTH * doubt and _coherence(cycles) > LEAST_COHERENCE)
    )


def resonance_warning(cycles: Cycles) -> str | None:
    sizes = cycles.sizes[cycles.good]
    # Resonant noise has Rayleigh-distributed sizes, whose deviation is 0.52 of their mean.
    varies = sizes.std() > 0.35 * sizes.mean() and np.median(_steps(cycles)[0]) > 0.08
    if not (varies and fundamental_share(cycles) > PLAIN_WAVE_SHARE):
        return None
    return (
        "The rhythm waxes and wanes as resonant noise does. It has a phase while it is strong, but "
        "may not be a self-sustained oscillator."
    )
