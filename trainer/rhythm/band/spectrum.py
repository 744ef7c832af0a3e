"""Whether a band holds a rhythm: a peak in the spectrum, above the aperiodic background.

The background is a power law with a knee, fitted beneath the peaks (Donoghue and others, 2020).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal, stats

from controller.arrays import Array
from trainer.rhythm.band.passband import Passband
from trainer.rhythm.blocks import MAX_BLOCK
from trainer.rhythm.candidates import peak_offsets

SEGMENT_PERIODS = 10  # so that a peak is placed to a tenth of its frequency
FLANK = 2.5  # the background is fitted this many times further down and up
MIN_HEIGHT = 1.6  # over the background: a sharp knee makes up to 1.4
KNEES = 4  # the frequencies tried, below which the background is flat
CHANCE = 1e-4  # that noise stands as high as a peak must, at any one frequency
MAX_SEGMENTS = 1000
MAX_SLOPE = 3  # the exponent of a background: a steeper fall is a peak's skirt, or a filter's


@dataclass(frozen=True)
class Peak:
    frequency: float  # cycles a sample
    height: float  # its power over the background's


def _spectrum(stretches: list[Array], size: int) -> tuple[Array, Array, float]:
    """Welch's frequencies and power, and how many independent segments that is worth."""
    segments = [
        x[start : start + size, 0]
        for x in stretches
        for start in range(0, len(x) - size + 1, max(size // 2, 1))
    ]
    segments = segments[:: len(segments) // min(MAX_SEGMENTS, 8 * MAX_BLOCK // size + 1) + 1]
    frequencies, power = signal.periodogram(
        np.array(segments, float), window="hann", detrend="linear"
    )
    return frequencies, power.mean(axis=0) + 1e-300, max(0.9 * len(segments), 1)


def _line_beneath(places: Array, levels: Array, says: Array, scatter: float) -> Array:
    """Points well above the line count for less, so that peaks do not lift it."""
    weights = says
    for _ in range(6):
        line = np.polyval(np.polyfit(places, levels, 1, w=np.sqrt(weights)), places)
        weights = says / (1 + (np.maximum(levels - line, 0) / scatter) ** 2)
    return line


def _background(frequencies: Array, power: Array, scatter: float) -> Array:
    levels, says = np.log(power), 1 / frequencies  # each octave has an equal say
    knees = [0, *np.geomspace(frequencies[0], frequencies[-1], KNEES + 2)[1:-1]]
    lines = [
        _line_beneath(np.log(knee**2 + frequencies**2), levels, says, scatter) for knee in knees
    ]
    return np.exp(min(lines, key=lambda line: says @ np.log1p(((levels - line) / scatter) ** 2)))


def _above_filter(frequencies: Array, power: Array, above: Array, scatter: float) -> Array | float:
    """The power law `above` the band, if a high-pass filter has cut what lies below it, or else 0.

    Such a filter's corner makes a hump in any background, but none that stands over this law.
    """
    if above.sum() < 4 or power[0] > np.median(power[above]):
        return 0.0
    places = np.log(frequencies)
    line = _line_beneath(places, np.log(power), above / frequencies, scatter)
    return np.exp(line) if line[0] - line[-1] < MAX_SLOPE * np.ptp(places) else 0.0


def peak_in(stretches: list[Array], band: Passband) -> Peak | None:
    """The band's highest peak, if chance does not explain it. `stretches` are [samples, 1]."""
    wanted = max(SEGMENT_PERIODS * band.period, 2 * band.ringing)
    size = int(min(wanted, np.median([len(x) for x in stretches])))
    frequencies, power, count = _spectrum(stretches, size)
    lowest, highest = max(band.low / FLANK, 1.5 / size), min(band.high * FLANK, 0.5 - 0.5 / size)
    near = (lowest <= frequencies) & (frequencies <= highest)
    if near.sum() < 4:
        return None
    frequencies, power = frequencies[near], power[near]
    scatter = 2 * max(count**-0.5, 0.15)
    uncut = _above_filter(frequencies, power, frequencies > band.high, scatter)
    heights = power / np.maximum(_background(frequencies, power, scatter), uncut)
    least = max(MIN_HEIGHT, stats.gamma.isf(CHANCE, count) / count)
    # A ripple on the skirt of a rhythm outside the band is high, but not prominent.
    tops = signal.find_peaks(np.log(heights), math.log(least), prominence=math.log(least) / 2)[0]
    tops = tops[
        np.abs(frequencies[tops] - frequencies[tops].clip(band.low, band.high)) < 0.5 / size
    ]
    if not len(tops):
        return None
    top = tops[np.argmax(heights[tops])]
    return Peak(
        float(frequencies[top] + peak_offsets(np.log(heights), top) / size), float(heights[top])
    )
