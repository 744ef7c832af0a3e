"""The band that was asked for, and its analytic signal as hindsight gives it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from scipy import signal
from scipy.fft import next_fast_len

from controller.arrays import Array
from controller.errors import PhasesyncError, option

ORDER = 2  # of the Butterworth filter, as is usual in the field


def parse_band(band: Any) -> tuple[float, float]:
    """From "LOW,HIGH", or from a pair of numbers."""
    try:
        low, high = map(float, band.split(",") if isinstance(band, str) else band)
    except (TypeError, ValueError, OverflowError):
        low = high = math.nan
    if not 0 < low < high < math.inf:
        raise PhasesyncError(
            f"{band!r:.60} is not a band. Give two frequencies above zero, the lower first, in "
            f"cycles a unit of time, such as {option('band', (4, 10))}."
        )
    return low, high


@dataclass(frozen=True)
class Passband:
    """Its edges are in cycles a sample, and its times in samples."""

    low: float
    high: float

    @classmethod
    def of(cls, band: Sequence[float], dt: float) -> "Passband":
        return cls(band[0] * dt, band[1] * dt)

    @property
    def period(self) -> float:
        """Of the frequency that the filter passes best."""
        return 1 / math.sqrt(self.low * self.high)

    @property
    def ringing(self) -> int:
        """How far the filter reaches each way, and so how far from an end it can be trusted."""
        return math.ceil(max(1 / (self.high - self.low), self.period))

    def analytic(self, x: Array) -> Array:
        """Complex, in the shape and units of `x` [samples, ...]. Its angle is 0 at a peak."""
        padding = min(2 * self.ringing, len(x) - 1)
        centred = x - x.mean(axis=0, dtype=float, keepdims=True)
        sections = signal.butter(ORDER, [self.low, self.high], "band", fs=1, output="sos")
        passed = signal.sosfiltfilt(sections, centred, axis=0, padlen=padding)
        return signal.hilbert(passed, next_fast_len(len(x) + padding), axis=0)[: len(x)]
