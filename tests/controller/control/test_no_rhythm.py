"""An electrode that comes off a band model gives noise, hum or a flat line, and gets no pulses."""

import json
import shutil

import numpy as np
import pytest

import phasesync
from phasesync import Controller
from plant_sim.synthetic import bursts
from tests.controller.control.test_pulses import onsets
from tests.controller.rigs import play

RATE, BLOCK = 1250, 5
PULSES = {"amplitude": 1.0, "width": 0.0016, "refractory": 0.2}
T = np.arange(28 * RATE) / RATE
NOISE = np.random.default_rng(0).normal(size=len(T))
OFF = {
    "white noise": NOISE,
    "50 Hz": np.sqrt(2) * np.sin(2 * np.pi * 50 * T),
    "60 Hz with noise": np.sqrt(2) * np.sin(2 * np.pi * 60 * T) + 0.1 * NOISE,
}


def pulsed(model, *parts, **pulses):
    """The onsets in seconds, and the status at each sample."""
    side = Controller(model, ["x1"], 1 / RATE, block=BLOCK, horizon=25, pulses=PULSES | pulses)
    u, statuses = play(side, np.concatenate(parts)[:, None, None], BLOCK, lambda k: k / RATE)
    return onsets(u.ravel()) / RATE, np.repeat(statuses, BLOCK)


@pytest.fixture(scope="module")
def without_background(theta, tmp_path_factory):
    folder = shutil.copytree(theta[0], tmp_path_factory.mktemp("earlier") / "theta")
    entries = json.loads((folder / "model.json").read_text())
    del entries["background"]
    (folder / "model.json").write_text(json.dumps(entries))
    return folder


@pytest.mark.parametrize("gain", [0.3, 1])
def test_the_real_recording_keeps_its_rate(theta, without_background, gain):
    for model in theta[0], without_background:
        times, statuses = pulsed(model, gain * theta[1])
        assert len(times) > 2.7 * 28
        assert set(statuses[RATE:]) == {"ok"}


@pytest.mark.parametrize(
    ("kind", "size"), [*zip(OFF, [1, 3, 0.1], strict=True), ("white noise", 3)]
)
def test_noise_or_hum_gets_at_most_two_pulses_and_the_rhythm_ends_it(theta, kind, size):
    model, x = theta
    times, statuses = pulsed(model, x[: 3 * RATE], size * x.std() * OFF[kind], x[: 3 * RATE])
    assert np.sum((times >= 3) & (times < 31)) <= 2
    assert set(statuses[4 * RATE : 31 * RATE]) == {"no_rhythm"}
    assert set(statuses[32 * RATE :]) == {"ok"}
    assert np.sum(times > 32) >= 4


@pytest.mark.parametrize("kind", OFF)
def test_an_electrode_that_was_never_on_is_found_too(theta, without_background, kind):
    for model in theta[0], without_background:
        times, statuses = pulsed(model, theta[1].std() * OFF[kind][: 8 * RATE])
        assert len(times) <= 2
        assert set(statuses[2 * RATE :]) == {"no_rhythm"}


def test_a_lull_a_pure_rhythm_and_hum_over_the_rhythm_are_no_fault(theta):
    model, x = theta[0], theta[1][: 6 * RATE]
    spectrum = np.fft.rfft(x)
    spectrum[np.abs(np.fft.rfftfreq(len(x), 1 / RATE) - 7) < 4] = 0
    sine = x.std() * np.sin(2 * np.pi * 7 * T[: len(x)])
    for signal in np.fft.irfft(spectrum), sine, x + x.std() * OFF["50 Hz"][: len(x)]:
        assert "no_rhythm" not in pulsed(model, signal)[1]


def test_where_the_background_is_nearly_white_only_a_change_of_it_is_a_fault():
    x, noise, hum = bursts(100, 250, 10, 2, 0.3), NOISE[:7000], OFF["50 Hz"][::5]
    model = phasesync.train(x, rate=250, band=(8, 13), progress=False)
    floor = np.diff(x, 4).std() / np.sqrt(70)  # the fourth difference leaves only the noise
    for signal, status in [
        (floor * noise, "ok"),
        (x.std() * noise, "no_rhythm"),
        (0.1 * floor * noise, "no_rhythm"),
        (floor * noise + hum, "no_rhythm"),
    ]:
        side, samples = Controller(model, ["x1"], 1 / 250, block=BLOCK), np.append(x[:1000], signal)
        _, statuses = play(side, samples[:, None, None], BLOCK, lambda k: k / 250)
        assert set(statuses[-500:]) == {status}


def test_an_artefact_keeps_its_own_name(theta):
    x = theta[1][: 4 * RATE].copy()
    x[2 * RATE :][:10] += 50 * x.std()
    assert set(pulsed(theta[0], x)[1][RATE:]) == {"ok", "far_from_cycle"}


@pytest.mark.parametrize("blanking", [0.012, 0.06])
def test_predicted_samples_do_not_hide_a_stuck_channel(theta, blanking):
    model, x = theta[0], theta[1][: 3 * RATE]
    times, statuses = pulsed(model, x, np.full(len(x), x[-1]), blanking=blanking, refractory=0)
    assert np.sum(times > 3) <= 2
    assert set(statuses[round(3.6 * RATE) :]) == {"channel_stuck"}
