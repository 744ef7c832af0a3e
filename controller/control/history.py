"""The past samples that a window model reads."""

import math

import numpy as np

from controller.arrays import Array
from controller.model.manifest import Window
from controller.wire.messages import Code, Hello, Refusal

COARSEST_STEP = 1.5  # in the model's steps; interpolating further would blunt spikes
FINEST_STEP = 1 / 500  # any finer is a dt in the wrong unit
BRIDGED_STEPS = 4.5  # a gap is bridged up to this many of the plant's steps,
BRIDGED_PERIODS = 0.05  # or up to this part of a period
SPARE_ROOM = 2  # for samples that come closer together than the plant said
MAX_VALUES = 2**24


class History:
    """Samples by their `t`, read back at the window's lags by linear interpolation.

    So jitter, a dropped sample and a plant with another `dt` are all one case.
    """

    def __init__(self, window: Window, period: float, hello: Hello, channels: int):
        self._ages = np.array(window.lags) * window.dt
        self._span = self._ages[-1] - 0.01 * window.dt  # forgives rounding in t
        self._longest_gap = max(BRIDGED_STEPS * hello.dt, BRIDGED_PERIODS * period)
        self._kept = SPARE_ROOM * (math.ceil(self._ages[-1] / hello.dt) + 2)
        self._refuse_unfit(window, hello, channels)
        self._times = np.zeros(2 * self._kept)
        self._samples = np.zeros((2 * self._kept, hello.oscillators, channels), np.float32)
        self._places = np.arange(2.0 * self._kept)
        self._count = 0
        self._unbroken_since = np.full(hello.oscillators, math.inf)
        self._t = -math.inf

    def _refuse_unfit(self, window: Window, hello: Hello, channels: int) -> None:
        if hello.dt > COARSEST_STEP * window.dt:
            raise Refusal(
                Code.WRONG_DT,
                f"The model reads past samples at dt = {window.dt:g}, and the plant's dt = "
                f"{hello.dt:g} is too coarse to resample. Use dt = {window.dt:g}, in the same "
                "unit, or train a model at the plant's rate.",
            )
        values = self._kept * hello.oscillators * channels
        if values > MAX_VALUES or hello.dt < FINEST_STEP * window.dt:
            raise Refusal(
                Code.WRONG_DT if hello.dt < window.dt / COARSEST_STEP else Code.TOO_LARGE,
                f"The model reads past samples at dt = {window.dt:g}. At the plant's dt = "
                f"{hello.dt:g}, with {hello.oscillators} oscillators, that is too many to keep. "
                "Check the unit of dt, or put fewer oscillators in a plant.",
            )

    def add(self, t: float, sample: Array) -> None:
        """Take in `sample` [oscillators, channels]."""
        if not 0 <= t - self._t <= self._longest_gap:
            self._count = 0
            self._unbroken_since[:] = t
        elif t == self._t:
            self._count -= 1
        elif self._count == len(self._times):
            self._count = self._kept
            self._times[: self._kept] = self._times[self._kept :]
            self._samples[: self._kept] = self._samples[self._kept :]
        self._times[self._count], self._samples[self._count] = t, sample
        self._count += 1
        self._t = t
        np.minimum(self._unbroken_since, t, out=self._unbroken_since)
        if not (finite := np.isfinite(sample)).all():
            broken = ~finite.all(axis=1)
            self._samples[self._count - 1, broken] = 0
            self._unbroken_since[broken] = math.inf

    def filling(self) -> Array:
        """Whether each oscillator's window lacks samples."""
        return np.maximum(self._unbroken_since, self._times[0]) > self._t - self._span

    def windows(self) -> Array:
        """[oscillators, lags, channels], newest first."""
        count = self._count
        places = np.interp(self._t - self._ages, self._times[:count], self._places[:count])
        before = places.astype(np.intp)
        share = (places - before).astype(np.float32)[:, None, None]
        earlier, later = self._samples[before], self._samples.take(before + 1, 0, mode="clip")
        with np.errstate(over="ignore"):
            return (earlier * (1 - share) + later * share).transpose(1, 0, 2)
