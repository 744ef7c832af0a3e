"""The spectrum of a band model's window: how high its rhythm stands, and over what background."""

import math

import numpy as np

from controller.arrays import Array
from controller.model.manifest import Manifest

RINGINGS = 2  # of the band's filter: the least that tells the band from what lies above it
FLANK_BINS = 16  # the median of so many is steady, and blind to a harmonic or to hum
TOP = 0.35  # cycles a sample: above this, a converter's own filter shapes the spectrum
LEAK = 0.003  # of a line's power: more than the taper lets into the band


class BandSpectrum:
    """Of the first channel. `bins` is how many a flank has, which is 0 for a band at the top."""

    def __init__(self, manifest: Manifest):
        assert manifest.band
        assert manifest.window
        (low, high), lags, dt = manifest.band, np.array(manifest.window.lags), manifest.window.dt
        ringing = max(1 / (high - low), 1 / math.sqrt(low * high)) / dt
        span = min(max(RINGINGS * ringing, 2 * FLANK_BINS / TOP), lags[-1])
        # Older lags may skip samples, so the window is read at even steps.
        step = np.diff(lags[: np.searchsorted(lags, span) + 1]).max()
        places = np.interp(np.arange(0, span, step), lags, np.arange(len(lags)))
        self._newer = len(manifest.channels) * places.astype(int)
        self._older = self._newer + len(manifest.channels)
        self._shares, count = places % 1, len(places)
        self._taper = np.hanning(count + 2)[1:-1] / math.sqrt(count)
        self._trend = np.linalg.qr(np.vander(np.arange(count), 2))[0]

        bins_a_hertz = count * step * dt
        below = int(manifest.omega / math.tau * bins_a_hertz)
        self._rhythm = slice(below, below + 2)
        first = min(math.ceil(high * bins_a_hertz) + 1, count // 2)
        end = max(int(TOP * count), first)
        self.bins = min(FLANK_BINS, end - first)
        self._above = slice(first, None)
        self._flanks = np.add.outer([first, end - self.bins], np.arange(max(self.bins, 1)))

    def levels(self, states: Array) -> tuple[Array, Array]:
        """The rhythm's height [n], and the background [n, 3], as natural logarithms of power.

        The background is the spectrum just above the band, near the top, and at its highest there.
        """
        x = states[:, self._newer] * (1 - self._shares) + states[:, self._older] * self._shares
        x -= x @ self._trend @ self._trend.T
        power = np.abs(np.fft.rfft(x * self._taper)) ** 2 + 1e-300
        flanks = np.sort(power[:, self._flanks])[:, :, self.bins // 2]  # far quicker than np.median
        line = power[:, self._above].max(axis=1)
        height = power[:, self._rhythm].mean(axis=1) / (flanks[:, 0] + LEAK * line)
        return np.log(height), np.log(np.column_stack([flanks, line]))
