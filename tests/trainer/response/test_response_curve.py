import json
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

import phasesync
from phasesync import PhasesyncError
from plant_sim.experiments import neuron
from plant_sim.rig import Rig, RigSettings
from plant_sim.synthetic import DT, STIMULI, biphasic, driven_phases, spike_times, stimulus

TRIALS, SAMPLES = 24, 3000
LABELS = 5 * np.arange(TRIALS, 0, -1)  # neither counted from 1 nor in order


@cache
def cell(kind="noise", curve=biphasic, variation=0.03):
    random = np.random.default_rng(0)
    u = stimulus(kind, TRIALS, SAMPLES, random)
    phases = driven_phases(curve, u, variation, random)
    return list(u[:, :, None]), phases, spike_times(phases)


def error(result):
    truth = biphasic(np.array(result["phase"]))
    return np.linalg.norm(np.array(result["sensitivity"])[:, 0] - truth) / np.linalg.norm(truth)


def write(path, **columns):
    table = np.column_stack([np.ravel(column) for column in columns.values()])
    np.savetxt(path, table, "%.6g", ",", header=",".join(columns), comments="")
    return path


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The stimulus alone, the stimulus with a column of spikes, and the spike times."""
    folder, (u, _, times) = tmp_path_factory.mktemp("cell"), cell("sinusoids")
    spikes = [np.bincount(np.round(own / DT).astype(int), minlength=SAMPLES) for own in times]
    common = {
        "trial": LABELS.repeat(SAMPLES),
        "t (s)": np.tile(2 + DT * np.arange(SAMPLES), TRIALS),
    }
    labels = LABELS.repeat([len(own) for own in times])
    return (
        write(folder / "current.csv", **common, **{"I (pA)": u}),
        write(folder / "marked.csv", **common, I=u, spike=spikes),
        write(folder / "spikes.csv", t=2 + np.concatenate(times), trial=labels),
    )


@pytest.mark.parametrize("kind", STIMULI)
def test_spike_times_give_the_true_curve_inside_the_band(kind):
    u, _, times = cell(kind)
    result = phasesync.response(events=times, u=u, dt=DT)
    assert error(result) < 0.25
    misses = np.abs(result["sensitivity"][:, 0] - biphasic(result["phase"]))
    assert np.mean(misses < result["band"][:, 0]) > 0.8
    assert result["error"][0] < 0.35
    assert result["period"] == pytest.approx(np.concatenate([*map(np.diff, times)]).mean())
    # The rest of the variance is the cell's own, which its rate scales.
    own = np.concatenate([np.diff(each) - np.diff(each).mean() for each in times])
    assert result["explained"] == pytest.approx(1 - 0.03**2 / own.var(), abs=0.1)


def test_a_waveform_with_a_rate_for_each_trial_has_its_spike_at_phase_zero():
    u, phases, _ = (each[:4] for each in cell())
    voltage = np.exp(8 * np.cos(phases) - 8) + np.random.default_rng(1).normal(
        0, 0.02, phases.shape
    )
    result = phasesync.response(list(voltage[:, :, None]), u=u, dt=DT)
    assert error(result) < 0.25
    assert result["cycles"] > 0.85 * phases[:, -1].sum() / (2 * np.pi)


def test_the_command_needs_no_pytorch_and_writes_what_it_prints(cli, files, tmp_path):
    current, marked, spikes = files
    table, figure = tmp_path / "curve.csv", tmp_path / "curve.svg"
    program = (
        "import atexit, os, sys; from phasesync.cli.program import main; "
        "atexit.register(lambda: 'torch' in sys.modules and os._exit(1)); main()"
    )
    command = [sys.executable, "-c", program, "response", current, "--stimulus", "I", "--json"]
    command += ["--events", spikes, "--plot", figure, "-o"]
    result = json.loads(subprocess.check_output([*command, table]))
    assert error(result) < 0.25
    assert (result["inputs"], result["units"]) == (["I"], ["rad / (pA · s)"])
    written = np.column_stack([result[key] for key in ("phase", "sensitivity", "band")])
    assert np.loadtxt(table, delimiter=",", skiprows=1) == pytest.approx(written)
    assert all(word in figure.read_text("utf-8") for word in ("advance", "delay", "pA"))
    refusal = cli("response", current, "--events", spikes, "-o", spikes, ok=False)
    assert "Will not write" in refusal.stderr

    from_column = phasesync.response(marked, stimulus="I", events="spike")
    assert from_column["cycles"] == result["cycles"]
    assert error(from_column) < 0.25


def test_events_follow_the_chosen_trials_and_times(files):
    current, _, spikes = files
    result = phasesync.response(current, stimulus="I", events=spikes, trials="2-23", start=5)
    assert result["cycles"] == sum(np.sum(own >= 5) - 1 for own in cell("sinusoids")[2][1:23])
    assert error(result) < 0.3


def test_events_that_cannot_be_placed_are_refused(files, tmp_path):
    current, marked, _ = files
    with pytest.raises(PhasesyncError, match="column called trial"):
        phasesync.response(current, stimulus="I", events=[3.0, 4.0])
    late = write(tmp_path / "ms.csv", t=1000 * np.arange(3, 99), trial=np.full(96, 5))
    with pytest.raises(PhasesyncError, match="same clock"):
        phasesync.response(current, stimulus="I", events=late)
    with pytest.raises(PhasesyncError, match="does not mark events"):
        phasesync.response(marked, stimulus="spike", events="I")


def test_too_few_cycles_and_a_constant_stimulus_give_no_curve():
    u, phases, times = cell()
    with pytest.raises(PhasesyncError, match="too few"):
        phasesync.response(events=times[0], u=u[0], dt=DT)
    voltage = list(np.cos(phases)[:, :, None])
    for levels in (np.ones(TRIALS), np.arange(TRIALS)):
        with pytest.raises(PhasesyncError, match="constant"):
            phasesync.response(voltage, u=[0 * u[0] + k for k in levels], dt=DT, events=times)


@pytest.mark.parametrize("kind", ["noise", "sinusoids"])
def test_a_stimulus_that_does_nothing_gives_no_curve(kind):
    u, _, times = cell(kind, np.zeros_like)
    with pytest.raises(PhasesyncError, match="explains nothing"):
        phasesync.response(events=times, u=u, dt=DT)


def test_an_input_that_does_nothing_is_left_empty_beside_one_that_acts():
    u, _, times = cell()
    both = [np.hstack(pair) for pair in zip(u, u[1:] + u[:1], strict=True)]
    with pytest.warns(UserWarning, match="sham explains nothing"):
        result = phasesync.response(events=times, u=both, inputs=["real", "sham"], dt=DT)
    assert error(result) < 0.25
    assert np.isnan(result["sensitivity"][:, 1]).all()


def test_a_quiet_neuron_under_sinusoids_is_not_given_detail_that_it_lacks():
    cycle, random = neuron(20), np.random.default_rng(0)
    u = np.sin(2 * np.pi * np.outer(0.1 * np.arange(3000), np.linspace(0.01, 0.33, 16)))[:, :, None]
    rig = Rig(cycle.system, cycle, random.uniform(0, 6, 16), RigSettings(0.1), random)
    rig.connect(["V"])
    voltage = rig.run(u)[1][:-1, :, :1]
    result = phasesync.response(voltage.swapaxes(0, 1), u=u[1:].swapaxes(0, 1), dt=0.1)
    phases = np.linspace(0, 2 * np.pi, 1000)
    spike = phases[np.argmax(cycle.states(phases)[:, 0])]
    truth = cycle.sensitivity(result["phase"] + spike)[:, 0]
    assert np.linalg.norm(result["sensitivity"][:, 0] - truth) < 0.15 * np.linalg.norm(truth)
