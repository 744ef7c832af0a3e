"""Mains hum, which is the most regular rhythm in many recordings and never the one wanted."""

import numpy as np
from scipy import signal

from controller.arrays import Array
from trainer.recording import Recording

MAINS_FREQUENCIES = (50.0, 60.0, 0.05, 0.06)  # with time in seconds, then in milliseconds
SURVEY_CYCLES = 1000  # of the mains
LEAST_CYCLES = 100  # to tell a line from a band
LINE_HEIGHT = 30  # times the power beside it
NOTCH_QUALITY = 15
HARMONICS = 5


def hum_period(recording: Recording) -> float | None:
    """The period in samples of a narrow line at a mains frequency, if there is one."""
    longest = max(recording.trajectories, key=len)
    for period in (1 / (frequency * recording.dt) for frequency in MAINS_FREQUENCIES):
        if period > 2.1 and len(longest) > LEAST_CYCLES * period:
            survey = longest[: int(SURVEY_CYCLES * period)]
            frequencies, power = signal.periodogram(survey, period, "hann", axis=0)
            off = np.abs(frequencies - 1)
            beside = np.median(power[(off > 0.03) & (off < 0.15)], axis=0)
            if np.any(power[off < 0.011].max(axis=0) > LINE_HEIGHT * beside):
                return period
    return None


def without_hum(trajectories: list[Array], period: float) -> list[Array]:
    harmonics = [k for k in range(1, HARMONICS + 1) if k < period / 2]
    notches = [np.concatenate(signal.iirnotch(k, k * NOTCH_QUALITY, period)) for k in harmonics]
    return [signal.sosfiltfilt(notches, x, axis=0, padlen=0) for x in trajectories]
