"""Waveforms are played to the true equations, with no feedback."""

import json
import math
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.model.runtime import load_model
from phasesync.entrainment import entrain
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Rig, RigSettings
from tests.controller.sine_model import sine_model
from tests.docs.pages import ROOT, blocks

HH = "hodgkin-huxley"
PHASES = np.linspace(0, math.tau, 1000, endpoint=False)


@pytest.fixture(scope="module")
def neuron():
    return load_model(HH)


@pytest.fixture(scope="module")
def cycle():
    return find_cycle(PAPER_SYSTEMS[HH])


def through_v(model, period, spread=0.0, **keys):
    return entrain(model, period, Settings(actuate=["V"], **keys), spread)


def locked(cycle, u, period, natural_periods, inputs=("V",), cycles=160):
    """Whether each cell's phase stands still at the stimulus's start. Their starts are spread."""
    count = len(natural_periods)
    settings = RigSettings(period / 250, paces=cycle.period / np.array(natural_periods))
    rig = Rig(cycle.system, cycle, math.tau * np.arange(count) / count, settings, None)
    rig.connect(inputs)
    commands = np.repeat(u.reshape(250, 1, -1, len(inputs)).mean(axis=2), count, axis=1)
    phases = [cycle.nearby_phase(rig.run(commands)[1][-1])[0] for _ in range(cycles)]
    return (np.ptp(np.unwrap(phases[cycles // 2 :], axis=0), axis=0) < 0.2).tolist()


@pytest.mark.parametrize("period", [9.9, 10.4])
def test_the_file_locks_a_neuron_from_any_phase_for_little_more_than_the_least_power(
    cli, cycle, tmp_path, period
):
    path = tmp_path / "wave.csv"
    line = "waveform", HH, "--period", period, "--actuate", "V", "-o", path, "--json"
    result = json.loads(cli(*line).stdout)
    assert path.read_text().startswith("t,V\n0,")
    t, u = np.loadtxt(path, delimiter=",", skiprows=1).T
    assert np.diff(t, append=period) == pytest.approx(period / len(t))
    least = abs(math.tau / period - cycle.omega) / np.sqrt(
        np.mean(cycle.sensitivity(PHASES)[:, 0] ** 2)
    )
    assert result["rms"] == pytest.approx(np.sqrt(np.mean(u**2)))
    assert 1.2 < result["rms"] / least < 1.3
    assert all(locked(cycle, u, period, [cycle.period] * 6))
    interpolated = (u + np.roll(u, -1)) / 2
    ends, error = np.array(result["locks"]) - period, result["locks_error"]
    cells = period + np.outer([1 - 2 * error, 1 + 3 * error], ends).ravel()
    assert locked(cycle, interpolated, period, cells, cycles=400) == [True, True, False, False]


@pytest.mark.parametrize("period", [9.9, 10.4])
@pytest.mark.parametrize(
    "keys",
    [
        {"limit": 1.1},
        {"polarity": "positive"},
        {"polarity": "negative", "limit": 3},
        {"balanced": True, "limit": 1},
        {"on_off": True, "limit": 5},
        {"on_off": True, "limit": 5, "polarity": "positive"},
        {"on_off": True, "limit": 2, "balanced": True},
    ],
    ids=str,
)
def test_every_actuator_locks_with_only_the_values_that_it_has(neuron, cycle, period, keys):
    u, terms = through_v(neuron, period, **keys).stimulus.u, Settings(**keys)
    assert abs(u).max() <= (terms.limit or math.inf)
    assert (terms.actuator.sign * u >= 0).all()
    assert not terms.on_off or set(abs(u).ravel()) == {0, terms.limit}
    assert not terms.balanced or abs(u.sum()) < 1e-9
    assert all(locked(cycle, u, period, [cycle.period] * 3))


def test_a_clipped_curve_keeps_the_margin_for_less_power_than_a_square_wave():
    """The sine model is of a window and a learned input, and has Z = −sin θ."""
    model, period = sine_model(), math.tau / 1.04
    free, clipped = (entrain(model, period, Settings(limit=limit)) for limit in (None, 0.085))
    assert free.inputs == ["current"]
    assert free.locks == pytest.approx(math.tau / (1.04 + np.array([0.05, -0.05])), rel=1e-4)
    assert clipped.locks == pytest.approx(free.locks, rel=1e-3)
    assert clipped.stimulus.peak == 0.085
    assert free.stimulus.rms == pytest.approx(0.05 * math.sqrt(2), rel=0.01)
    assert free.stimulus.rms < clipped.stimulus.rms < 0.05 * math.pi / 2


@pytest.mark.parametrize(("spread", "held"), [(0, 0.004), (0.02, 0.02)])
def test_at_its_own_period_it_holds_cells_to_both_sides(neuron, cycle, spread, held):
    u = through_v(neuron, neuron.period, spread).stimulus.u
    cells = neuron.period / (1 + held * np.array([-1, 1]))
    assert all(locked(cycle, u, neuron.period, cells, cycles=500))


@pytest.mark.parametrize("period", [9.25, 11.2])
def test_a_strong_stimulus_gets_the_wider_margin_that_it_needs(neuron, cycle, period):
    result = through_v(neuron, period)
    assert result.locks_error > 0.2
    assert all(locked(cycle, result.stimulus.u, period, [cycle.period] * 2))


def test_a_curve_of_one_sign_is_held_at_its_own_period_but_not_by_one_polarity():
    model = sine_model()
    model.sensitivity = lambda phases: 1 - np.cos(phases)[:, None]
    shortest, longest = entrain(model, math.tau, Settings()).locks
    assert shortest < 0.996 * math.tau < 1.004 * math.tau < longest
    assert entrain(model, 6.1, Settings(polarity="positive")).locks[1] > math.tau
    for period in math.tau, 6.4:
        with pytest.raises(PhasesyncError, match="the other sign"):
            entrain(model, period, Settings(polarity="positive"))


def test_a_rough_curve_gets_a_wider_margin():
    model = sine_model(sensitivity_fixed=False)
    model.manifest = replace(model.manifest, quality={"gain_error": [0.2]})
    rms = entrain(model, math.tau / 1.02, Settings()).stimulus.rms
    assert rms == pytest.approx(0.02 * math.sqrt(2) / (1 - 2 * 0.2), rel=0.01)


@pytest.mark.parametrize(
    "keys", [{}, {"polarity": "positive"}, {"balanced": True}, {"on_off": True}], ids=str
)
def test_a_limit_that_is_too_low_is_refused_with_about_the_least_that_would_do(neuron, keys):
    with pytest.raises(PhasesyncError, match="too low") as refusal:
        through_v(neuron, 10.4, limit=0.2, **keys)
    enough = float(re.search(r"A limit of (\S+) would do", str(refusal.value))[1])
    assert through_v(neuron, 10.4, limit=enough, **keys).locks[0] < neuron.period
    with pytest.raises(PhasesyncError, match="too low"):
        through_v(neuron, 10.4, limit=0.88 * enough, **keys)


@pytest.mark.parametrize(
    ("period", "keys", "cause"),
    [
        (0.0099, {}, "unit of time"),
        (11, {"polarity": "positive"}, "under any limit"),
        (9.9, {"on_off": True, "limit": 5000}, "too high"),
        (9.9, {"limit": 0}, "Set --limit"),
        (9.9, {"spread": 2}, "is a share"),
        (9.9, {"slew": 0.5}, "needs a slew"),
        (9.9, {"charge": 8, "charge_window": 25}, "needs a charge"),
    ],
)
def test_what_is_out_of_reach_is_refused_with_the_reason(neuron, period, keys, cause):
    with pytest.raises(PhasesyncError, match=cause):
        through_v(neuron, period, **keys)


@pytest.mark.parametrize("model", [sine_model(inputs=()), sine_model(sensitivity_fixed=False)])
def test_an_unsure_curve_is_refused(model):
    with pytest.raises(PhasesyncError, match="did not fix the sensitivity"):
        entrain(model, 6.2, Settings())


def test_with_no_actuate_it_drives_every_channel_and_says_so(cli, cycle, tmp_path):
    path = tmp_path / "wave.csv"
    line = "waveform", HH, "--period", 9.9, "-o", path
    assert "every channel (V, m, h, n)" in cli(*line).stderr
    u = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]
    assert all(locked(cycle, u, 9.9, [cycle.period] * 2, "Vmhn"))
    assert "one input" in cli(*line, "--on-off", "--limit", 1, ok=False).stderr


def test_a_config_gives_what_every_plants_table_allows(cli, tmp_path):
    config, path = tmp_path / "rig.toml", tmp_path / "wave.csv"
    config.write_text(
        'gain = 0.1\nlimit = 9\n[plants.a]\nactuate = ["V"]\npolarity = "positive"\n'
        "[plants.b]\nlimit = 4"
    )
    cli("waveform", HH, "--period", 9.9, "-o", path, "--config", config, "--on-off")
    assert set(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:].ravel()) == {0, 4}


def test_the_manuals_example_runs_on_the_base_install(tmp_path):
    typed, *shown = blocks(ROOT / "docs/waveform.md")[0][1].splitlines()
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['torch', 'matplotlib', 'dask', 'h5py'])); "
        "from phasesync.cli.program import main; main()"
    )
    command = [sys.executable, "-P", "-c", program, *typed.split()[2:]]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stdout.splitlines() == shown, done.stderr
