"""Real LSL outlets, a real bridge and a real daemon, with discovery confined to this machine."""

import secrets
import signal
import subprocess
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from controller.errors import PhasesyncError
from controller.lsl.clock import ClockOffset, SteadyClock, chunk_seconds, real_step
from controller.model.runtime import load_model
from controller.wire.connection import Connection
from phasesync.cli.processes import FREE_PORT, running_listener, running_module

CONFINED = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -3
"""
RATE = 100
LEAD = 1.0  # radians, of the second oscillator
GAIN = 0.5
PATIENCE = 60
VALID_SECONDS = 0.25
SERVE = "serve", "stuart-landau", "--gain", GAIN


@pytest.fixture(scope="module")
def pylsl(tmp_path_factory):
    """liblsl reads its settings once, so they are set before it is first imported."""
    config = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    config.write_text(CONFINED.format(session=secrets.token_hex(8)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(config))
        yield pytest.importorskip("pylsl")


@pytest.fixture(scope="module")
def model():
    return load_model("stuart-landau")


class Amplifier(threading.Thread):
    """Two oscillators on the model's cycle, in volts, in chunks of three samples."""

    def __init__(self, pylsl, model, name, stated_rate):
        super().__init__()
        info = pylsl.StreamInfo(name, "EEG", 4, stated_rate, "float32", name)
        info.set_channel_labels(["a1", "a2", "b1", "b2"])
        info.set_channel_units("volts")
        self.outlet, self.clock, self.model = pylsl.StreamOutlet(info), pylsl.local_clock, model
        self.done = threading.Event()
        self.age, self.sent = 0.0, []  # seconds by which samples come late; stamps and values

    def run(self):
        start, sent = self.clock(), 0
        while not self.done.wait(max(start + (sent + 3) / RATE - self.clock(), 0)):
            for stamp in start - self.age + np.arange(sent, sent + 3) / RATE:
                states = self.model.cycle(
                    (self.model.omega * stamp + np.array([0, LEAD])) % (2 * np.pi)
                )
                self.outlet.push_sample((states.ravel() / 1000).tolist(), stamp)
                self.sent.append([stamp, *states.ravel()])
            sent += 3


@contextmanager
def bridged(pylsl, model, name, stated_rate, *options, serve=SERVE):
    amplifier = Amplifier(pylsl, model, name, stated_rate)
    amplifier.start()
    arguments = [
        "lsl",
        name,
        "--channels",
        ",".join(model.manifest.channels),
        "--timeout",
        PATIENCE,
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    try:
        with (
            running_listener("phasesync", *serve, "--bind", FREE_PORT) as daemon,
            running_module(
                "phasesync", *arguments, "--connect", daemon.endpoint, *options, **pipes
            ) as bridge,
        ):
            assert "Publishing" in bridge.stdout.readline(), bridge.stderr.read()
            yield amplifier, bridge, daemon.process
    finally:
        amplifier.done.set()
        amplifier.join()


def inlet(pylsl, name):
    (info,) = pylsl.resolve_byprop("name", name, timeout=PATIENCE)
    opened = pylsl.StreamInlet(info)
    opened.open_stream(PATIENCE)
    return opened


def samples(source, count, wanted):
    """The next `count` samples that are `wanted`, and their stamps."""
    found, deadline = [], time.monotonic() + PATIENCE
    while len(found) < count:
        assert time.monotonic() < deadline
        sample, stamp = source.pull_sample(0.1)
        if sample is not None and wanted(sample):
            found.append([stamp, *sample])
    return np.array(found)[:, 1:], np.array(found)[:, 0]


def test_phase_and_stimulus_are_published_and_silence_gives_zero(pylsl, model):
    with bridged(pylsl, model, "rig", RATE, "--scale", 1000) as (amplifier, bridge, _):
        phase, stimulus = inlet(pylsl, "rig-phase"), inlet(pylsl, "rig-stimulus")
        phases, stamps = samples(phase, 60, lambda sample: np.isfinite(sample).all())
        errors = np.angle(np.exp(1j * (phases - model.omega * stamps[:, None] - [0, LEAD])))
        assert np.abs(errors).max() < 0.1
        assert np.median(np.diff(stamps)) == pytest.approx(1 / RATE, rel=1e-3)
        pushes, _ = samples(stimulus, 10, any)
        size = GAIN * np.sin(LEAD) * np.linalg.norm(model.tangent(np.arange(6.0)), axis=1).mean()
        assert np.median(np.linalg.norm(pushes[:, :2], axis=1)) == pytest.approx(size, rel=0.2)
        amplifier.done.set()
        assert any("silent" in line for line in bridge.stderr)
        time.sleep(0.2)
        assert stimulus.pull_chunk(0.2)[0][-1] == [0, 0, 0, 0]
        bridge.terminate()
        assert bridge.wait(PATIENCE) == 0


def test_a_hung_daemon_and_old_samples_give_zero(pylsl, model, tmp_path):
    (tmp_path / "rig.toml").write_text(f"valid_for = {VALID_SECONDS}")
    serve = *SERVE, "--config", tmp_path / "rig.toml"

    def zero_after_expiry():
        expiry, after = pylsl.local_clock() + VALID_SECONDS, []
        while len(after) < 5:
            (u,), (stamp,) = samples(stimulus, 1, len)
            after += [u] * bool(stamp > expiry)
        return not np.any(after)

    with bridged(pylsl, model, "hung", RATE, "--scale", 1000, serve=serve) as (
        amplifier,
        bridge,
        daemon,
    ):
        stimulus = inlet(pylsl, "hung-stimulus")
        samples(stimulus, 3, any)
        daemon.send_signal(signal.SIGSTOP)
        try:
            assert zero_after_expiry()
        finally:
            daemon.send_signal(signal.SIGCONT)
        # Too old for its command, and then too old to be served at all.
        for age, status in ((VALID_SECONDS, "late"), (3.0, "Status: behind")):
            amplifier.age = 0.0
            samples(stimulus, 3, any)
            amplifier.age = age
            assert any(status in line for line in bridge.stderr)
            assert zero_after_expiry()


def test_plans_are_stamped_ahead_and_end_in_zero_and_a_probe_books_them(pylsl, model, tmp_path):
    probe = "probe", "-o", tmp_path / "a.npz", "--amplitude", 1, "--hold", 0.01
    options = "--scale", 1000, "--horizon", 30
    with bridged(pylsl, model, "plans", RATE, *options, serve=probe) as (amplifier, bridge, daemon):
        rows, stamps = samples(inlet(pylsl, "plans-plan"), 1200, len)
        bridge.terminate()
        assert daemon.wait(PATIENCE) == 0
    ends = np.flatnonzero(np.diff(stamps) < 0)
    assert len(ends) > 10
    assert not rows[ends].any()
    # Follow the stream by its rule, and compare with what the probe booked for the same moments.
    moments = np.arange(stamps[ends[0] + 1], stamps[ends[-1] + 1], 1e-4)
    held = np.zeros(len(moments))
    for stamp, row in zip(stamps, rows, strict=True):
        held[np.searchsorted(moments, stamp) :] = row[0]
    with np.load(tmp_path / "a.npz") as dataset:
        x, u = dataset["x"][0], dataset["u"][0, :, 0]
    sent = np.array(amplifier.sent)
    taken = sent[np.abs(x[:, None] - sent[:, 1:3]).sum(axis=2).argmin(axis=1), 0]
    known = np.isfinite(x[:, 0]) & (taken > moments[0]) & (taken < moments[-1] - 1 / RATE)
    means = [held[(moments >= t) & (moments < t + 1 / RATE)].mean() for t in taken[known]]
    assert np.abs(u[known]).mean() > 0.3
    assert np.percentile(np.abs(u[known] - means), 90) < 0.1


def test_a_stimulator_that_follows_the_stamps_gives_whole_pulses(pylsl, model, tmp_path):
    (tmp_path / "rig.toml").write_text("[pulses]\namplitude = 2\nwidth = 0.05\ncount = 1")
    serve = "serve", "stuart-landau", "--config", tmp_path / "rig.toml", "--paused"
    options = "--scale", 1000, "--horizon", 60
    with bridged(pylsl, model, "pulses", RATE, *options, serve=serve) as (_, bridge, _):
        plans, found = inlet(pylsl, "pulses-plan"), []
        endpoint = bridge.args[bridge.args.index("--connect") + 1]
        with closing(Connection(endpoint, None)) as operator:
            operator.ask({"type": "set", "paused": False}, PATIENCE)
        for column in (0, 1):  # each oscillator's pulse, and all that is published until it is over
            deadline = time.monotonic() + PATIENCE
            while not any(row[column] for row, _ in found):
                assert time.monotonic() < deadline
                found += zip(*plans.pull_chunk(0.1), strict=True)
        end = max(stamp for row, stamp in found if any(row)) + 0.2
        while pylsl.local_clock() < end:
            found += zip(*plans.pull_chunk(0.1), strict=True)
    moments = np.arange(found[0][1], end, 1e-4)
    held = np.zeros((len(moments), 2))
    for row, stamp in found:
        held[np.searchsorted(moments, stamp) :] = row
    for sign in (1, -1):
        assert 1e-4 * np.sum(held == 2 * sign, axis=0) == pytest.approx(0.05, abs=2e-4)


@pytest.mark.parametrize(
    ("column", "place"),
    [("2", 1), ("47", 0), ("place:3", 2), ("label:3", 3), ("vm", 2), ("3", None), ("EOG", None)],
)
def test_a_column_that_could_mean_two_channels_is_refused(pylsl, column, place):
    from controller.lsl.streams import place_of_column

    labels = ["47", "2", "Vm", "03", "EOG", "EOG"]
    if place is None:
        with pytest.raises(PhasesyncError, match=r"could mean place:\d .* or place:\d"):
            place_of_column(column, labels)
    else:
        assert place_of_column(column, labels) == place


def test_old_stamps_stay_old_and_those_of_another_clock_are_put_on_ours():
    offset = ClockOffset()
    offset.update(stamp=1000.0, now=1030.0)
    assert offset.seconds == 0
    for now, age in [(1.0, 0.02), (2.0, 0.001), (6.0, 3.0)]:
        offset.update(1.8e9 + now - age, now)
    assert offset.seconds == pytest.approx(-1.8e9, abs=0.003)


def test_a_chunk_that_comes_in_pieces_is_one_chunk():
    arrivals = 0.03 * np.arange(30)[:, None] + [0, 1e-4, 2e-4, 3e-4]
    assert chunk_seconds(arrivals.ravel()) == pytest.approx(0.03, rel=0.02)


def test_a_misstated_rate_and_unit_are_named_and_give_no_stimulus(pylsl, model):
    with bridged(pylsl, model, "odd", 250) as (_, bridge, _):
        assert any("states 250 Hz, but runs at 100 Hz" in line for line in bridge.stderr)
        fault = next(line for line in bridge.stderr if "wrong_units" in line)
        assert "volts" in fault
        assert "--scale" in fault
        assert not samples(inlet(pylsl, "odd-stimulus"), 10, len)[0].any()


def test_a_missing_stream_is_named(pylsl, cli):
    assert (
        "No LSL stream called 'absent'" in cli("lsl", "absent", "--timeout", 0.1, ok=False).stderr
    )


def test_the_clock_removes_jitter_follows_the_real_rate_and_shows_gaps():
    truth = 0.0102 * np.arange(3000) + 5 * (np.arange(3000) >= 2500)
    stamps = 1000 + truth + np.random.default_rng(0).uniform(0, 0.02, 3000)
    assert real_step(stamps[:300]) == pytest.approx(0.0102, rel=0.01)
    clock = SteadyClock(0.01, regular=True)
    steps = np.diff([clock.time_of(stamp) for stamp in stamps])
    assert steps[1000:2499] == pytest.approx(0.0102, rel=0.01)
    assert steps[2499] == pytest.approx(5, abs=0.1)
