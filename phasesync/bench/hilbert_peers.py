"""The phase estimators that labs use now, each tuned on the training data to the score at hand."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from meegkit.phase import ECHT
from scipy import signal

from controller.arrays import Array

Estimator = Callable[[Array], Array]  # a signal [samples] to its phase [samples]

BANDWIDTHS = (0.25, 0.5, 0.75, 1.0, 1.5, 1.8)  # over the rhythm's frequency
ORDERS = (1, 2)
WINDOWS = (1, 1.5, 2, 2.5, 3, 4, 6)  # periods


def _band(width: float, frequency: float) -> tuple[float, float]:
    return frequency * (1 - width / 2), frequency * (1 + width / 2)


def hilbert(period: float, width: float, order: int) -> Estimator:
    """Band-passed forwards and backwards, so it sees the future. `period` is in samples."""
    sections = signal.butter(order, _band(width, 1), "band", fs=period, output="sos")
    return lambda x: np.angle(signal.hilbert(signal.sosfiltfilt(sections, x)))


def endpoint_corrected(period: float, width: float, order: int, periods: float) -> Estimator:
    """meegkit's transform of the window that ends at each sample."""
    size = round(periods * period)
    # meegkit rounds its frequencies up to whole numbers. At this rate they already are whole.
    transform = ECHT(*_band(width, size / period), sfreq=size, n_fft=size, filt_order=order)
    # The transform is linear, so its last row is one filter that serves every window.
    kernel = transform.fit_transform(np.eye(size))[-1, ::-1]
    return lambda x: np.angle(signal.fftconvolve(x - x[0], kernel)[: len(x)])


def hilbert_settings(period: float) -> Iterator[Estimator]:
    return (hilbert(period, *each) for each in itertools.product(BANDWIDTHS, ORDERS))


def endpoint_corrected_settings(
    period: float, windows: Sequence[float] = WINDOWS
) -> Iterator[Estimator]:
    grid = itertools.product(BANDWIDTHS, ORDERS, windows)
    return (endpoint_corrected(period, *each) for each in grid)


def straightened(estimator: Estimator, x: Array) -> Estimator:
    """The same, warped so that over the signal `x` it spends equal time at every phase."""
    seen = np.sort(estimator(x))
    even = np.linspace(-np.pi, np.pi, len(seen))
    return lambda other: np.interp(estimator(other), seen, even)
