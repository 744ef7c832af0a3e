"""Signals of known phase, of the kinds that people record, and some that are no rhythm at all."""

import numpy as np
from scipy import signal

from trainer.recording import Recording

TAU = 2 * np.pi


def recording_of(trajectories, dt=1.0, **more):
    trajectories = [np.reshape(x, (len(x), -1)) for x in trajectories]
    channels = [f"x{k + 1}" for k in range(trajectories[0].shape[1])]
    return Recording(trajectories, dt, channels, **more)


def wandering_phase(random, cycles, period, variation=0.0, drift=0.0):
    """An unwrapped phase whose cycles vary in length, at random and slowly."""
    lengths = 1 + variation * random.standard_normal(cycles).clip(-2.3, 2.3)
    lengths *= period * (1 + drift * np.sin(np.linspace(0, TAU, cycles)))
    ends = np.append(0, np.cumsum(lengths))
    return np.interp(np.arange(0.3 * period, ends[-1]), ends, TAU * np.arange(cycles + 1))


def humps(phase, *places_widths_heights):
    return sum(
        height * np.exp((np.cos(phase - place) - 1) / width**2)
        for place, width, height in places_widths_heights
    )


WAVES = {
    "sine": np.cos,
    "ecg": lambda phase: humps(
        phase,
        (-1.2, 0.2, 0.15),
        (-0.2, 0.07, -0.15),
        (0, 0.07, 1),
        (0.2, 0.07, -0.25),
        (1.9, 0.35, 0.35),
    ),
    "pulse": lambda phase: humps(phase, (0, 0.45, 1), (2.6, 0.55, 0.6)),
    "breath": lambda phase: humps(phase, (0, 1.0, 1)) + 0.1 * np.sin(2 * phase),
    "spikes": lambda phase: humps(phase, (0, 0.04, 1), (0.5, 0.4, -0.12)),
    "second harmonic": lambda phase: 0.4 * np.cos(phase) + np.cos(2 * phase + 1),
    "third harmonic": lambda phase: 0.5 * np.cos(phase) + np.cos(3 * phase + 1),
    "bursts": lambda phase: humps(
        phase, (0, 0.9, 0.4), *[(0.4 * k, 0.06, 1) for k in range(-2, 3)]
    ),
}


def slow_noise(random, samples, scale):
    """Unit Gaussian noise with nothing faster than `scale` samples."""
    sections = signal.butter(2, 2 / scale, output="sos")
    noise = signal.sosfilt(sections, random.standard_normal(samples + 20 * int(scale)))
    return noise[-samples:] / noise.std()


def lifelike(random, kind, cycles=80, period=100, variation=0.08, noise=0.1, wander=1.0, drift=0.1):
    """A wave with uneven cycles, changing size, a wandering baseline and noise; and its phase."""
    phase = wandering_phase(random, cycles, period, variation, drift)
    wave = WAVES[kind](phase)
    wave = wave / wave.std() * np.exp(0.25 * slow_noise(random, len(wave), 20 * period))
    baseline = wander * slow_noise(random, len(wave), 10 * period)
    return wave + baseline + noise * random.standard_normal(len(wave)), phase


def heart_sounds(random, carrier, second, cycles=30, period=500):
    """One or two bursts a beat, whose waves do not keep step with the beat; and its phase."""
    phase = wandering_phase(random, cycles, period, 0.04)
    noise = random.standard_normal((2, len(phase)))
    waves = np.sin(np.arange(len(phase)) / 2.1) if carrier == "tone" else noise[0]
    return humps(phase, (0, 0.2, 1), (2.3, 0.15, second)) * waves + 0.03 * noise[1], phase


def mean_period(phase):
    return TAU * (len(phase) - 1) / (phase[-1] - phase[0])


def integrate(field, starts, dt, samples, substeps=2):
    """Runge-Kutta from starts [trajectories, channels] to [trajectories, samples, channels]."""
    x, h, path = np.array(starts, dtype=float).T, dt / substeps, []
    for _ in range(samples):
        path.append(x)
        for _ in range(substeps):
            a = np.array(field(*x))
            b = np.array(field(*(x + h / 2 * a)))
            c = np.array(field(*(x + h / 2 * b)))
            x = x + h / 6 * (a + 2 * b + 2 * c + np.array(field(*(x + h * c))))
    return np.transpose(path, (2, 0, 1))


def lorenz(x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def rossler(c):
    return lambda x, y, z: (-y - z, x + 0.2 * y, 0.2 + z * (x - c))


def ringing(times, decay, size=1.0, start=0.0):
    """Two channels of a damped oscillation of period 1, which loses `decay` a cycle."""
    angle = TAU * times + start
    return size * np.exp(-decay * times)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
