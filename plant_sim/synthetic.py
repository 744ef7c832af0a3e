"""Signals made from a phase: cells that obey dθ/dt = ω + Z(θ)·u exactly, and brain rhythms."""

import math
from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from controller.arrays import Array

DT = 0.01  # of a mean period of 1
RATES = 0.8, 1.25  # each trial's own lies between these
STIMULI = ("noise", "pulses", "sinusoids", "slow noise")


def biphasic(phases: Array) -> Array:
    """A delay and then a larger advance, as in a neuron that rings below threshold."""
    return -2 * np.sin(phases) * np.exp(1.5 * (np.cos(phases - 4.2) - 1)) - 0.3 * np.sin(phases)


def stimulus(kind: str, trials: int, samples: int, random: np.random.Generator) -> Array:
    """[trials, samples]"""
    t = DT * np.arange(samples)
    if kind == "noise":
        return 2.5 * random.choice([-1.0, 1.0], (trials, samples)).repeat(4, axis=1)[:, :samples]
    if kind == "pulses":
        return 15.0 * (random.random((trials, samples)) < 0.015).repeat(2, axis=1)[:, :samples]
    if kind == "sinusoids":
        return 1.5 * np.sin(math.tau * np.outer(np.linspace(0.2, 3.5, trials), t))
    spectrum = np.fft.rfft(random.standard_normal((trials, samples)))
    return 7 * np.fft.irfft(spectrum / (1 + 2j * np.fft.rfftfreq(samples, DT)), samples)


def driven_phases(
    response: Callable[[Array], Array], u: Array, variation: float, random: np.random.Generator
) -> Array:
    """[trials, samples], unwrapped. Without a stimulus, cycle lengths vary by `variation`."""
    phases, rates = np.zeros(u.shape), math.tau * random.uniform(*RATES, len(u))
    kicks = variation * math.tau * math.sqrt(DT) * random.standard_normal(u.shape)
    for k in range(u.shape[1] - 1):
        middles = phases[:, k] + DT / 2 * (rates + response(phases[:, k]) * u[:, k])
        phases[:, k + 1] = phases[:, k] + DT * (rates + response(middles) * u[:, k]) + kicks[:, k]
    return phases


def spike_times(phases: Array) -> list[Array]:
    """When each trial's phase first reaches each whole turn."""
    turns = np.maximum.accumulate(phases, axis=1) / math.tau
    return [DT * np.interp(np.arange(1, own[-1]), own, np.arange(len(own))) for own in turns]


def bursts(
    seconds: float, rate: float, frequency: float, size: float, harmonic: float, seed: int = 0
) -> Array:
    """A rhythm that wanders, and is absent for a third of the time, over 1/f noise of size 1."""
    random, count, period = np.random.default_rng(seed), round(seconds * rate), rate / frequency

    def wander(periods: float) -> Array:
        return stats.zscore(gaussian_filter1d(random.standard_normal(count), periods * period))

    amplitude = size * np.maximum(wander(2.5) + 0.4, 0)
    phase = np.cumsum(math.tau / period * (1 + 0.08 * wander(1.5)))
    slope = (np.fft.rfftfreq(count) + 0.03 / period) ** -0.5
    noise = np.fft.irfft(slope * np.fft.rfft(random.standard_normal(count)), count)
    return amplitude * (np.cos(phase) + harmonic * np.cos(2 * phase + 1)) + stats.zscore(noise)
