"""A channel that stands still while others move, as when its electrode comes off."""

import math

import numpy as np

from controller.arrays import Array
from controller.compiled import subroutine
from controller.control.check.faults import CHANNEL_STUCK, WRONG_UNITS
from controller.model.runtime import Model
from controller.structs import Struct

# A channel's range is taken over each half period, in σ. On the cycle it spans at least 2 in all.
SWING = 1.0
STILL = (0.5, 0.1)  # the second is for samples so far apart that they could miss a spike
SURELY_MOVING = 3  # times STILL
STUCK_AFTER = 4  # half periods, so that a rhythm at the slowest rate allowed still passes
FROZEN = 1e-4  # in σ: a band's rhythm may fade away, so there only this little motion is stuck


class ChannelWatch(Struct):
    """`cycle` is the model's, [phases, channels]."""

    def __init__(self, model: Model, cycle: Array, oscillators: int):
        self.period, self.scales = model.period, np.array(model.manifest.scale, float)
        self.sustained = not model.manifest.band  # a band's rhythm may fade
        ordered, places = np.sort(cycle / self.scales, axis=0).T, np.arange(len(cycle))
        fullest_bands = [
            [np.max(np.searchsorted(one, one + SURELY_MOVING * still) - places) for one in ordered]
            for still in STILL
        ]
        # [STILL, channels]: samples further apart could miss that much motion.
        self.longest_gaps = model.period * (1 - np.array(fullest_bands) / len(cycle)) / 2
        shape = oscillators, cycle.shape[1]
        self.lows = np.full(shape, math.inf, np.float32)
        self.highs, self.stuck = -self.lows, np.zeros(shape, bool)
        self.still_for = np.zeros(shape, np.int64)  # in half periods, as is the next
        self.swung_ago = np.full(oscillators, STUCK_AFTER, np.int64)  # for any channel
        self.passed = self.gap = 0.0  # in this half period, and its longest between seen samples


@subroutine
def _judge_channels(watch: ChannelWatch, faults: Array, standing: Array) -> None:
    """A channel is stuck once it has stood still while others swung, until it moves again."""
    lows, highs, scales, gaps = watch.lows, watch.highs, watch.scales, watch.longest_gaps
    still_for, stuck, swung_ago = watch.still_for, watch.stuck, watch.swung_ago
    gap = watch.gap
    for i in range(len(standing)):
        swung, any_stuck = not watch.sustained, False
        for c in range(len(scales)):
            swung |= highs[i, c] - lows[i, c] > SWING * scales[c]
        swung_ago[i] = 0 if swung else swung_ago[i] + 1
        for c in range(len(scales)):
            least = STILL[0] if gap < gaps[0, c] else STILL[1] if gap < gaps[1, c] else 0.0
            # Samples too far apart to show a fault do not end one either.
            least = FROZEN if not watch.sustained else STILL[0] if stuck[i, c] else least
            still = 0 <= highs[i, c] - lows[i, c] < least * scales[c]
            still &= (stuck[i, c] | (swung_ago[i] <= 1)) & (faults[i] & WRONG_UNITS == 0)
            still_for[i, c] = (still_for[i, c] + 1) * still
            stuck[i, c] = still_for[i, c] >= STUCK_AFTER
            any_stuck |= stuck[i, c]
            lows[i, c], highs[i, c] = math.inf, -math.inf
        standing[i] = standing[i] & ~CHANNEL_STUCK | CHANNEL_STUCK * any_stuck


@subroutine
def watch_channels(
    watch: ChannelWatch, block: Array, passed: float, gap: float, faults: Array, standing: Array
) -> None:
    """`block` is the newest samples, [samples, oscillators, channels], with a `gap` before it."""
    lows, highs = watch.lows.reshape(watch.lows.size), watch.highs.reshape(watch.lows.size)
    for sample in block.reshape((len(block), len(lows))):
        for k in range(len(lows)):
            lows[k] = sample[k] if sample[k] < lows[k] else lows[k]
            highs[k] = sample[k] if sample[k] > highs[k] else highs[k]
    watch.passed += passed
    watch.gap = max(watch.gap, gap)
    if watch.passed >= watch.period / 2:
        _judge_channels(watch, faults, standing)
        watch.passed = watch.gap = 0.0
