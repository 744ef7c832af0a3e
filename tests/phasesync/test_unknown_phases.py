"""A phase that is not known is empty, and one that is known stays."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import phasesync
from plant_sim.generate import Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from tests.controller.sine_model import DT, sine_model, voltage

HH, A_PERIOD = "hodgkin-huxley", 200
V = np.array([1, 0, 0, 0])
SPOILT = {
    "volts": (lambda x: x / 1000**V, "V is far too small"),
    "microvolts": (lambda x: x * 1000**V, "V is far too large"),
    "a tenth": (lambda x: x / 10**V, "V goes from -7"),
    "ten times": (lambda x: x * 10**V, "V goes from -7"),
    "rest at zero": (lambda x: x + 65 * V, "V goes from"),
    "an offset": (lambda x: x - 20 * V, "V goes from -9"),
}


@pytest.fixture(scope="module")
def model():
    return phasesync.load(HH)


@pytest.fixture(scope="module")
def cell():
    """The samples of 60 cycles, and their step."""
    data = generate(PAPER_SYSTEMS[HH], Protocol(1, 60, A_PERIOD, spread=0, noise=0.02))
    return data.x[0], data.dt


@pytest.mark.parametrize("how", ["volts", "a tenth"])
def test_the_command_says_why_no_phase_is_left_and_fails(cli, cell, tmp_path, how):
    (x, dt), (spoil, words) = cell, SPOILT[how]
    columns = np.column_stack([dt * np.arange(len(x)), spoil(x)])
    np.savetxt(tmp_path / "a.csv", columns, delimiter=",", header="t,V,m,h,n", comments="")
    done = cli("phase", HH, tmp_path / "a.csv", "-o", tmp_path / "p.csv", "--json", ok=False)
    assert done.returncode == 1
    assert words in done.stderr
    assert sum(json.loads(done.stdout)["empty"].values()) == len(x)
    written = pd.read_csv(tmp_path / "p.csv")
    assert len(written) == len(x)
    assert written[["phase", "uncertainty"]].isna().all(axis=None)


@pytest.mark.parametrize("how", SPOILT)
def test_a_wrong_unit_leaves_no_phase_whatever_the_clock(model, cell, how):
    (x, dt), (spoil, words) = cell, SPOILT[how]
    for reading in ({}, {"dt": dt}, {"dt": dt / 1000}):
        with pytest.warns(UserWarning, match=words):
            assert np.isnan(model.phase(spoil(x), **reading)).all()


def test_short_trials_show_a_wrong_unit_together(model):
    data = generate(PAPER_SYSTEMS[HH], Protocol(20))
    with pytest.warns(UserWarning, match="V goes from"):
        assert np.isnan(model.phase(data.x + 30 * V, dt=data.dt)).all()


@pytest.mark.parametrize("spoil", [lambda x: x + 30 * V, lambda x: x - (x + 60) * V])
def test_an_electrode_that_fails_midway_leaves_the_phases_before(model, cell, spoil):
    x, dt = cell
    start, kept = 45 * A_PERIOD, 20 * A_PERIOD
    with pytest.warns(UserWarning, match="V"):
        phases = model.phase(np.vstack([x[:start], spoil(x[start:])]), dt=dt)
    assert np.isnan(phases[start:]).all()
    assert phases[:kept] == pytest.approx(model.phase(x[:kept]), abs=1e-3)


def test_a_rhythm_that_stops_or_runs_backwards_has_no_phase():
    model = phasesync.load("stuart-landau")
    x = model.cycle(0.1 * np.minimum(np.arange(1500), 1000))
    phases = model.phase(x, dt=0.1 / model.omega)
    assert np.isfinite(phases[:1000]).all()
    assert np.isnan(phases[1060:]).all()
    with pytest.warns(UserWarning, match="their order"):
        assert np.isnan(model.phase(x[:1000, ::-1], dt=0.1 / model.omega)).all()


def test_only_the_states_that_are_far_or_not_finite_lack_a_phase(model):
    states = model.cycle([1, 2, 3, 4, 5])
    states[1, 0], states[3, 1] = 200, np.nan
    assert model.phase(states) == pytest.approx([1, np.nan, 3, np.nan, 5], abs=0.02, nan_ok=True)
    with pytest.warns(UserWarning, match="unlike the rhythm"):
        assert np.isnan(model.phase(states[1]))
    assert model.phase(np.zeros((0, 4))).shape == (0,)


def test_states_that_are_no_recording_keep_their_phases():
    model = phasesync.load("stuart-landau")
    ring = 0.5 * model.cycle(np.random.default_rng(0).uniform(0, 7, 5000))
    grid = np.stack(np.meshgrid(*2 * [np.linspace(-1, 1, 40)]), axis=-1)
    frame = pd.DataFrame(grid.reshape(-1, 2), columns=model.channels)
    for states in (ring, grid, frame):
        assert np.isfinite(model.phase(states)).all()


@pytest.mark.parametrize("system", [HH, "stuart-landau", "fitzhugh-nagumo"])
@pytest.mark.parametrize(
    "protocol",
    [
        Protocol(30),
        Protocol(1, 40, noise=0.5),
        Protocol(1, 40, dynamic_noise=0.3),
        Protocol(2, 20, kick_every=1),
        Protocol(2, 30, samples_per_period=7),
    ],
    ids=["transients", "noisy", "shaken", "kicked", "coarse"],
)
def test_a_right_recording_keeps_every_phase_within_the_models_reach(system, protocol):
    model, data = phasesync.load(system), generate(PAPER_SYSTEMS[system], protocol)
    with warnings.catch_warnings(action="error"):
        track = model.track(data.x, dt=data.dt)
    assert np.array_equal(
        np.isnan(track["phase"]), track["distance"] > model.info["distance_limit"]
    )


def test_a_window_in_volts_has_no_phase_though_it_is_near_the_cycle():
    model = phasesync.Model(sine_model())
    with pytest.warns(UserWarning, match="V is far too small"):
        track = model.track(voltage(DT * np.arange(900)) / 1000)
    assert np.nanmax(track["distance"]) < model.info["distance_limit"]
    assert np.isnan(track["phase"]).all()


def test_a_band_has_a_phase_in_a_lull_but_not_in_another_unit(theta):
    model, x = phasesync.load(theta[0]), theta[1]
    usual, lull = model.track(x), model.track(x / 10)
    assert np.array_equal(np.isnan(lull["phase"]), np.isnan(usual["phase"]))
    assert np.nanmedian(lull["uncertainty"]) > np.nanmedian(usual["uncertainty"])
    with pytest.warns(UserWarning, match="far too large"):
        assert np.isnan(model.phase(x * 1000)).all()
