"""Real LSL outlets, a real bridge and a real daemon, with discovery confined to this machine."""

import json
import os
import re
import secrets
import signal
import time
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from controller.client.local import Controller
from controller.errors import PhasesyncError
from controller.lsl.clock import ClockOffset, RateCheck, SteadyClock, chunk_seconds, real_step
from controller.model.runtime import load_model
from controller.wire.connection import Connection
from phasesync.cli.processes import running_module
from tests.controller.lsl.amplifier import LEAD, RATE, Amplifier
from tests.controller.raw import Running, listening

ROOT = Path(__file__).parents[3]
GAIN = 0.5
PATIENCE = 60
VALID_SECONDS = 0.25
SERVE = "serve", "stuart-landau", "--gain", GAIN


@pytest.fixture(scope="module")
def pylsl(tmp_path_factory):
    """liblsl reads its settings once, so they are set before it is first imported."""
    config = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    (confined,) = re.findall("```ini\n(.*?)```", (ROOT / "docs/lsl.md").read_text("utf-8"), re.S)
    config.write_text(f"{confined}SessionID = {secrets.token_hex(8)}\n[log]\nlevel = -3\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(config))
        yield pytest.importorskip("pylsl")


@pytest.fixture(scope="module")
def model():
    return load_model("stuart-landau")


@contextmanager
def bridge_of(model, name, *options, serve=SERVE):
    arguments = "lsl", name, "--channels", ",".join(model.manifest.channels), "--timeout", PATIENCE
    with (
        listening(*serve) as daemon,
        Running(*arguments, "--connect", daemon.endpoint, *options) as bridge,
    ):
        assert "Publishing" in bridge.stdout.readline(), bridge.stderr.read()
        yield bridge, daemon.process


@contextmanager
def bridged(model, name, stated_rate, *options, serve=SERVE, age=0.0):
    amplifier = Amplifier(name, stated_rate)
    amplifier.age = age
    amplifier.start()
    try:
        with bridge_of(model, name, *options, serve=serve) as processes:
            yield amplifier, *processes
    finally:
        amplifier.done.set()
        amplifier.join()


def amplifier_process(name, **keywords):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    return running_module(Amplifier.__module__, name, json.dumps(keywords), env=environment)


def inlet(pylsl, name):
    (info,) = pylsl.resolve_byprop("name", name, timeout=PATIENCE)
    opened = pylsl.StreamInlet(info)
    opened.info(PATIENCE)  # or the first pull_chunk asks for it, and for ever if the bridge is dead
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


def drained(source):
    """The rows that have come, and their stamps."""
    rows, stamps = source.pull_chunk(0.5, 100_000)
    return np.array(rows), np.array(stamps)


def followed(rows, stamps, moments):
    """What a stimulator that keeps the manual's rule gives at these moments."""
    held = np.zeros((len(moments), len(rows[0])))
    for stamp, row in zip(stamps, rows, strict=True):
        held[np.searchsorted(moments, stamp) :] = row
    return held


def misses(model, stimulus):
    """For each oscillator, the usual angle from its stimulus to the one that the law wants then."""
    rows, stamps = samples(stimulus, 500, any)
    phases = (model.omega * (stamps[:, None] + 0.5 / RATE) + [0, LEAD]) % (2 * np.pi)
    wanted = model.tangent(phases.ravel()).reshape(-1, 2, 2) @ [1, 1j] * [1, -1]
    return np.median(np.abs(np.angle(rows.reshape(-1, 2, 2) @ [1, 1j] / wanted)), axis=0)


def test_phase_and_stimulus_are_published_and_silence_gives_zero(pylsl, model):
    with bridged(model, "rig", RATE, "--scale", 1000) as (amplifier, bridge, _):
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
        rows, stamps = drained(stimulus)
        assert not followed(rows, stamps, [pylsl.local_clock()]).any()
        assert not samples(stimulus, 3, len)[0].any()
        bridge.terminate()
        assert bridge.wait(PATIENCE) == 0


def test_late_samples_do_not_turn_the_stimulus_and_a_killed_bridge_leaves_none(pylsl, model):
    age = 0.3
    with bridged(model, "lag", RATE, "--scale", 1000, age=age) as (_, bridge, _):
        stimulus = inlet(pylsl, "lag-stimulus")
        assert misses(model, stimulus).max() < model.omega * age / 4
        first = samples(stimulus, 1, any)
        bridge.kill()
        bridge.wait()
        rows, stamps = map(np.concatenate, zip(first, drained(stimulus), strict=True))
    assert not rows[-1].any()
    assert stamps[-1] < pylsl.local_clock() + 1


@pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "hung"])
def test_each_cell_keeps_its_own_stimulus_when_an_amplifier_returns_reordered(pylsl, model, end):
    name = f"again{end:d}"
    with amplifier_process(name) as first, bridge_of(model, name, "--scale", 1000) as (bridge, _):
        stimulus = inlet(pylsl, f"{name}-stimulus")
        assert misses(model, stimulus).max() < 0.3
        first.send_signal(end)
        try:
            with amplifier_process(name, order=[2, 3, 1, 0]):
                assert any("lost" in line for line in bridge.stderr)
                drained(stimulus)
                assert misses(model, stimulus).max() < 0.3
        finally:
            first.kill()


def test_a_lost_amplifier_ends_a_long_plan_and_gets_none_at_another_rate_or_unit(pylsl, model):
    options = "--scale", 1000, "--horizon", 3 * RATE
    with amplifier_process("gone") as first, bridge_of(model, "gone", *options) as (bridge, _):
        plans = inlet(pylsl, "gone-plan")
        samples(plans, 1, any)
        first.kill()
        assert any("lost" in line for line in bridge.stderr)
        noticed, (rows, stamps) = pylsl.local_clock(), drained(plans)
        assert stamps[rows.any(axis=1)].max() > stamps[~rows.any(axis=1)].min()
        assert not followed(rows, stamps, noticed + np.arange(0, 3, 0.01)).any()
        with amplifier_process("gone", rate=1.5 * RATE):
            assert any("off_rate" in line for line in bridge.stderr)
            time.sleep(2)
        with amplifier_process("gone", unit="millivolts"):
            assert bridge.wait(PATIENCE) == 1
        assert "in 'millivolts', and not in 'volts'" in " ".join(bridge.stderr.read().split())
        assert not drained(plans)[0].any()


@pytest.mark.parametrize(
    ("before", "after", "outcome"),
    [
        ({}, {"labels": ["c", "b", "new", "a"], "units": ["V"] * 4}, [3, 1]),
        ({"labels": ["", "", ""]}, {}, [0, 1]),
        ({"labels": ["", "", ""]}, {"labels": ["", ""]}, "with the channels"),
        ({"labels": ["a", "a", "c"]}, {"labels": ["c", "a", "a"]}, "with the channels"),
        ({}, {"labels": ["a", "d", "c"]}, "with the channels"),
        ({}, {"rate": 200.0}, "at 200 Hz"),
        ({}, {"device": "another"}, "from 'another'"),
    ],
)
def test_a_stream_that_returns_is_matched_by_label_or_refused(pylsl, before, after, outcome):
    from controller.lsl.source import Description, places_again

    first = Description("", "rig", 100.0, ["a", "b", "c"], ["V"] * 3)._replace(**before)
    if isinstance(outcome, str):
        with pytest.raises(PhasesyncError, match=f"came back {outcome}"):
            places_again("rig", [0, 1], first, first._replace(**after))
    else:
        assert places_again("rig", [0, 1], first, first._replace(**after)) == outcome


def test_both_of_two_streams_are_found(pylsl):
    from controller.lsl.source import Source

    with amplifier_process("left"), amplifier_process("right"):
        for name in ("left", "right"):
            assert Source(name, ["b2"], PATIENCE).labels == ["b2"]


def test_a_hung_daemon_and_old_samples_give_zero(pylsl, model, tmp_path):
    (tmp_path / "rig.toml").write_text(f"valid_for = {VALID_SECONDS}")
    serve = *SERVE, "--config", tmp_path / "rig.toml"

    def zero_after_expiry():
        expiry, after = pylsl.local_clock() + VALID_SECONDS, []
        while len(after) < 5:
            (u,), (stamp,) = samples(stimulus, 1, len)
            after += [u] * bool(stamp > expiry)
        return not np.any(after)

    with bridged(model, "hung", RATE, "--scale", 1000, serve=serve) as (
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
    with bridged(model, "plans", RATE, *options, serve=probe) as (amplifier, bridge, daemon):
        rows, stamps = samples(inlet(pylsl, "plans-plan"), 1200, len)
        bridge.terminate()
        assert daemon.wait(PATIENCE) == 0
    ends = np.flatnonzero(np.diff(stamps) < 0)
    assert len(ends) > 10
    assert not rows[ends].any()
    # Follow the stream by its rule, and compare with what the probe booked for the same moments.
    moments = np.arange(stamps[ends[0] + 1], stamps[ends[-1] + 1], 1e-4)
    held = followed(rows, stamps, moments)[:, 0]
    with np.load(tmp_path / "a.npz") as dataset:
        x, u = dataset["x"][0], dataset["u"][0, :, 0]
    sent = np.array(amplifier.sent)
    taken = sent[np.abs(x[:, None] - sent[:, 1:3]).sum(axis=2).argmin(axis=1), 0]
    known = np.isfinite(x[:, 0]) & (taken > moments[0]) & (taken < moments[-1] - 1 / RATE)
    means = [held[(moments >= t) & (moments < t + 1 / RATE)].mean() for t in taken[known]]
    assert np.abs(u[known]).mean() > 0.3
    assert np.percentile(np.abs(u[known] - means), 90) < 0.1


@pytest.mark.parametrize(("horizon", "ending"), [((), "stimulus"), (("--horizon", 60), "plan")])
def test_a_stimulator_that_follows_the_stamps_gives_whole_pulses(
    pylsl, model, tmp_path, horizon, ending
):
    (tmp_path / "rig.toml").write_text("[pulses]\namplitude = 2\nwidth = 0.05\ncount = 1")
    serve = "serve", "stuart-landau", "--config", tmp_path / "rig.toml", "--paused"
    options = "--scale", 1000, *horizon
    with bridged(model, "pulses", RATE, *options, serve=serve) as (_, bridge, _):
        plans, found = inlet(pylsl, f"pulses-{ending}"), []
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
    held = followed(*zip(*found, strict=True), moments)
    for sign in (1, -1):
        assert 1e-4 * np.sum(held == 2 * sign, axis=0) == pytest.approx(0.05, abs=2e-4)


@pytest.mark.parametrize(
    ("column", "place"),
    [("2", 1), ("47", 0), ("place:3", 2), ("label:3", 3), ("vm", 2), ("3", None), ("EOG", None)],
)
def test_a_column_that_could_mean_two_channels_is_refused(pylsl, column, place):
    from controller.lsl.source import place_of_column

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


def test_a_new_rate_is_noticed_but_neither_stalls_nor_chunks_are_taken_for_one():
    check, stamps = RateCheck(0.001, keeps=True), 0.05 * (np.arange(20_000) // 50)
    stamps += 2.0 * (np.arange(20_000) // 6500)
    for chunk in np.split(stamps, 400):
        check.update(chunk)
        assert check.keeps
    for chunk in np.split(stamps[-1] + 0.0008 * np.arange(5000), 100):
        check.update(chunk)
    assert not check.keeps


def test_a_misstated_rate_and_unit_are_named_and_give_no_stimulus(pylsl, model):
    with bridged(model, "odd", 250) as (_, bridge, _):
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


@pytest.mark.parametrize(
    "keys",
    [
        "--polarity negative --on-off --electrode shared --target scatter",
        "--balanced --on-off",
    ],
)
def test_what_is_published_has_only_the_actuators_values(pylsl, model, keys):
    name, limit = f"actuator{len(keys)}", 0.5
    serve = *SERVE, "--actuate", "x1", "--limit", limit, "--paused", *keys.split()
    with bridged(model, name, RATE, "--scale", 1000, serve=serve) as (_, bridge, _):
        stimulus = inlet(pylsl, f"{name}-stimulus")
        endpoint = bridge.args[bridge.args.index("--connect") + 1]
        with closing(Connection(endpoint, None)) as operator:
            operator.ask({"type": "set", "paused": False}, PATIENCE)
        parts = samples(stimulus, 1, any), samples(stimulus, 800, len)
    rows, stamps = map(np.concatenate, zip(*parts, strict=True))
    if "shared" in keys:
        assert {tuple(row) for row in rows} == {(0, 0), (-limit, -limit)}
    else:
        assert set(rows.ravel()) == {-limit, 0, limit}
        assert np.abs(net_charges(rows, stamps)).max() <= limit * model.period / 2


def net_charges(rows, stamps):
    """At each change that a stimulator makes, by the manual's rule."""
    stands = stamps < np.append(np.minimum.accumulate(stamps[::-1])[-2::-1], np.inf)
    return np.cumsum(rows[stands][:-1] * np.diff(stamps[stands])[:, None], axis=0)


@pytest.mark.parametrize("on_off", [False, True])
def test_the_published_net_charge_keeps_its_bound_however_the_stamps_jitter(
    pylsl, model, monkeypatch, on_off
):
    from controller.lsl import outlets

    now, published, random = [100.0], [], np.random.default_rng(0)
    monkeypatch.setattr(pylsl, "local_clock", lambda: now[0])
    monkeypatch.setattr(outlets, "_outlet", lambda *_: SimpleNamespace(push_chunk=push))

    def push(rows, stamps):
        published.extend(zip(rows, stamps, strict=True))

    keys = {"actuate": ["x1"], "gain": 5, "limit": 1, "balanced": True, "on_off": on_off}
    shape = {"oscillators": 2, "block": 3, "horizon": 15}
    side = Controller("stuart-landau", ["x1", "x2"], 0.01, **shape, **keys)
    streams = outlets.Outlets("a", "plan", 2, side.inputs, side.horizon)
    publisher = outlets.Plans(side, streams, 0.01, 0.01)
    for tick in range(2, 6000, 3):
        phases = np.add.outer(model.omega * 0.01 * np.arange(tick - 2, tick + 1), [0, LEAD])
        side.step(0.01 * tick, model.cycle(phases.ravel() % (2 * np.pi)).reshape(3, 2, 2))
        # The amplifier's clock wobbles with the rhythm, as it may by chance.
        taken = 100 + 0.01 * tick - 0.03 * np.sin(phases[-1, 0] + 1) + random.uniform(0, 0.004)
        now[0] = taken + random.uniform(0.005, 0.015)
        publisher.publish(0.01 * tick, taken)
        streams.forget_before(now[0] - 1)
    nets = net_charges(*map(np.array, zip(*published, strict=True)))
    assert 0.1 < np.abs(nets).max() <= model.period / 2 * 1.0001
