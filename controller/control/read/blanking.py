"""After an onset the samples hold its artefact, so they are predicted from the last phase read."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, inner, subroutine
from controller.control.check.faults import NO_PHASE
from controller.control.guard.guard import Guard
from controller.control.guard.pulses import FREE, SLOTS, Train
from controller.control.read.sensor import Sensor
from controller.control.read.ticks import SAME_TICK, TickClock
from controller.model.runtime import Model

BASELINE_TURN = 1.0  # rad: a mean over this long is rid of the noise, and follows slower waves


@dataclass
class Blanking:
    """A sample is predicted as baseline + size · swing(phase)."""

    sensor: Sensor
    clock: TickClock
    train: Train
    swings: Array  # [phases, channels]: the model's cycle about its mean
    radius: float  # the sensor's amplitude on that cycle; 0 if size and baseline are the model's
    baselines: Array  # [oscillators, channels]
    # These are [oscillators].
    faults: Array
    blanked: Array  # whether the newest sample is
    # And these are as of the last sample that was read.
    ticks: Array
    phases: Array
    sizes: Array


def blanking_for(model: Model, cycle: Array, sensor: Sensor, guard: Guard) -> Blanking:
    """`cycle` is the model's, [phases, channels], with both 0 and 2π."""
    assert guard.train
    mean, radius, oscillators = cycle[1:].mean(axis=0), 0.0, len(guard.faults)
    if model.manifest.band:
        states = model.cycle(np.linspace(0, math.tau, 8, endpoint=False))
        radius = float(np.hypot(*model.run("step", states)[:, :2].T).mean())
    return Blanking(
        sensor,
        guard.ticker.clock,
        guard.train.struct,
        np.ascontiguousarray(cycle - mean),
        radius,
        np.tile(mean, (oscillators, 1)),
        guard.faults,
        np.zeros(oscillators, bool),
        np.zeros(oscillators, np.int64),
        np.zeros(oscillators),
        np.ones(oscillators),
    )


@inner
def _swing(swings: Array, phase: float, c: int) -> float:
    place = phase / math.tau % 1.0 * (len(swings) - 1)
    before = min(int(place), len(swings) - 2)
    return swings[before, c] + (place - before) * (swings[before + 1, c] - swings[before, c])


@subroutine
def _blanked_ticks(train: Train, i: int, slot: int) -> tuple[int, int]:
    """The first and the end. A plant that was late may have given even a withdrawn pulse."""
    i = min(i, len(train.kinds) - 1)  # a shared electrode's artefact is in every oscillator
    if train.kinds[i, slot] == FREE:
        return 0, 0
    acts = train.acts[i, slot] + SAME_TICK
    return int(acts), int(acts + train.blanking) + 1


@compiled
def predict(blanking: Blanking, samples: int, to_come: int) -> None:
    """Of the sensor's last `samples`, after which the state has more `to_come`."""
    train, block, swings = blanking.train, blanking.sensor.samples[-samples:], blanking.swings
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
    sensor, baselines, tick = blanking.sensor, blanking.baselines, blanking.clock.tick
    turned = blanking.train.own_turns[i] * (tick - blanking.ticks[i])
    share = 1 - math.exp(-turned / BASELINE_TURN)
    blanking.ticks[i], blanking.phases[i] = tick, sensor.phases[i]
    if blanking.radius:
        blanking.sizes[i] = sensor.amplitudes[i] / blanking.radius
        for c in range(baselines.shape[1]):
            swing = blanking.sizes[i] * _swing(blanking.swings, sensor.phases[i], c)
            baselines[i, c] += share * (sensor.samples[-1, i, c] - swing - baselines[i, c])


@compiled
def settle(blanking: Blanking, samples: int) -> None:
    """Keep what the next prediction starts from.

    Then put NaN for the predicted samples, which would make a stuck channel seem to move.
    """
    sensor, newest = blanking.sensor, blanking.clock.tick
    block, start = sensor.samples[-samples:], newest + 1 - samples
    for i in range(block.shape[1]):
        unread = blanking.blanked[i] or blanking.faults[i] & NO_PHASE
        if not unread and sensor.amplitudes[i] < math.inf:
            _remember(blanking, i)
        for slot in range(SLOTS):
            first, end = _blanked_ticks(blanking.train, i, slot)
            for tick in range(max(first, start), min(end, newest + 1)):
                for c in range(block.shape[2]):
                    block[tick - start, i, c] = math.nan
