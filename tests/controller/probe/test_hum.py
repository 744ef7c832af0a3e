"""The probe that tunes itself takes no hum or noise for a rhythm that does not respond."""

import functools

import numpy as np
import pytest

from controller.control.settings import Settings
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.wire.messages import Hello, State
from plant_sim.rig import Rig, RigSettings
from tests.controller.loops import HH, true_cycle

BLOCK, RATE = 10, 1250


def amplitudes(measure, dt, ticks, limit):
    """The largest stimulus of each block, and the last status."""
    probe, plan, sizes = (
        Probe(Settings(limit=limit), Stimulation(seed=0)),
        np.zeros((BLOCK, 1, 1)),
        [],
    )
    probe.join(Hello("p", 1, ["V"], dt, BLOCK, BLOCK))
    for end in range(BLOCK, ticks + 1, BLOCK):
        x = np.float32(measure(np.arange(end - BLOCK, end), plan)).reshape(-1, 1, 1)
        (command,) = probe.step([State("p", end, (end - 1) * dt, x[-1], block=x)])
        probe.settle()
        sizes.append(np.abs(plan := command.plan).max())
    return np.array(sizes), command.status


def spoilt(x, seconds, spread, hum=0.0, noise=0.0, start=0.0, off=False):
    mains = hum * np.sqrt(2) * np.sin(2 * np.pi * 50 * seconds)
    added = spread * (
        mains + noise * np.random.default_rng(int(1e6 * seconds[0])).normal(size=BLOCK)
    )
    return np.where(seconds < start, x, x * (not off) + added)


@functools.cache
def neuron(**spoiling):
    cycle, settings = true_cycle(HH), RigSettings(0.1, ["V"], {"V": 1.0})
    rig = Rig(cycle.system, cycle, np.zeros(1), settings, np.random.default_rng(0))
    rig.connect(["V"])

    def measure(ticks, plan):
        return spoilt(rig.measure(rig.run(plan)[1]).ravel(), ticks / 1e4, 23, **spoiling)

    return amplitudes(measure, 0.1, 20_000, 50)


def recorded(x, **spoiling):
    def measure(ticks, _):
        return spoilt(x[ticks], ticks / RATE, x.std(), **spoiling)

    return amplitudes(measure, 1 / RATE, len(x), 1e9)


SPOILT = [
    {"hum": 0.5},
    {"hum": 3},
    {"hum": 3, "start": 0.1},
    {"hum": 1, "start": 0.2},
    {"hum": 3, "start": 0.5},
    {"hum": 1, "noise": 0.05, "start": 0.5, "off": True},
    {"noise": 1, "start": 0.5, "off": True},
]


@pytest.mark.parametrize("spoiling", SPOILT)
def test_a_neuron_gets_at_most_twice_its_amplitude_on_the_clean_signal(spoiling):
    assert 0 < neuron(**spoiling)[0].max() <= 2 * neuron()[0].max() < 20


def test_and_so_does_real_theta(shared):
    x = np.load(shared / "recordings" / "theta.npy").ravel()[: 30 * RATE].astype(float)
    clean = recorded(x)[0].max()
    for spoiling in SPOILT[1::2] + SPOILT[-1:]:
        later = spoiling | {"start": 20 * spoiling.get("start", 0)}
        assert recorded(x, **later)[0].max() <= 2 * clean, spoiling


def test_hum_alone_gets_no_stimulus_and_says_why():
    sizes, status = neuron(hum=1, noise=0.05, off=True)
    assert (sizes.max(), status) == (0, "no_rhythm")


def test_noise_in_place_of_the_rhythm_ends_the_stimulus():
    sizes, status = neuron(**SPOILT[-1])
    assert (sizes[600:].max(), status) == (0, "no_rhythm")
