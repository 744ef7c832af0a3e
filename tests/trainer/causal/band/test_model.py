"""A band model against the phase that hindsight gives, from a file and live."""

import itertools
import math

import numpy as np
import pytest
from scipy import signal, stats

import phasesync
from controller.arrays import rms, wrap
from plant_sim.synthetic import bursts

RATE, BAND, SPLIT = 250, (8, 13), 15_000
X = bursts(100, RATE, 10, 2, 0.3)
T = np.arange(len(X)) / RATE


def analytic(x, rate=RATE, band=BAND):
    sections = signal.butter(2, band, "band", fs=rate, output="sos")
    return signal.hilbert(signal.sosfiltfilt(sections, x))


def train(x, rate=RATE, band=BAND):
    return phasesync.train(x, rate=rate, band=band, progress=False)


def held_out(model, x, clean=X, rate=RATE, band=BAND):
    """The errors and their uncertainties, on the last 40%."""
    start = round(0.6 * len(x)) - rate
    table, scored = model.track(x[start:], rate=rate), slice(rate, -rate // 4)
    errors = wrap(table["phase"] - np.angle(analytic(clean, rate, band))[start:])
    return errors[scored], table["uncertainty"][scored]


@pytest.fixture(scope="module")
def model():
    return train(X[:SPLIT])


@pytest.fixture(scope="module")
def error(model):
    return rms(held_out(model, X)[0])


@pytest.mark.parametrize(
    ("name", "rate", "band", "echt", "limit"),
    [("theta", 1250, (4, 10), 23.5, 0.92), ("beta", 1000, (13, 30), 36.4, 0.95)],
)
def test_real_rhythms_are_read_better_than_by_echt(shared, name, rate, band, echt, limit):
    x = np.load(shared / "recordings" / f"{name}.npy")
    errors, expected = held_out(train(x[: round(0.6 * len(x))], rate, band), x, x, rate, band)
    assert math.degrees(stats.circstd(errors)) < limit * echt
    assert math.degrees(stats.circstd(errors[expected < np.median(expected)])) < 0.8 * echt
    assert abs(math.degrees(wrap(stats.circmean(errors)))) < 8


def test_the_uncertainty_is_the_error_to_expect(model):
    errors, expected = held_out(model, X)
    quarters = np.array_split(np.argsort(expected), 4)
    assert [rms(errors[q]) / rms(expected[q]) for q in quarters] == pytest.approx([1] * 4, abs=0.25)
    assert rms(errors[quarters[0]]) < 0.2 * rms(errors[quarters[-1]])


def test_the_reading_is_the_analytic_signal_in_units_of_scale(model):
    info, rows = model.info, np.arange(SPLIT, len(X) - RATE, 7)
    reading = model._model.run("step", X[rows[:, None] - info["window"]["lags"]])
    truth = analytic(X)[rows]
    assert rms(np.abs(reading[:, :2] @ [1, 1j] * info["scale"][0] - truth)) < 0.4 * rms(abs(truth))
    assert np.argmax(model.cycle(np.arange(16) * math.tau / 16)) == 0


@pytest.mark.parametrize(
    "disturbed",
    [X / 5, 4 * X, X + 2000, X + 5 * T, X + 30 * np.sin(T), X + 3 * np.sin(math.tau * 60 * T)],
    ids=["weaker", "stronger", "offset", "drift", "slow wave", "hum"],
)
@pytest.mark.filterwarnings("error")
def test_a_disturbance_that_training_never_saw_costs_little(model, error, disturbed):
    assert rms(held_out(model, disturbed)[0]) < 1.06 * error


def test_artefacts_and_gaps_in_training_cost_little(error):
    x = X[:SPLIT].copy()
    x[1000], x[3000:3100], x[6000:6500], x[9000:9300] = 300, -80, 1, np.nan
    with pytest.warns(UserWarning, match="Left out|Split") as said:
        model = train(x)
    assert any("artefact" in str(each.message) for each in said)
    assert rms(held_out(model, X)[0]) < 1.04 * error


def test_another_channel_counts_only_if_it_helps(error):
    ahead = np.column_stack([X, np.roll(X, -12)])
    assert rms(held_out(train(ahead[: SPLIT // 3]), ahead)[0]) < 0.8 * error
    noise = np.column_stack([X, np.random.default_rng(0).standard_normal(len(X))])
    assert rms(held_out(train(noise[:SPLIT]), noise)[0]) < 1.01 * error


LIVE = X[SPLIT : SPLIT + 3000]
LATE = np.arange(len(LIVE)) >= 1000


def served(model, x, block=5):
    """Each block's status and phase."""
    controller = phasesync.Controller(model, model.channels, 1 / RATE, block=block, horizon=10)
    statuses, phases = [], []
    for end in range(block, len(x) + 1, block):
        controller.step((end - 1) / RATE, x[end - block : end, None, None])
        statuses.append(controller.status)
        phases.append(controller.phase[0])
    return statuses, np.array(phases)


def test_the_live_phase_is_that_of_the_file(model):
    phases = served(model, LIVE)[1]
    assert np.abs(wrap(phases - model.phase(LIVE)[4::5])[50:]).max() < 0.01


@pytest.mark.parametrize(
    "x",
    [
        LIVE,
        LIVE + 5000,
        np.where(LATE, 0.03 * LIVE + 2, LIVE),
        np.where(LATE, LIVE[::-1] / 3, LIVE),
    ],
    ids=["bursts", "offset", "suppressed", "weaker"],
)
def test_a_quiet_spell_or_a_moved_baseline_is_no_fault(model, x):
    assert [key for key, _ in itertools.groupby(served(model, x)[0])] == ["window_filling", "ok"]


def test_a_file_in_the_wrong_unit_gets_no_phase(model):
    with pytest.warns(UserWarning, match="units"):
        assert np.isnan(model.phase(LIVE * 1000)).all()


def test_a_signal_that_all_but_vanishes_is_uncertain(model):
    faint, usual = (np.nanmedian(model.track(x)["uncertainty"]) for x in (LIVE / 50, LIVE))
    assert faint > 3 * usual


@pytest.mark.parametrize(
    ("x", "status"),
    [
        (np.where(LATE, LIVE[1000], LIVE), "channel_stuck"),
        (np.where(LATE, np.nan, LIVE), "not_finite"),
        (np.where(LATE, LIVE + 60, LIVE), "far_from_cycle"),
        (LIVE * 1000, "wrong_units"),
        (LIVE / 1000, "wrong_units"),
        (LIVE / 1e6, "wrong_units"),
    ],
)
def test_a_broken_signal_is_a_fault_within_two_cycles(model, x, status):
    statuses = served(model, x)[0][210:235]
    assert "ok" not in statuses
    assert status in statuses
