"""The moment at which a stimulus bends the waveform, as a step of current bends a voltage."""

import math

import numpy as np
from scipy import signal
from scipy.ndimage import gaussian_filter1d
from scipy.stats import median_abs_deviation

from controller.arrays import Array
from trainer.recording import Recording
from trainer.response.runs import MAX_LAG, Run

WIDTH = 1 / 64  # of a period: the Gaussian by which the waveform is smoothed,
MIN_WIDTH = 0.7  # and in samples
PHASE_BINS = 64
SURELY = 5.5  # standard errors
# A sharp bend shows as a lobe between two of the other sign and about half its height. A push that
# passes through a hidden variable bends the waveform softly, and lies between two equal lobes.
MAIN, BEFORE, AFTER = 0.7, 0.25, 0.85  # of the highest lobe, and of the first that is so high
BIAS = 0.25  # widths: how far smoothing moves the lobe, in simulated neurons
# So soon after the stimulus, a bend is the oscillator's own doing.
AT_ONCE, SOFT_AT_ONCE = 4, 16  # widths


def _bends(recording: Recording, runs: list[Run], place: int, width: float, reach: int) -> Array:
    """[lags from −reach to reach]: how the waveform's bends go with the input, in standard errors.

    Each is taken less the usual one at its phase, and counts for less where they vary much.
    """
    bends, bins, stimuli = [], [], []
    for index, marks in runs:
        part = slice(int(marks[0]), math.ceil(marks[-1]))
        x, u = recording.trajectories[index][part, 0], recording.stimuli[index][:, place]
        slopes = np.diff(x.astype(float), append=x[-1])
        bends.append(gaussian_filter1d(slopes, width, order=2))
        turns = np.interp(np.arange(part.start, part.stop), marks, np.arange(len(marks)))
        bins.append((turns % 1 * PHASE_BINS).astype(int))
        first, end = part.start - reach, part.stop + reach
        around = u[max(first, 0) : end] - u[part].mean()
        stimuli.append(np.pad(around, (max(-first, 0), max(end - len(u), 0))))
    where, values = np.concatenate(bins), np.concatenate(bends)
    counts = np.maximum(np.bincount(where), 1)
    usual = np.bincount(where, values) / counts
    variances = np.bincount(where, (values - usual[where]) ** 2) / counts
    variances += 1e-3 * np.median(variances[where]) + 1e-200
    sums = sum(
        signal.correlate(u, (own - usual[at]) / variances[at], "valid")[::-1]
        for own, at, u in zip(bends, bins, stimuli, strict=True)
    )
    return np.asarray(sums / (median_abs_deviation(sums, scale="normal") + 1e-200))


def find_onset(
    recording: Recording, runs: list[Run], place: int, period: float, span: tuple[float, float]
) -> tuple[float, float] | None:
    """The lag of input `place` and its error, if the first channel shows one within `span`.

    Those are all in periods, and `period` is in samples.
    """
    width, reach = max(WIDTH * period, MIN_WIDTH), math.ceil((MAX_LAG + 1) * period)
    bends = _bends(recording, runs, place, width, reach)
    lobes, _ = signal.find_peaks(np.abs(bends))
    within = (lobes - reach >= span[0] * period) & (lobes - reach <= span[1] * period)
    heights = np.abs(bends[lobes]) * within
    if heights.max(initial=0) < SURELY:
        return None
    main = int(np.argmax(heights >= MAIN * heights.max()))
    before, top, after = bends[lobes[main] - 1 : lobes[main] + 2]
    lag = lobes[main] - reach + (after - before) / (2 * (2 * top - before - after))
    error, least = width * math.hypot(BIAS, 1 / top), AT_ONCE
    earlier, later = lobes.take([main - 1, main + 1], mode="clip")
    if -bends[earlier] / top < BEFORE or -bends[later] / top > AFTER:
        error, least = (later - lobes[main]) / 2, SOFT_AT_ONCE
        lag += error
    return (lag / period, error / period) if lag > least * width else (0.0, 0.0)
