"""Real LSL outlets, a real bridge and a real daemon, with discovery confined to this machine."""

import secrets
import subprocess
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from controller.lsl.clock import SteadyClock, real_step
from controller.model.runtime import load_model
from phasesync.cli.processes import running_daemon, running_module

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

    def run(self):
        start, sent = self.clock(), 0
        while not self.done.wait(max(start + (sent + 3) / RATE - self.clock(), 0)):
            for stamp in start + np.arange(sent, sent + 3) / RATE:
                states = self.model.cycle(
                    (self.model.omega * stamp + np.array([0, LEAD])) % (2 * np.pi)
                )
                self.outlet.push_sample((states.ravel() / 1000).tolist(), stamp)
            sent += 3


@contextmanager
def bridged(pylsl, model, name, stated_rate, *options):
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
            running_daemon("stuart-landau", "--gain", GAIN) as daemon,
            running_module(
                "phasesync", *arguments, "--connect", daemon.endpoint, *options, **pipes
            ) as bridge,
        ):
            assert "Publishing" in bridge.stdout.readline(), bridge.stderr.read()
            yield amplifier, bridge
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
    with bridged(pylsl, model, "rig", RATE, "--scale", 1000) as (amplifier, bridge):
        phase, stimulus = inlet(pylsl, "rig-phase"), inlet(pylsl, "rig-stimulus")
        phases, stamps = samples(phase, 60, lambda sample: np.isfinite(sample).all())
        errors = np.angle(np.exp(1j * (phases - model.omega * stamps[:, None] - [0, LEAD])))
        assert np.abs(errors).max() < 0.1
        pushes, _ = samples(stimulus, 10, any)
        size = GAIN * np.sin(LEAD) * np.linalg.norm(model.tangent(np.arange(6.0)), axis=1).mean()
        assert np.median(np.linalg.norm(pushes[:, :2], axis=1)) == pytest.approx(size, rel=0.2)
        amplifier.done.set()
        assert any("silent" in line for line in bridge.stderr)
        time.sleep(0.2)
        assert stimulus.pull_chunk(0.2)[0][-1] == [0, 0, 0, 0]
        bridge.terminate()
        assert bridge.wait(PATIENCE) == 0


def test_a_misstated_rate_and_unit_are_named_and_give_no_stimulus(pylsl, model):
    with bridged(pylsl, model, "odd", 250) as (_, bridge):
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
