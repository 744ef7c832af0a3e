"""The probe records what a plant did and what it held, within the daemon's limits."""

import gc
import json
import signal
import subprocess
import tracemalloc
from contextlib import closing, suppress

import numpy as np
import pytest

from controller.client.remote import Client
from controller.control.events import Join, Skip, Step
from controller.control.settings import Change, Settings
from controller.errors import PhasesyncError
from controller.probe.probe import Probe
from controller.probe.recording import ProbeRecorder
from controller.probe.subject import Stimulation
from controller.storage.outputs import claim
from controller.wire.connection import Connection
from controller.wire.messages import Hello, Refusal, State
from phasesync.cli.processes import FREE_PORT, running_listener
from tests.controller.runlog.scripted import eventually
from trainer.readers.read import read_recording

DT, PERIOD = 0.1, 10.0
FIXED = Stimulation(amplitude=2.0, hold=0.4, seed=0)


def voltage(t):
    """Two oscillators, [2, 1], with a standard deviation of 20."""
    return 20 * np.sqrt(2) * np.sin(2 * np.pi * t / PERIOD + np.array([[0], [1]])) - 60


class LoggedProbe(Probe):
    """Keeps the events that a server would show to its recorder."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.events = []

    def join(self, hello):
        self.events.append(Join(hello, super().join(hello)))

    def step(self, states):
        self.events.append(Step(states, commands := super().step(states)))
        return commands

    def skip(self, state):
        super().skip(state)
        self.events.append(Skip(state))


def joined(stimulation=FIXED, block=1, horizon=0, kind=LoggedProbe, **settings):
    settings = settings if stimulation.amplitude else {"limit": np.inf} | settings
    probe = kind(Settings(**settings), stimulation)
    probe.join(Hello("p", 2, ["V"], DT, block, horizon))
    return probe


def block_to(k, samples=10, applied=None):
    x = np.array([voltage(DT * j) for j in range(k - samples + 1, k + 1)], np.float32)
    return State("p", k, k * DT, x[-1], block=x, applied=applied)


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


def saved(probe, tmp_path, meddle=lambda: None):
    with claim([path := tmp_path / "a.npz"]):
        with ProbeRecorder(path, probe) as recorder:
            meddle()
            for event in probe.events:
                recorder.see(event)
        dataset = recorder.save()
    return dict(np.load(path)), " ".join(probe.warnings() + dataset.warnings)


def test_the_stimulus_is_independent_signs_held_for_the_given_time():
    holds = stimuli(drive(joined(), range(4000))).reshape(-1, 4, 2)
    assert np.all(holds == holds[:, :1])
    assert np.all(np.abs(holds) == 2)
    signs = holds[:, 0] / 2
    for product in (signs[:, 0], signs[:, 0] * signs[:, 1], signs[1:, 0] * signs[:-1, 0]):
        assert abs(product.mean()) < 0.1


def test_defaults_come_from_the_rhythm_and_it_ends_at_the_cycles_asked_for():
    probe, noise = joined(Stimulation(cycles=10)), np.random.default_rng(0)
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
    probe, noise = joined(Stimulation()), np.random.default_rng(0)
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
    probe = joined(Stimulation(amplitude=1.0, hold=DT, seed=0))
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
        joined(Stimulation(), actuate=["I"])
    with pytest.raises(PhasesyncError, match="No plant sent"):
        saved(joined(), tmp_path)
    assert not list(tmp_path.iterdir())


def test_plans_agree_wherever_they_overlap_and_every_sample_is_saved(tmp_path):
    probe, by_tick = joined(block=10, horizon=50), stimuli(drive(joined(), range(450)))
    for k in range(0, 400, 10):
        if k % 70 == 30:
            probe.skip(block_to(k))
        else:
            (command,) = probe.step([block_to(k, 10 if k else 1)])
            assert np.array_equal(command.plan[..., 0], by_tick[k : k + 50])
    dataset, warnings = saved(probe, tmp_path)
    assert dataset["x"][:, :, 0] == pytest.approx(voltage(DT * np.arange(391)))
    assert np.array_equal(dataset["u"][:, :, 0].T, by_tick[:391])
    assert not warnings


def test_without_a_plan_a_block_holds_its_command(tmp_path):
    probe = joined(block=10)
    u = stimuli([probe.step([block_to(k)])[0] for k in range(0, 200, 10)])
    assert np.array_equal(saved(probe, tmp_path)[0]["u"][:, 9:-1, 0].T, np.repeat(u[:-1], 10, 0))


def test_what_the_plant_says_it_held_is_saved_in_place_of_the_guess(tmp_path):
    probe = joined(block=10, horizon=50, delay=0.3)
    held = np.random.default_rng(0).normal(size=(100, 2, 1)).astype(np.float32)
    for k in range(9, 100, 10):
        probe.step([block_to(k, applied=None if k == 59 else held[k - 9 : k + 1])])
    u = saved(probe, tmp_path)[0]["u"].swapaxes(0, 1)
    assert np.array_equal(u[:49], held[1:50])
    assert np.all(np.abs(u[49:59]) == 2)
    assert np.array_equal(u[59:99], held[60:])


def test_a_nan_inside_a_block_zeroes_the_whole_plan():
    state = block_to(0)
    state.block[3, 1] = np.nan
    (command,) = joined(block=10, horizon=50).step([state])
    assert (command.status, command.faults) == ("not_finite", [1])
    assert np.abs(command.plan[..., 0]).tolist() == [[2, 0]] * 50


def test_neither_a_hello_nor_a_goodbye_renews_the_charge_budget():
    probe, charge = joined(charge=5.0, charge_window=1e3), 0.0
    for k in range(300):
        if k % 2:
            probe.leave("p")
        probe.join(Hello("p", count := 1 + k // 4 % 2, ["V"], DT))
        (command,) = drive(probe, [k], x=lambda t, count=count: voltage(t)[:count])
        charge += abs(command.u[0, 0]) * DT
    assert 1 < charge <= 5


def test_its_memory_does_not_grow_with_the_run():
    probe, sizes = joined(block=100, horizon=100, kind=Probe), []
    x = block_to(99, 100).block  # one period
    tracemalloc.start()
    for k in range(600):
        probe.step([State("p", k, (100 * k + 99) * DT, x[-1], block=x)])
        probe.settle()
        if k in (99, 599):
            gc.collect()  # which empties Python's own bounded stores of freed objects
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 50 * x.nbytes


def test_a_file_that_is_deleted_or_taken_over_during_the_run_loses_nothing(tmp_path):
    probe, path = joined(), tmp_path / "a.npz"
    drive(probe, range(20))
    assert saved(probe, tmp_path, path.unlink)[0]["x"].shape == (2, 20, 1)
    path.unlink()

    def take_over():
        path.unlink()
        path.write_text("somebody's notes")

    assert saved(probe, tmp_path, take_over)[0]["x"].shape == (2, 20, 1)
    assert (tmp_path / "a-1.npz").read_text() == "somebody's notes"


def probing(out, *options):
    arguments = "probe", "-o", out, "--amplitude", 2, "--hold", 0.4, *options
    return running_listener("phasesync", *arguments, "--bind", FREE_PORT, stderr=subprocess.PIPE)


def test_a_killed_probe_leaves_its_recording_and_the_next_one_moves_it_aside(cli, tmp_path):
    out, held = tmp_path / "a.npz", [np.zeros((10, 2, 1))]

    def samples_in(path):
        try:
            return len(read_recording(path).trajectories[0])
        except PhasesyncError:
            return 0

    with (
        probing(out, "--lockstep", 1) as probe,
        Client(
            ["V"], DT, simulated=True, oscillators=2, endpoint=probe.endpoint, block=10, horizon=40
        ) as client,
    ):
        for k in range(9, 3000, 10):
            client.step(k * DT, block_to(k).block, applied=held[-1])
            held.append(client.plan(k * DT, 10) / 2)  # a stimulator that gives half
        eventually(lambda: samples_in(out) == 3000)  # with nothing more to prompt it
        probe.process.kill()
    stimulus = np.stack(read_recording(out).stimuli, axis=1)
    assert np.array_equal(stimulus[:-1], np.concatenate(held)[1:3000])
    report = json.loads(cli("inspect", out, "--json").stdout)
    assert (report["samples"], report["inputs"]) == (6000, ["V"])
    assert report["period"] == pytest.approx(PERIOD, rel=1e-3)

    with probing(out) as probe, closing(Connection(probe.endpoint)) as operator:
        assert "moved to" in probe.process.stderr.readline()
        with suppress(PhasesyncError):
            operator.ask({"type": "set", "paused": True, "gain": 0}, 30)
        assert operator.ask({"type": "status"}, 30)["paused"]
    assert list(tmp_path.iterdir()) == [out]  # no plant came, so it is back
    cli("replay", out, "--export", tmp_path / "done.npz")
    assert np.array_equal(np.load(tmp_path / "done.npz")["u"].swapaxes(0, 1), stimulus)


def test_it_does_not_write_over_its_config(cli, tmp_path):
    (config := tmp_path / "rig.toml").write_text("limit = 1")
    assert "Will not write" in cli("probe", "-o", config, "--config", config, ok=False).stderr
    assert config.read_text() == "limit = 1"


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGTERM])
def test_over_the_wire_it_keeps_what_the_plant_held(ending, tmp_path):
    out = tmp_path / "a.npz"
    with probing(out, "--actuate", "I") as probe:
        with Client(
            ["V"], DT, simulated=True, oscillators=2, endpoint=probe.endpoint, timeout=60
        ) as client:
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
    refusal = cli(
        "probe", "-o", tmp_path / "a.npz", "--limit", 1, "--bind", "tcp://0.0.0.0:*", ok=False
    )
    assert "--keys" in refusal.stderr
