"""The paper's experiment, by a client that shares no code with phasesync."""

import numpy as np
import pytest
from scipy.special import exprel

from tests.controller.raw import plant, serving

DT, GAIN = 0.1, 0.05


def velocity(x, u):
    V, m, h, n = x
    currents = 120 * m**3 * h * (V - 50) + 36 * n**4 * (V + 77) + 0.3 * (V + 54.4)
    rates = [
        30 - currents,
        (1 - m) / exprel(-(V + 40) / 10) - m * 4 * np.exp(-(V + 65) / 18),
        (1 - h) * 0.07 * np.exp(-(V + 65) / 20) - h / (1 + np.exp(-(V + 35) / 10)),
        (1 - n) * 0.1 / exprel(-(V + 55) / 10) - n * 0.125 * np.exp(-(V + 65) / 80),
    ]
    return u + np.array(rates)


def advance(x, u, h=DT / 3):
    """One Runge–Kutta step. Channels come first."""
    a = velocity(x, u)
    b = velocity(x + h / 2 * a, u)
    c = velocity(x + h / 2 * b, u)
    return x + h / 6 * (a + 2 * b + 2 * c + velocity(x + h * c, u))


def spike_times(x, duration=60, h=DT / 3):
    """The last two times at which each free neuron crosses −20 mV upwards, and its path."""
    path, times = [x], np.zeros((2, *x.shape[1:]))
    for k in range(round(duration / h)):
        path.append(advance(path[-1], np.zeros_like(x), h))
        before, after = path[-2][0], path[-1][0]
        crossed = (before < -20) & (after >= -20)
        times = np.where(
            crossed, [times[1], h * (k + (-20 - before) / (after - before + 1e-300))], times
        )
    return times, np.array(path)


@pytest.fixture(scope="module")
def cycle():
    times, path = spike_times(np.array([-65, 0.05, 0.6, 0.32]), 100)
    return 2 * np.pi / (times[1] - times[0]), path


@pytest.fixture(scope="module")
def daemon():
    with serving("--gain", GAIN, "--lockstep", 2) as running:
        yield running


def couple(endpoint, neurons, ticks, binary):
    """The states of both neurons, [channels, ticks, 2]."""
    peers, path = [plant(endpoint, name) for name in ("left", "right")], [neurons]
    for k in range(ticks):
        for peer, x in zip(peers, path[-1], strict=True):
            peer.send_state(x.astype("<f4").tobytes() if binary else [x.tolist()], k * DT)
        commands = [peer.receive() for peer in peers]
        assert [(c["seq"], c["status"]) for c in commands] == [(k + 1, "ok")] * 2
        pushes = [np.frombuffer(c["u"], "<f4") if binary else np.array(c["u"][0]) for c in commands]
        path.append(
            [advance(advance(advance(x, u), u), u) for x, u in zip(path[-1], pushes, strict=True)]
        )
    return np.array(path).transpose(2, 0, 1)


@pytest.mark.parametrize(("start", "binary"), [(2.6, False), (-1.2, True)])
def test_the_true_gap_follows_theory(daemon, cycle, start, binary):
    omega, path = cycle
    neurons = [path[-400], path[-400 + round(start / omega / (DT / 3))]]
    spikes = spike_times(couple(daemon.endpoint, neurons, 1200, binary)[:, ::20])[0][1]
    gaps = np.angle(np.exp(1j * omega * (spikes[:, 0] - spikes[:, 1])))
    theory = 2 * np.arctan(np.tan(gaps[0] / 2) * np.exp(-2 * GAIN * 20 * DT * np.arange(len(gaps))))
    assert gaps[0] == pytest.approx(start, abs=0.02)
    assert gaps == pytest.approx(theory, abs=0.02)
    assert abs(gaps[-1]) < 0.002


def test_a_run_in_lockstep_is_repeatable_to_the_bit(daemon, cycle):
    neurons = [cycle[1][-400], cycle[1][-300]]
    first, second = (couple(daemon.endpoint, neurons, 100, binary) for binary in (True, False))
    assert np.array_equal(first, second)
