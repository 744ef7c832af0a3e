"""Learn the waveform around one landmark of the cycle, and mark each time that it comes round."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter1d
from scipy.signal import find_peaks

from controller.arrays import Array
from trainer.rhythm.signal import Band, Signal, band_of, bands_of
from trainer.rhythm.spectrum import peak_offsets

POINTS = 48  # to a period
REACH = 28  # a template spans a little over a period
OFFSETS = np.arange(-REACH, REACH + 1)
# Cycles differ in length, so a template's ends fit less well than its middle.
TAPER = np.cos(0.5 * np.pi * OFFSETS / (REACH + 1)).astype(np.float32)
SEEDS = 8
STRETCHES = (0.83, 1.0, 1.2)  # of the template, for cycles that are shorter or longer
MIN_CYCLE, MAX_CYCLE = 0.6, 1.6  # in periods; twice the one must exceed a period
MIN_MATCH = 0.3
EDGE_MATCH = 0.9  # of the usual match


@dataclass(frozen=True)
class Template:
    period: float  # in samples
    wave: Array  # [OFFSETS, components]
    weights: Array  # [components]: how faithfully each repeats

    @property
    def size(self) -> float:
        return float(np.sqrt(np.mean(self.wave**2 @ self.weights) / self.weights.max()))


def _band(signal: Signal, period: float) -> Band:
    return band_of(signal, period / POINTS, period, REACH + 1)


def _match(band: Band, wave: Array, weights: Array) -> tuple[Array, Array]:
    """The correlation with the wave at each point, over their overlap, and the signal's size."""
    kernel = wave * weights * TAPER[:, None]
    product = sum(np.correlate(x, k, "same") for x, k in zip(band.values.T, kernel.T, strict=True))
    energy = np.correlate(band.values**2 @ weights, TAPER, "same")
    expected = np.correlate(band.real.astype(np.float32), np.sum(kernel * wave, axis=1), "same")
    return product / np.sqrt(energy * expected + 1e-20), np.sqrt(energy)


def _peaks(band: Band, match: Array) -> Array:
    peaks, _ = find_peaks(match, height=MIN_MATCH)
    heights = np.zeros_like(match)
    heights[peaks] = match[peaks] * band.real[peaks]
    peaks, _ = find_peaks(heights, distance=MIN_CYCLE * POINTS)
    # A long cycle leaves room for its second hump to pass as a mark.
    fit = match[peaks]
    weaker = 1 - fit[1:-1] > 2 * (1 - np.minimum(fit[:-2], fit[2:])) + 0.1
    crowded = peaks[2:] - peaks[:-2] < MAX_CYCLE * POINTS
    return np.delete(peaks, 1 + np.flatnonzero(weaker & crowded))


def _sharpest(values: Array) -> Array:
    """How well each point [points] would serve as a landmark: the slope's energy around it."""
    return gaussian_filter1d(np.sum(np.gradient(values, axis=0) ** 2, axis=1), POINTS / 16)


def _seed(band: Band, weights: Array) -> Array | None:
    """Of a few stretches around a landmark, the one that the rest of the band resembles most."""
    whole = correlate1d(band.real.astype(float), np.ones(len(OFFSETS))) > len(OFFSETS) - 0.5
    sharpness = _sharpest(band.values)
    landmarks, _ = find_peaks(sharpness * whole, distance=0.8 * POINTS)
    if not len(landmarks):
        return None
    votes = np.cumsum(sharpness[landmarks] ** 0.25)
    chosen = np.unique(np.searchsorted(votes, (np.arange(SEEDS) + 0.5) / SEEDS * votes[-1]))

    def resemblance(wave: Array) -> float:
        match, size = _match(band, wave, weights)
        peaks = _peaks(band, match)
        return float(np.sum(match[peaks] ** 4 * np.sqrt(size[peaks])))

    return max((band.values[centre + OFFSETS] for centre in landmarks[chosen]), key=resemblance)


def learn_template(signal: Signal, period: float) -> Template | None:
    band = _band(signal, period)
    weights = np.ones(band.values.shape[1], dtype=np.float32)
    wave = _seed(band, weights)
    if wave is None:
        return None
    for _ in range(3):
        match, size = _match(band, wave, weights)
        peaks = _peaks(band, match)
        if not len(peaks):
            return None
        around = peaks[:, None] + OFFSETS
        # Good matches count most; a loud one counts no more than a typical one.
        votes = match[peaks] ** 4 / np.maximum(size[peaks], np.quantile(size[peaks], 0.75))
        total = votes @ band.real[around] + 1e-20
        wave = (np.tensordot(votes, band.values[around], 1) / total[:, None]).astype(np.float32)
        power = np.tensordot(votes, band.values[around] ** 2, 1) / total[:, None]
        weights = ((TAPER @ wave**2 / (TAPER @ power + 1e-20)) ** 2).astype(np.float32)
    return Template(period, wave, weights)


def _stretched(wave: Array, stretch: float) -> Array:
    columns = [np.interp(OFFSETS / stretch, OFFSETS, column) for column in wave.T]
    return np.column_stack(columns).astype(np.float32)


def _marks(band: Band, own: slice, template: Template) -> tuple[Array, Array]:
    waves = [_stretched(template.wave, stretch) for stretch in STRETCHES]
    match = np.max([_match(band, wave, template.weights)[0] for wave in waves], axis=0)
    peaks = _peaks(band, match)
    peaks = peaks[(own.start <= peaks) & (peaks < own.stop)]
    # Near an end only part of the template is compared, and a lesser hump may fit that part.
    inside = band.real[peaks - REACH] & band.real[peaks + REACH]
    if inside.any():
        peaks = peaks[inside | (match[peaks] > EDGE_MATCH * np.median(match[peaks[inside]]))]
    return band.segments[peaks], band.centres[peaks] + band.step * peak_offsets(match, peaks)


def find_marks(signal: Signal, template: Template) -> tuple[Array, Array]:
    """Each mark's segment, and its place in fractional samples."""
    bands = bands_of(signal, template.period / POINTS, template.period, REACH + 1)
    segments, places = zip(*(_marks(band, own, template) for band, own in bands), strict=True)
    return np.concatenate(segments), np.concatenate(places)
