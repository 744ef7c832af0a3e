"""Which bands are accepted, what is said of the others, and which band is suggested."""

import json
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phasesync
from controller.errors import PhasesyncError
from plant_sim.synthetic import bursts
from trainer.recording import Recording
from trainer.rhythm.finding import choose_rhythm
from trainer.rhythm.passband import Passband, parse_band

RATE, BAND = 250, (8, 13)
ALPHA = bursts(40, RATE, 10, 2, 0)


def background(exponent, knee, seed):
    frequencies = np.fft.rfftfreq(10_000, 1 / RATE)
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal(10_000))
    return np.fft.irfft(white * np.hypot(frequencies, knee) ** (-exponent / 2))


def refusal(x, **keywords):
    found = phasesync.inspect(x, **{"rate": RATE, "band": BAND} | keywords)
    assert not found["trainable"]
    return found["warnings"][-1]


@given(st.one_of(st.text(), st.text("0123456789,.-einfa "), st.lists(st.floats()), st.floats()))
def test_a_band_is_two_rising_frequencies_or_is_refused(text):
    try:
        low, high = parse_band(text)
    except PhasesyncError:
        return
    assert 0 < low < high < math.inf


@pytest.mark.parametrize("band", ["10,4", "4", "4,10,20", "0,4", "4,inf", "theta", 7, (4, None)])
def test_a_malformed_band_is_shown_a_good_one(band):
    with pytest.raises(PhasesyncError, match=r"not a band.*band=\(4, 10\)"):
        phasesync.inspect(ALPHA, rate=RATE, band=band)


def test_hindsight_puts_phase_zero_at_the_peak_and_keeps_the_amplitude():
    phases = math.tau * 0.04 * np.arange(2000)
    found = Passband(0.03, 0.053).analytic(7 + 3 * np.cos(phases))
    assert found[200:-200] == pytest.approx(3 * np.exp(1j * phases[200:-200]), abs=0.02)


def test_bursts_are_accepted_at_their_own_period():
    found = phasesync.inspect(ALPHA, rate=RATE, band=BAND)
    assert (found["trainable"], found["warnings"], found["band"]) == (True, [], [8, 13])
    assert found["period"] == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize(("exponent", "knee"), [(0, 1), (1, 0.1), (2, 0.1), (2, 10), (3, 5)])
def test_a_background_alone_has_no_rhythm_and_earns_no_suggestion(exponent, knee):
    for seed in range(3):
        said = refusal(background(exponent, knee, seed))
        assert "no rhythm above the background" in said
        assert "try band=" not in said


@pytest.mark.parametrize("band", [(13, 30), (3, 7), (40, 80)])
def test_the_wrong_band_is_pointed_to_the_right_one(band):
    low, high = map(
        float, re.search(r"try band=\((.+), (.+)\)", refusal(ALPHA, band=band)).groups()
    )
    assert 5 < low < 9 < 11 < high < 16


def test_each_other_obstacle_is_named():
    assert "too short" in refusal(ALPHA[:500])
    assert "too short" in refusal(list(ALPHA.reshape(-1, 100)))
    assert "check rate=" in refusal(ALPHA, band=(0.008, 0.013))
    dead = Recording([np.column_stack([ALPHA, 0 * ALPHA])], 1 / RATE, ["Oz", "Cz"])
    assert "no rhythm in Cz" in choose_rhythm(dead, band=BAND).refusal
    with pytest.raises(PhasesyncError, match=r"outside the sampling range.*125"):
        phasesync.train(ALPHA, rate=RATE, band=(100, 130))
    with pytest.raises(PhasesyncError, match="only one"):
        phasesync.train(ALPHA, rate=RATE, band=BAND, period=0.1)


def mains(hertz, samples, rate):
    angle = math.tau * hertz * np.arange(samples) / rate
    return np.sin(angle) + 0.3 * np.sin(3 * angle + 2) + 0.1 * np.sin(5 * angle)


@pytest.mark.parametrize(
    ("hertz", "rate", "noise"), [(50, 1000, 0), (49.8, 250, 0.02), (60.1, 500, 0.5)]
)
def test_hum_alone_is_refused_unless_its_period_is_given(hertz, rate, noise):
    x = mains(hertz, 5000, rate) + noise * np.random.default_rng(0).standard_normal(5000)
    said = refusal(x, rate=rate, band=(30, 80))
    assert "mains hum" in said
    assert "try band=" not in said
    period = float(re.search(r"period=(.+)\.", said)[1])
    found = phasesync.inspect(x, rate=rate, band=(30, 80), period=period)
    assert found["trainable"]
    assert found["period"] == pytest.approx(1 / hertz, rel=0.02)
    with pytest.raises(PhasesyncError, match="mains hum"):
        phasesync.inspect(x, rate=rate, band=(30, 80), period=1 / 35)


def test_train_makes_no_model_of_hum(cli, tmp_path):
    np.save(tmp_path / "hum.npy", mains(50.1, 10_000, 1000))
    line = "train", tmp_path / "hum.npy", "--rate", 1000, "--band", "30,80", "-o", tmp_path / "m"
    assert "mains hum" in " ".join(cli(*line, ok=False).stderr.split())
    assert not (tmp_path / "m").exists()


@pytest.mark.parametrize(("hertz", "size"), [(50.05, 1), (59.9, 4)])
def test_a_model_follows_gamma_and_not_the_hum_over_it(hertz, size):
    gamma = bursts(30, 500, 40, 2, 0)
    x, truth = gamma + size * mains(hertz, len(gamma), 500), Passband(0.06, 0.16).analytic(gamma)
    model = phasesync.train(x[:10_000], rate=500, band=(30, 80), progress=False)
    assert 1 / model.period == pytest.approx(41, abs=1.5)
    errors = np.angle(np.exp(1j * model.phase(x)) * truth.conj())[10_000:]
    strong = np.abs(truth[10_000:]) > np.median(np.abs(truth))
    assert np.sqrt(np.mean(errors[strong] ** 2)) < 0.5


def test_hum_earns_no_suggestion():
    assert "try band=" not in refusal(background(1, 0.1, 0) + mains(50, len(ALPHA), RATE))


def test_refused_beta_is_suggested_a_band_that_is_accepted(shared, cli):
    beta = shared / "recordings" / "beta.npy"
    with pytest.raises(PhasesyncError, match="try band=") as refused:
        phasesync.train(beta, rate=1000, progress=False)
    low, high = re.search(r"band=\((.+), (.+)\)", str(refused.value)).groups()
    assert 10 <= float(low) < 18 < float(high) <= 32
    done = cli("inspect", beta, "--rate", 1000, "--band", f"{low},{high}", "--json")
    assert json.loads(done.stdout)["trainable"]
