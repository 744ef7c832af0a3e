"""The past samples that a window model reads.

They are kept by their `t`, and read back at the window's lags by linear interpolation. So jitter,
a dropped sample, a block and a plant with another `dt` are all one case.
"""

import math

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.model.manifest import Window
from controller.structs import Struct
from controller.wire.messages import Code, Hello, Refusal

COARSEST_STEP = 1.5  # in the model's steps; interpolating further would blunt spikes
FINEST_STEP = 1 / 500  # any finer is a dt in the wrong unit
BRIDGED_STEPS = 4.5  # a gap is bridged up to this many of the plant's steps,
BRIDGED_PERIODS = 0.05  # or up to this part of a period
SPARE_ROOM = 2  # for samples that come closer together than the plant said
MAX_VALUES = 2**24


class SampleHistory(Struct):
    def __init__(self, window: Window | None, period: float, hello: Hello, channels: int):
        self.dt, room = float(hello.dt), 0
        self.longest_gap = max(BRIDGED_STEPS * hello.dt, BRIDGED_PERIODS * period)
        self.ages: Array = np.zeros(0)  # [lags], rising; empty if the model reads no window
        self.span = 0.0  # a window is full once its samples reach this far back
        if window and window.lags[-1] > 0:
            self.ages = np.array(window.lags) * float(window.dt)
            self.span = self.ages[-1] - 0.01 * window.dt  # forgives rounding in t
            room = SPARE_ROOM * (math.ceil(self.ages[-1] / hello.dt) + 2)
            _refuse_unfit(window, hello, room * hello.oscillators * channels)
        self.times = np.zeros(2 * room)  # a ring, as is the next
        self.samples = np.zeros((2 * room, hello.oscillators, channels), np.float32)
        self.unbroken_since = np.full(hello.oscillators, math.inf)
        self.t, self.count = -math.inf, 0  # of the newest sample, and of those since the last gap


def _refuse_unfit(window: Window, hello: Hello, values: int) -> None:
    if hello.dt > COARSEST_STEP * window.dt:
        raise Refusal(
            Code.WRONG_DT,
            f"The model reads past samples at dt = {window.dt:g}, and the plant's dt = "
            f"{hello.dt:g} is too coarse to resample. Use dt = {window.dt:g}, in the same "
            "unit, or train a model at the plant's rate.",
        )
    if values > MAX_VALUES or hello.dt < FINEST_STEP * window.dt:
        raise Refusal(
            Code.WRONG_DT if hello.dt < window.dt / COARSEST_STEP else Code.TOO_LARGE,
            f"The model reads past samples at dt = {window.dt:g}. At the plant's dt = "
            f"{hello.dt:g}, with {hello.oscillators} oscillators, that is too many to keep. "
            "Check the unit of dt, or put fewer oscillators in a plant.",
        )


@subroutine
def _add(history: SampleHistory, t: float, sample: Array) -> None:
    since, samples = history.unbroken_since, history.samples
    gap = not 0 <= t - history.t <= history.longest_gap
    if gap:
        history.count = 0
    elif t == history.t:
        history.count -= 1
    place = history.count % len(samples)
    history.times[place], history.t = t, t
    history.count += 1
    for i in range(len(since)):
        finite = True
        for c in range(sample.shape[1]):
            finite &= abs(sample[i, c]) < math.inf
        for c in range(sample.shape[1]):
            samples[place, i, c] = sample[i, c] if finite else 0
        since[i] = (t if gap else min(since[i], t)) if finite else math.inf


@subroutine
def add_samples(history: SampleHistory, t: float, block: Array) -> None:
    """`block` is [samples, oscillators, channels], and its last sample is at `t`."""
    for k in range(len(block)):
        time = t - (len(block) - 1 - k) * history.dt
        # With jitter in t, a block may reach back over the one before.
        if time > history.t or t < history.t or k == len(block) - 1:
            _add(history, time, block[k])


@subroutine
def fill_windows(history: SampleHistory, windows: Array) -> None:
    """`windows` is [oscillators, lags × channels], newest first."""
    times, samples, ages, room = history.times, history.samples, history.ages, len(history.times)
    older = min(history.count, room) - 1  # samples, than the one in hand
    channels = samples.shape[2]
    earlier = later = (history.count - 1) % room
    for lag in range(len(ages)):
        time = history.t - ages[lag]
        while older > 0 and times[earlier] > time:
            older, earlier, later = older - 1, earlier - 1 if earlier else room - 1, earlier
        share = 0.0
        if times[earlier] < time < times[later]:
            share = (time - times[earlier]) / (times[later] - times[earlier])
        for i in range(len(windows)):
            for c in range(channels):
                between = (1 - share) * samples[earlier, i, c] + share * samples[later, i, c]
                windows[i, lag * channels + c] = between


@subroutine
def full_since(history: SampleHistory) -> float:
    """A window is full if its samples have been unbroken since this time, or before."""
    oldest = history.times[max(history.count - len(history.times), 0) % len(history.times)]
    start = history.t - history.span
    return start if oldest <= start else -math.inf
