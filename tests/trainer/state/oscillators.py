"""An oscillator whose flow, phase and amplitudes are all known in closed form.

In polar coordinates r' = A·r(1 − r²) and φ' = −(OMEGA + SHEAR·(1 − r²)), so it turns clockwise.
Two more variables spiral into zero. A curved map with unlike scales hides all that.
"""

import math

import numpy as np

from trainer.recording import Recording

OMEGA, A, SHEAR = 3.0, 0.6, 0.5
RADIAL_RATE = -2 * A
SPIRAL_RATE = -0.5 + 0.9j
PERIOD = math.tau / OMEGA
SCALES, OFFSETS = np.array([40.0, 0.02, 1.0, 3.0]), np.array([-60.0, 0.0, 0.0, 100.0])


def observe(z, w=None):
    """States from the oscillation z and, for four channels, the spiral w."""
    columns = [z.real, z.imag + 0.4 * z.real**2]
    if w is not None:
        columns += [w.real + z.real * z.imag, w.imag + 0.7 * z.imag]
    return np.stack(columns, axis=-1) * SCALES[: len(columns)] + OFFSETS[: len(columns)]


def oscillation(states):
    first, second = np.moveaxis((states[..., :2] - OFFSETS[:2]) / SCALES[:2], -1, 0)
    return first + 1j * (second - 0.4 * first**2)


def phase(states):
    z = oscillation(states)
    return -np.angle(z) - SHEAR / A * np.log(np.abs(z))


def cycle(phases, channels=2):
    return observe(np.exp(-1j * phases), 0j * phases if channels == 4 else None)


def sensitivity(phases, channels=2):
    nudges = 1e-6 * np.diag(SCALES[:channels])
    states = cycle(phases, channels)[:, None]
    turn = np.angle(np.exp(1j * (phase(states + nudges) - phase(states - nudges))))
    return turn / (2e-6 * SCALES[:channels])


def flow(z, w, times):
    """States [starts, times, channels]."""
    z, radius = z[:, None], np.abs(z)[:, None]
    later = (1 + (radius**-2 - 1) * np.exp(RADIAL_RATE * times)) ** -0.5
    angle = np.angle(z) - OMEGA * times - SHEAR / A * np.log(later / radius)
    spiral = None if w is None else w[:, None] * np.exp(SPIRAL_RATE * times)
    return observe(later * np.exp(1j * angle), spiral)


def starts(count, random, channels=2, spread=0.25):
    radii = np.exp(spread * random.normal(size=count))
    z = radii * np.exp(1j * random.uniform(0, math.tau, count))
    return z, spread * random.normal(size=(count, 2)) @ [1, 1j] if channels == 4 else None


def record(count=200, channels=2, per_period=60.3, noise=0.0, spread=0.25, seed=0):
    random, dt = np.random.default_rng(seed), PERIOD / per_period
    x = flow(*starts(count, random, channels, spread), dt * np.arange(int(3 * per_period)))
    x += noise * deviations(channels) * random.normal(size=x.shape)
    return Recording(list(x), dt, list("abcd"[:channels]))


def deviations(channels=2):
    return cycle(np.linspace(0, math.tau, 200, endpoint=False), channels).std(axis=0)


def sensitivity_error(found, states):
    """The PSF measure, for a sensitivity found at these states of a learned cycle."""
    channels = states.shape[1]
    true, weights = sensitivity(phase(states), channels), deviations(channels)
    return np.linalg.norm((found - true) * weights) / np.linalg.norm(true * weights)
