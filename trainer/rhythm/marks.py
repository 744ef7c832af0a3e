"""Learn the waveform around one landmark of the cycle, and mark each time that it comes round."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter1d
from scipy.signal import find_peaks

from controller.arrays import Array
from trainer.rhythm.candidates import peak_offsets
from trainer.rhythm.tape import Strip, Tape, strip_of

POINTS = 48  # to a period
REACH = 28  # a template spans a little over a period
OFFSETS = np.arange(-REACH, REACH + 1)
# Cycles differ in length, so a template's ends fit less well than its middle.
TAPER = np.cos(0.5 * np.pi * OFFSETS / (REACH + 1)).astype(np.float32)
SEEDS = 8
STRETCHES = (0.83, 1.0, 1.2)  # of the template, for cycles that are shorter or longer
SHORTEST_CYCLE, LONGEST_CYCLE = 0.6, 1.6  # in periods; twice the one must exceed a period
LEAST_MATCH = 0.3
EDGE_MATCH = 0.9  # of the usual match


@dataclass(frozen=True)
class Template:
    period: float  # in samples
    wave: Array  # [OFFSETS, components]
    weights: Array  # [components]: how faithfully each repeats

    @property
    def size(self) -> float:
        return float(np.sqrt(np.mean(self.wave**2 @ self.weights) / self.weights.max()))


@dataclass(frozen=True)
class Marks:
    pieces: Array
    places: Array  # fractional samples on the tape, rising


def _strip(tape: Tape, period: float) -> Strip:
    return strip_of(tape, period / POINTS, period, REACH + 1)


def _match(strip: Strip, wave: Array, weights: Array) -> tuple[Array, Array]:
    """The correlation with the wave at each point, over their overlap, and the signal's size."""
    kernel = wave * weights * TAPER[:, None]
    product = sum(np.correlate(x, k, "same") for x, k in zip(strip.values.T, kernel.T, strict=True))
    energy = np.correlate(strip.values**2 @ weights, TAPER, "same")
    expected = np.correlate(strip.real.astype(np.float32), np.sum(kernel * wave, axis=1), "same")
    return product / np.sqrt(energy * expected + 1e-20), np.sqrt(energy)


def _peaks(strip: Strip, match: Array) -> Array:
    peaks, _ = find_peaks(match, height=LEAST_MATCH)
    heights = np.zeros_like(match)
    heights[peaks] = match[peaks] * strip.real[peaks]
    peaks, _ = find_peaks(heights, distance=SHORTEST_CYCLE * POINTS)
    # A long cycle leaves room for its second hump to pass as a mark.
    fit = match[peaks]
    weaker = 1 - fit[1:-1] > 2 * (1 - np.minimum(fit[:-2], fit[2:])) + 0.02
    crowded = peaks[2:] - peaks[:-2] < LONGEST_CYCLE * POINTS
    return np.delete(peaks, 1 + np.flatnonzero(weaker & crowded))


def _sharpest(values: Array) -> Array:
    """How well each point [points] would serve as a landmark: the slope's energy around it."""
    return gaussian_filter1d(np.sum(np.gradient(values, axis=0) ** 2, axis=1), POINTS / 16)


def _seed(strip: Strip, weights: Array) -> Array | None:
    """Of a few stretches around a landmark, the one that the rest of the strip resembles most."""
    whole = correlate1d(strip.real.astype(float), np.ones(len(OFFSETS))) > len(OFFSETS) - 0.5
    sharpness = _sharpest(strip.values)
    landmarks, _ = find_peaks(sharpness * whole, distance=0.8 * POINTS)
    if not len(landmarks):
        return None
    say = np.cumsum(sharpness[landmarks] ** 0.25)
    chosen = np.unique(np.searchsorted(say, (np.arange(SEEDS) + 0.5) / SEEDS * say[-1]))

    def resemblance(wave: Array) -> float:
        match, size = _match(strip, wave, weights)
        peaks = _peaks(strip, match)
        return float(np.sum(match[peaks] ** 4 * np.sqrt(size[peaks])))

    return max((strip.values[centre + OFFSETS] for centre in landmarks[chosen]), key=resemblance)


def learn_template(tape: Tape, period: float) -> Template | None:
    strip = _strip(tape, period)
    weights = np.ones(strip.values.shape[1], dtype=np.float32)
    wave = _seed(strip, weights)
    if wave is None:
        return None
    for _ in range(3):
        match, size = _match(strip, wave, weights)
        peaks = _peaks(strip, match)
        if not len(peaks):
            return None
        around = peaks[:, None] + OFFSETS
        # Good matches count most; a loud one counts no more than a typical one.
        say = match[peaks] ** 4 / np.maximum(size[peaks], np.quantile(size[peaks], 0.75))
        total = say @ strip.real[around] + 1e-20
        wave = (np.tensordot(say, strip.values[around], 1) / total[:, None]).astype(np.float32)
        power = np.tensordot(say, strip.values[around] ** 2, 1) / total[:, None]
        weights = ((TAPER @ wave**2 / (TAPER @ power + 1e-20)) ** 2).astype(np.float32)
    return Template(period, wave, weights)


def _stretched(wave: Array, stretch: float) -> Array:
    columns = [np.interp(OFFSETS / stretch, OFFSETS, column) for column in wave.T]
    return np.column_stack(columns).astype(np.float32)


def find_marks(tape: Tape, template: Template) -> Marks:
    strip = _strip(tape, template.period)
    waves = [_stretched(template.wave, stretch) for stretch in STRETCHES]
    match = np.max([_match(strip, wave, template.weights)[0] for wave in waves], axis=0)
    peaks = _peaks(strip, match)
    # Near an end only part of the template is compared, and a lesser hump may fit that part.
    inside = strip.real[peaks - REACH] & strip.real[peaks + REACH]
    if inside.any():
        peaks = peaks[inside | (match[peaks] > EDGE_MATCH * np.median(match[peaks[inside]]))]
    places = strip.centres[peaks] + strip.step * peak_offsets(match, peaks)
    return Marks(strip.pieces[peaks], places)
