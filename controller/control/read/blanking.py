"""After an onset the samples hold its artefact, so they are predicted from the last phase read."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import inner, subroutine
from controller.control.actuator.waveform import PAID, SLOTS
from controller.control.law.pulses import FREE, Pulses
from controller.control.read.rates import NO_PHASE
from controller.control.read.sensor import Sensor
from controller.model.runtime import Model

BASELINE_TURN = 1.0  # rad: a mean over this long is rid of the noise, and follows slower waves


@dataclass
class Blanking:
    """A sample is predicted as baseline + size · swing(phase)."""

    swings: Array  # [phases, channels]: the model's cycle about its mean
    radius: float  # the sensor's amplitude on that cycle; 0 if size and baseline are the model's
    baselines: Array  # [oscillators, channels]
    # These are [oscillators], as of the last sample that was read.
    ticks: Array
    phases: Array
    sizes: Array


def blanking_for(model: Model, cycle: Array, oscillators: int) -> Blanking:
    """`cycle` is the model's, [phases, channels], with both 0 and 2π."""
    mean, radius = cycle[1:].mean(axis=0), 0.0
    if model.manifest.band:
        states = model.cycle(np.linspace(0, math.tau, 8, endpoint=False))
        radius = float(np.hypot(*model.run("step", states)[:, :2].T).mean())
    return Blanking(
        np.ascontiguousarray(cycle - mean),
        radius,
        np.tile(mean, (oscillators, 1)),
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
def _blanked_ticks(pulses: Pulses, i: int, slot: int) -> tuple[int, int]:
    """The first and the end. A plant that was late may have given even a withdrawn pulse."""
    if pulses.kinds[i, slot] == FREE:
        return 0, 0
    first, last = pulses.delay + PAID, pulses.delay + pulses.blanking + PAID
    return pulses.onsets[i, slot] + int(first), pulses.onsets[i, slot] + int(last) + 1


@subroutine
def predict(blanking: Blanking, pulses: Pulses, rates: Array, block: Array, newest: int) -> None:
    """`block` is [samples, oscillators, channels], and its last sample is at the tick `newest`."""
    start, swings = newest + 1 - len(block), blanking.swings
    for i in range(len(rates)):
        pulses.blanked[0, i] = False
        for slot in range(SLOTS):
            first, end = _blanked_ticks(pulses, i, slot)
            pulses.blanked[0, i] |= first <= newest < end
            for tick in range(max(first, start), min(end, newest + 1)):
                phase = blanking.phases[i] + pulses.turn * rates[i] * (tick - blanking.ticks[i])
                for c in range(block.shape[2]):
                    swing = blanking.sizes[i] * _swing(swings, phase, c)
                    block[tick - start, i, c] = blanking.baselines[i, c] + swing


@subroutine
def hide(pulses: Pulses, block: Array) -> None:
    """Put NaN for the predicted samples, which would make a stuck channel seem to move."""
    start = pulses.tick + 1 - len(block)
    for i in range(block.shape[1]):
        for slot in range(SLOTS):
            first, end = _blanked_ticks(pulses, i, slot)
            for tick in range(max(first, start), min(end, pulses.tick + 1)):
                for c in range(block.shape[2]):
                    block[tick - start, i, c] = math.nan


@subroutine
def remember(blanking: Blanking, pulses: Pulses, sensor: Sensor, faults: Array) -> None:
    """Keep what a prediction starts from."""
    newest, baselines = sensor.samples[-1], blanking.baselines
    for i in range(len(faults)):
        if pulses.blanked[0, i] or faults[i] & NO_PHASE or not sensor.amplitudes[i] < math.inf:
            continue
        share = 1 - math.exp(-pulses.turn * (pulses.tick - blanking.ticks[i]) / BASELINE_TURN)
        blanking.ticks[i], blanking.phases[i] = pulses.tick, sensor.phases[i]
        if blanking.radius:
            blanking.sizes[i] = sensor.amplitudes[i] / blanking.radius
            for c in range(newest.shape[1]):
                swing = blanking.sizes[i] * _swing(blanking.swings, sensor.phases[i], c)
                baselines[i, c] += share * (newest[i, c] - swing - baselines[i, c])
