"""After an onset the samples hold its artefact, so they are predicted from the last phase read."""

import math

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, inner, subroutine
from controller.control.check.faults import NO_PHASE
from controller.control.guard.guard import Guard
from controller.control.guard.pulses import FREE, SLOTS, PulseTrain
from controller.control.read.reader import Reader
from controller.control.read.ticks import SAME_TICK
from controller.structs import Struct, bound

BASELINE_TURN = 1.0  # rad: a mean over this long is rid of the noise, and follows slower waves


class Blanking(Struct):
    """It joins the `reader`. A sample is predicted as baseline + size · swing(phase)."""

    def __init__(self, reader: Reader, guard: Guard):
        assert guard.train
        self.reader, self.clock, self.train = reader, guard.ticker, guard.train
        self.faults, self.blanked = guard.faults, reader.blanked
        model, cycle, count = reader.model, reader.served.fine_cycle, len(guard.faults)
        mean = cycle[1:].mean(axis=0)  # its first and last phase are the same
        self.swings, self.baselines = np.ascontiguousarray(cycle - mean), np.tile(mean, (count, 1))
        self.radius = 0.0  # the amplitude read on that cycle; 0 if size and baseline are fixed
        if model.manifest.band:
            states = model.cycle(np.linspace(0, math.tau, 8, endpoint=False))
            self.radius = float(np.hypot(*model.run("step", states)[:, :2].T).mean())
        # These are as of the last sample that was read.
        self.ticks = np.zeros(count, np.int64)
        self.phases, self.sizes = np.zeros(count), np.ones(count)
        reader.predict, reader.forget = bound(_predict, self, int, int), bound(_forget, self, int)


@inner
def _swing(swings: Array, phase: float, c: int) -> float:
    place = phase / math.tau % 1.0 * (len(swings) - 1)
    before = min(int(place), len(swings) - 2)
    return swings[before, c] + (place - before) * (swings[before + 1, c] - swings[before, c])


@subroutine
def _blanked_ticks(train: PulseTrain, i: int, slot: int) -> tuple[int, int]:
    """The first and the end. A plant that was late may have given even a withdrawn pulse."""
    i = min(i, len(train.kinds) - 1)  # a shared electrode's artefact is in every oscillator
    if train.kinds[i, slot] == FREE:
        return 0, 0
    acts = train.acts[i, slot] + SAME_TICK
    return int(acts), int(acts + train.blanking) + 1


@compiled
def _predict(blanking: Blanking, samples: int, to_come: int) -> None:
    """Of the reader's last `samples`, after which the state has more `to_come`."""
    train, block, swings = blanking.train, blanking.reader.samples[-samples:], blanking.swings
    newest = blanking.clock.tick - to_come
    start = newest + 1 - samples
    for i in range(block.shape[1]):
        blanking.blanked[i] = False
        for slot in range(SLOTS):
            first, end = _blanked_ticks(train, i, slot)
            blanking.blanked[i] |= first <= newest < end
            for tick in range(max(first, start), min(end, newest + 1)):
                phase = blanking.phases[i] + train.own_turns[i] * (tick - blanking.ticks[i])
                for c in range(block.shape[2]):
                    swing = blanking.sizes[i] * _swing(swings, phase, c)
                    block[tick - start, i, c] = blanking.baselines[i, c] + swing


@subroutine
def _remember(blanking: Blanking, i: int) -> None:
    reader, baselines, tick = blanking.reader, blanking.baselines, blanking.clock.tick
    turned = blanking.train.own_turns[i] * (tick - blanking.ticks[i])
    share = 1 - math.exp(-turned / BASELINE_TURN)
    blanking.ticks[i], blanking.phases[i] = tick, reader.phases[i]
    if blanking.radius:
        blanking.sizes[i] = reader.amplitudes[i] / blanking.radius
        for c in range(baselines.shape[1]):
            swing = blanking.sizes[i] * _swing(blanking.swings, reader.phases[i], c)
            baselines[i, c] += share * (reader.samples[-1, i, c] - swing - baselines[i, c])


@compiled
def _forget(blanking: Blanking, samples: int) -> None:
    """Keep what the next prediction starts from.

    Then put NaN for the predicted samples, which would make a stuck channel seem to move.
    """
    reader, newest = blanking.reader, blanking.clock.tick
    block, start = reader.samples[-samples:], newest + 1 - samples
    for i in range(block.shape[1]):
        unread = blanking.blanked[i] or blanking.faults[i] & NO_PHASE
        if not unread and reader.amplitudes[i] < math.inf:
            _remember(blanking, i)
        for slot in range(SLOTS):
            first, end = _blanked_ticks(blanking.train, i, slot)
            for tick in range(max(first, start), min(end, newest + 1)):
                for c in range(block.shape[2]):
                    block[tick - start, i, c] = math.nan
