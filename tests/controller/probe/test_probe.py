"""The probe records what a plant did and what it held, within the daemon's limits."""

import signal
import subprocess

import numpy as np
import pytest

from controller.client import Client
from controller.control.settings import Change, Settings
from controller.errors import PhasesyncError
from controller.probe.probe import Probe
from controller.probe.subject import Plan
from controller.wire.messages import Hello, Refusal, State
from phasesync.cli.processes import FREE_PORT, running_listener
from trainer.readers.read import read_recording

DT, PERIOD = 0.1, 10.0
FIXED = Plan(amplitude=2.0, hold=0.4, seed=0)


def voltage(t):
    """Two oscillators, [2, 1], with a standard deviation of 20."""
    return 20 * np.sqrt(2) * np.sin(2 * np.pi * t / PERIOD + np.array([[0], [1]])) - 60


def joined(plan=FIXED, **settings):
    probe = Probe(Settings(**settings), plan)
    probe.join(Hello("p", 2, ["V"], DT))
    return probe


def state(k, x=voltage, dt=DT):
    return State("p", k, k * dt, x(k * dt).astype(np.float32))


def drive(probe, steps, **how):
    commands = []
    for k in steps:
        commands += probe.step([state(k, **how)])
        probe.settle()
    return commands


def stimuli(commands):
    return np.array([command.u[:, 0] for command in commands])


def saved(probe, tmp_path):
    warnings = probe.save(tmp_path / "a.npz").warnings
    return dict(np.load(tmp_path / "a.npz")), " ".join(warnings)


def test_the_stimulus_is_independent_signs_held_for_the_given_time():
    holds = stimuli(drive(joined(), range(4000))).reshape(-1, 4, 2)
    assert np.all(holds == holds[:, :1])
    assert np.all(np.abs(holds) == 2)
    signs = holds[:, 0] / 2
    for product in (signs[:, 0], signs[:, 0] * signs[:, 1], signs[1:, 0] * signs[:-1, 0]):
        assert abs(product.mean()) < 0.1


def test_defaults_come_from_the_rhythm_and_it_ends_at_the_cycles_asked_for():
    probe, noise = joined(Plan(cycles=10)), np.random.default_rng(0)
    u = stimuli(drive(probe, range(1000), x=lambda t: voltage(t) + noise.normal(size=(2, 1))))
    begun = np.flatnonzero(u[:, 0])[0]
    assert 3 < begun * DT / PERIOD < 8
    assert np.abs(u[begun:]) == pytest.approx(0.6 * 20 / PERIOD, rel=0.1)
    assert np.diff(np.flatnonzero(np.diff(u[begun:, 0]))).min() == 4
    assert not probe.finished
    drive(probe, range(1000, begun + 1210))
    assert probe.cycles in (11, 12)
    assert probe.finished


def test_noise_is_no_rhythm_and_gets_no_stimulus(tmp_path):
    probe, noise = joined(Plan()), np.random.default_rng(0)
    assert not stimuli(drive(probe, range(3000), x=lambda _: noise.normal(size=(2, 1)))).any()
    assert "No steady rhythm" in saved(probe, tmp_path)[1]


def test_limits_hold_and_the_limited_stimulus_is_what_is_saved(tmp_path):
    probe = joined(limit=1.5, slew=5.0)
    u = stimuli(drive(probe, range(300)))
    assert 1.4 < np.abs(u).max() <= 1.5
    assert np.abs(np.diff(u, axis=0)).max() <= 5.0 * DT
    assert pytest.approx(u, abs=1e-5) == saved(probe, tmp_path)[0]["u"][:, :, 0].T


def test_a_faulty_stopped_or_paused_oscillator_gets_zero():
    probe = joined()
    drive(probe, range(800))
    (command,) = drive(probe, [800], x=lambda t: voltage(t) * [[np.nan], [1]])
    assert (command.status, command.faults, command.u[0, 0]) == ("not_finite", [0], 0)
    assert abs(command.u[1, 0]) == 2
    command = drive(probe, range(801, 1300), x=lambda t: voltage(t) * [[1], [0]])[-1]
    assert (command.status, command.faults, command.u[1, 0]) == ("not_oscillating", [1], 0)
    probe.adjust(Change(paused=True))
    assert not stimuli(drive(probe, [1300])).any()


def test_a_command_is_recorded_until_the_next_one_or_until_it_expires(tmp_path):
    probe = joined(Plan(amplitude=1.0, hold=DT, seed=0))
    u = stimuli(drive(probe, range(10)))
    probe.skip(state(10))
    drive(probe, range(16, 20))  # 11 to 15 were lost on the way
    dataset, _ = saved(probe, tmp_path)
    x, held = dataset["x"][0, :, 0], dataset["u"][0, :, 0]
    assert np.flatnonzero(np.isnan(x)).tolist() == [11, 12, 13, 14, 15]
    assert x[10] == pytest.approx(voltage(1.0)[0, 0])
    assert held[:16] == pytest.approx([*u[:, 0], u[9, 0], u[9, 0], 0, 0, 0, 0], abs=1e-5)


def test_a_stated_delay_moves_the_recorded_stimulus(tmp_path):
    probe = joined(delay=2.5 * DT)
    u = stimuli(drive(probe, range(100)))[:, 0]
    expected = np.convolve(u, [0, 0, 0.5, 0.5])[:100]
    assert saved(probe, tmp_path)[0]["u"][0, :, 0] == pytest.approx(expected, abs=1e-5)


def test_a_restarted_clock_begins_new_trajectories_and_the_real_step_is_saved(tmp_path):
    probe = joined()
    drive(probe, [*range(50), *range(30)], dt=2 * DT)
    dataset, warnings = saved(probe, tmp_path)
    assert dataset["lengths"].tolist() == [50, 50, 30, 30]
    assert dataset["dt"] == pytest.approx(2 * DT)
    assert "its clock shows 0.2" in warnings


def test_what_cannot_share_a_dataset_or_be_sized_is_refused(tmp_path):
    with pytest.raises(Refusal, match=r"dt = 0.1"):
        joined().join(Hello("q", 1, ["V"], 0.5))
    with pytest.raises(Refusal, match="channels"):
        joined().join(Hello("q", 1, ["V", "n"], DT))
    with pytest.raises(Refusal, match="--amplitude"):
        joined(Plan(), actuate=["I"])
    with pytest.raises(PhasesyncError, match="No plant sent"):
        joined().save(tmp_path / "a.npz")


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGTERM])
def test_over_the_wire_it_keeps_what_the_plant_held(ending, tmp_path):
    out = tmp_path / "a.npz"
    arguments = ["probe", "-o", out, "--actuate", "I", "--amplitude", 2, "--hold", 0.4]
    with running_listener(
        "phasesync", *arguments, "--bind", FREE_PORT, stderr=subprocess.PIPE
    ) as probe:
        with Client(["V"], DT, oscillators=2, endpoint=probe.endpoint, timeout=60) as client:
            held = [client.step(k * DT, voltage(k * DT), wait=60) for k in range(300)]
            if ending:
                probe.process.send_signal(ending)
                probe.process.wait(60)
        assert probe.process.wait(60) == 0
    recording = read_recording(out)
    assert (recording.channels, recording.inputs, recording.dt) == (["V"], ["I"], DT)
    assert np.stack(recording.stimuli, axis=1) == pytest.approx(np.array(held), abs=1e-5)
    truth = np.array([voltage(k * DT) for k in range(300)])
    assert np.stack(recording.trajectories, axis=1) == pytest.approx(truth, abs=1e-4)


def test_it_does_not_bind_openly_without_keys(cli, tmp_path):
    refusal = cli("probe", "-o", tmp_path / "a.npz", "--bind", "tcp://0.0.0.0:*", ok=False)
    assert "--keys" in refusal.stderr
