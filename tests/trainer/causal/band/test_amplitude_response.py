"""A band's responses to a push, against an oscillator for which both are known."""

import cmath
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

import phasesync
from controller.response.curve import SURE_GAIN
from trainer.causal.band.amplitude_response import Unlearnable, learn_responses
from trainer.recording import Recording

DT, BAND, SAMPLES = 0.05, (0.65, 1.4), 6000  # the period is 1
RADIUS, ATTRACTION, SHEAR, PUSH = 3.0, 0.2, 0.8, 0.5 * cmath.exp(2j)


def signs(seed):
    return np.random.default_rng(seed).choice([-1.0, 1.0], SAMPLES // 2).repeat(2)


@cache
def oscillator():
    """Stuart–Landau, with PUSH·u added to dz/dt. Returns its noisy real part, and u."""
    u, random, z, x = signs(0), np.random.default_rng(1), complex(RADIUS), []
    for push, kick in zip(
        PUSH * u, random.normal(size=(SAMPLES, 2)) @ [0.005, 0.005j], strict=True
    ):
        x.append(z.real)
        half = DT / 2 * (2j * np.pi + ATTRACTION * (1 + 1j * SHEAR) * (1 - abs(z / RADIUS) ** 2))
        z = (z * cmath.exp(half) + DT * push + kick) * cmath.exp(half)
    return np.array(x) + 40 + 0.02 * random.normal(size=SAMPLES), u


def learned(x, *inputs, trials=1):
    parts = [np.split(each, trials) for each in (x[:, None], np.column_stack(inputs))]
    names = list("abcd"[: len(inputs)])
    recording = Recording(parts[0], DT, ["x"], stimuli=parts[1], inputs=names)
    return learn_responses(recording, BAND, 2 * np.pi)


@pytest.mark.parametrize(("leak", "trials"), [(0, 1), (1, 1), (0, 10)])
def test_both_responses_are_those_of_the_equations(leak, trials):
    x, u = oscillator()
    amplitude, phase = learned(x + leak * np.roll(u, 1), u, trials=trials)
    assert amplitude.waves[0] == pytest.approx(PUSH.conjugate(), rel=0.1)
    assert amplitude.phase_errors[0] < SURE_GAIN / 2
    assert abs(amplitude.leaks[0]) == pytest.approx(leak, abs=0.1)
    # The asymptotic phase is θ − SHEAR·log A.
    true = np.array([0, (1j - SHEAR) * PUSH.conjugate() / RADIUS, 0, 0, 0, 0])
    error = np.sqrt(np.sum(np.abs(phase.waves[:, 0] - true) ** 2 * [1, 0.5, 0.5, 0.5, 0.5, 0.5]))
    assert error < min(2 * phase.errors[0], 0.15 * abs(true[1]))


def test_a_rhythm_that_first_builds_up_does_not_drown_the_response():
    x, u = oscillator()
    growth = 1 / (1 + np.exp(6 - np.arange(SAMPLES) * DT))
    amplitude, _ = learned((x - 40) * growth, u)
    assert amplitude.waves[0] == pytest.approx(PUSH.conjugate(), rel=0.15)
    assert amplitude.phase_errors[0] < SURE_GAIN / 2


def test_of_several_inputs_only_the_one_that_acts_is_sure():
    (x, u), sham, leaking = oscillator(), signs(2), signs(3)
    x = x + 3 * lfilter([0, 0.3], [1, -0.7], leaking)
    amplitude, phase = learned(x, sham, u, leaking, np.ones(SAMPLES))
    assert (amplitude.phase_errors <= SURE_GAIN).tolist() == [False, True, False, False]
    assert amplitude.waves[1] == pytest.approx(PUSH.conjugate(), rel=0.15)
    assert phase.gain_errors[[0, 2, 3]].min() > 0.3


def test_two_inputs_that_were_always_alike_cannot_be_told_apart():
    x, u = oscillator()
    assert learned(x, u, u)[0].phase_errors.min() > 1


def test_a_sham_that_follows_the_rhythm_teaches_nothing():
    x, _ = oscillator()
    with pytest.raises(Unlearnable, match="not random"):
        learned(x, np.roll(x, 3))


def test_a_short_recording_teaches_nothing():
    x, u = oscillator()
    with pytest.raises(Unlearnable, match="too short"):
        learned(x[:600], u[:600])


def test_a_band_models_period_is_without_the_mean_of_a_one_way_stimulus():
    u, random, z, x = (signs(0) > 0) * 1.0, np.random.default_rng(1), complex(RADIUS), []
    u[np.arange(SAMPLES) % 400 < 80] = 0
    for light in u:  # it speeds the rhythm by 5% while it is on
        x.append(z.real + 0.02 * random.normal())
        rate = 2j * np.pi * (1 + 0.05 * light) + ATTRACTION * (1 - abs(z / RADIUS) ** 2)
        z = z * cmath.exp(DT * rate) + DT * PUSH * light
    model = phasesync.train(np.array(x), u=u, dt=DT, band=BAND, progress=False)
    assert model.period == pytest.approx(1, rel=2e-3)
