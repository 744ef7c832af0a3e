"""Records as laboratories make them, each with its true period, and short ones with no rhythm."""

import numpy as np
from scipy import signal
from scipy.ndimage import gaussian_filter1d

from tests.trainer.rhythm.signals import TAU, slow_noise


def well(random):
    """A clock reporter's luminescence for five to seven days, and its mean period in samples."""
    step, period = random.choice([1 / 6, 1 / 6, 0.5, 1]), random.uniform(21, 28)
    hours = np.arange(0, random.uniform(5.3, 6.9) * period, step)
    turns = hours / period
    rate = (
        1 + random.normal(0, 0.015) * (turns - 3) + 0.03 * slow_noise(random, len(hours), 48 / step)
    )
    phase = random.uniform(0, TAU) + TAU * np.cumsum(rate) * step / period
    size = random.uniform(0.15, 0.7) * np.exp(-random.uniform(0.1, 0.6) * turns)
    baseline = np.exp(
        random.normal(-0.05, 0.12) * turns + random.normal(0, 0.015) * (turns - 3) ** 2
    )
    baseline += 0.03 * slow_noise(random, len(hours), 60 / step)
    baseline += random.uniform(-0.5, 3) * np.exp(-hours / random.uniform(2, 12))  # the first day
    if random.random() < 0.6:  # a change of medium lifts the light, and moves and renews the clock
        since = hours - random.uniform(2, 4) * period
        after = (since > 0) * (1 - np.exp(-since.clip(0) / random.choice([0.05, 1, 4])))
        baseline += after * random.normal(0.1, 0.15)
        baseline += after * random.uniform(0, 0.5) * np.exp(-since.clip(0) / random.uniform(2, 15))
        size *= 1 + after * random.uniform(0, 1)
        phase += after * random.normal(0, 0.4)
    wave = np.cos(phase) + random.uniform(0, 0.25) * np.cos(2 * phase + random.normal(0, 1))
    noise = np.exp(random.uniform(np.log(0.003), np.log(0.03))) * random.standard_normal(len(hours))
    return 150 * (baseline + size * wave + noise), TAU * (len(phase) - 1) / np.ptp(phase)


def ecg(random, rate=125, beats=150):
    """A heart whose rate and axis swing with each breath, and the samples of its R waves."""
    period, breath = random.uniform(0.55, 1.15), random.uniform(3, 9)
    swing, times, breathed = random.uniform(0.02, 0.22), [0.4], 0.0
    skew = random.uniform(0, 0.5)  # the slow beats are few, and long
    for _ in range(beats):
        slow = 0.05 * np.sin(TAU * times[-1] / 37) + 0.015 * random.standard_normal()
        times.append(
            times[-1]
            + period * (1 + swing * (np.sin(breathed) - skew * np.cos(2 * breathed)) + slow)
        )
        breathed += TAU * (times[-1] - times[-2]) / breath * random.lognormal(0, 0.15)
    t = np.arange(0, times[-1] + 0.4, 1 / rate)
    breathing = np.sin(TAU * t / breath)
    waves = [
        (-0.16, 0.025, random.uniform(0.05, 0.2)),
        (-0.03, 0.01, -0.1),
        (0, 0.012, 1),
        (0.03, 0.012, -random.uniform(0.1, 0.9)),
        (0.3 * np.sqrt(period), 0.05, random.uniform(-0.2, 0.7)),
    ]
    x = sum(
        height * np.exp(-0.5 * ((t - beat - delay) / width) ** 2)
        for beat in times
        for delay, width, height in waves
    )
    x *= 1 + random.uniform(0, 0.2) * breathing
    x += random.uniform(0, 0.2) * breathing + random.uniform(0, 0.2) * slow_noise(
        random, len(t), 5 * rate
    )
    return x + random.uniform(0.005, 0.05) * random.standard_normal(len(t)), rate * np.array(times)


def activity(random, days, peaks=1):
    """Counts of movement in each minute, which come in bouts: by day, or at dawn and at dusk."""
    hours = np.arange(round(days * 1440)) / 60 + random.uniform(0, 24)
    day = (hours // 24).astype(int)
    clock = hours % 24 - random.normal(0, 0.8, day[-1] + 1)[day]
    if peaks == 1:
        drive = (clock > 7) & (clock < 7 + random.uniform(10, 17))
    else:
        drive = random.uniform(0.4, 0.9) * np.exp(-((clock - 7) ** 2) / 2)
        drive += np.exp(-((clock - random.uniform(17, 19)) ** 2) / 5)
    bouts = slow_noise(random, len(hours), random.uniform(20, 200))
    level = (0.05 + drive) * random.lognormal(0, 0.3, day[-1] + 1)[day]
    level *= np.exp(random.uniform(0.4, 1.1) * bouts) * random.gamma(1, 1, len(hours))
    return random.poisson(random.choice([3, 100]) * level).astype(float)


def _pink(random, samples):
    white = np.fft.rfft(random.standard_normal(2 * samples))
    return np.fft.irfft(white / np.sqrt(1 + np.arange(len(white))))[:samples]


def _faint_noise(random, samples):
    return 10 ** random.uniform(-3, -0.5) * random.standard_normal(samples)


def _trend(random, samples):
    t = np.linspace(0, 1, samples)
    curve = np.polyval(random.standard_normal(4), t)
    return curve + random.uniform(0, 3) * np.exp(-t / random.uniform(0.02, 0.3))


def _pulse(random, samples):
    start, stop = np.sort(random.uniform(0, samples, 2))
    return (np.arange(samples) > start) & (np.arange(samples) < stop)


def sweeps(random):
    """A cell's current in the sweeps of one protocol: a voltage step, with a spike at each edge."""
    t, (start, stop) = np.arange(1000), np.sort(random.uniform(20, 980, 2))
    fast, slow = random.uniform(2, 15), random.uniform(50, 500)

    def edge(time):
        since = (t - time).clip(0)
        return (t > time) * (1 + 4 * np.exp(-since / fast) + 0.5 * np.exp(-since / slow))

    sizes = random.choice([np.ones(20), np.linspace(-1, 2, 20)])
    noise = 10 ** random.uniform(-2.5, -0.7) * random.standard_normal((20, 1000))
    return np.outer(sizes, edge(start) - edge(stop)) + noise


# Each gives that many samples.
NO_RHYTHM = {
    "white noise": lambda random, n: random.standard_normal(n),
    "pink noise": _pink,
    "red noise": lambda random, n: signal.lfilter([1], [1, -0.9], random.standard_normal(n)),
    "smooth noise": lambda random, n: slow_noise(random, n, n / random.uniform(3, 15)),
    "random walk": lambda random, n: np.cumsum(random.standard_normal(n)),
    "smoothed walk": lambda random, n: gaussian_filter1d(
        np.cumsum(random.standard_normal(n)), n / 100
    ),
    "trend": lambda random, n: _trend(random, n) + _faint_noise(random, n),
    "step": lambda random, n: (np.arange(n) > random.uniform(0, n)) + _faint_noise(random, n),
    "pulse": lambda random, n: _pulse(random, n) + _faint_noise(random, n),
    "bouts": lambda random, n: random.poisson(5 * np.exp(slow_noise(random, n, 3 + n / 50))),
}
