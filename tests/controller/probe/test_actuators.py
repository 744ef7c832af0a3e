"""The probe gives only values that the plant's actuator has."""

import numpy as np
import pytest

from controller.client.remote import Client
from controller.control.settings import Change, PlantSettings, Settings
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.wire.messages import ANY_VALUES, ActuatorTerms, Hello, Refusal, State
from tests.controller.probe.test_estimate import probed
from tests.controller.probe.test_probe import DT, FIXED, PERIOD, probing, voltage
from trainer.readers.read import read_recording

OWN = Stimulation(seed=0)
SHAPES = [(1, 0), (5, 0), (10, 40)]  # block and horizon


def joined(stimulation=OWN, shape=(10, 40), name="p", kept=ANY_VALUES, **settings):
    probe = Probe(Settings(**settings), stimulation)
    probe.join(Hello(name, 2, ["V"], DT, *shape, actuator=kept))
    return probe


def commands(probe, periods, first=0):
    """One for each block, until the probe ends."""
    ((name, subject),) = probe.plants.items()
    block = subject.hello.block
    for start in range(round(first * PERIOD / DT), round((first + periods) * PERIOD / DT), block):
        times = DT * np.arange(start, start + block)
        x = np.float32(voltage(times[:, None, None]))
        yield from probe.step([State(name, start, times[-1], x[-1], block=x)])
        probe.settle()
        if probe.finished:
            return


def applied(probe, periods, first=0):
    """[ticks, oscillators]"""
    (block,) = (subject.hello.block for subject in probe.plants.values())
    rows = [
        [each.u] * block if each.plan is None else each.plan[:block]
        for each in commands(probe, periods, first)
    ]
    return np.concatenate(rows, dtype=float)[..., 0]


@pytest.mark.parametrize(("polarity", "sign"), [("positive", 1), ("negative", -1)])
@pytest.mark.parametrize("stimulation", [OWN, FIXED])
def test_one_way_has_one_sign_within_its_peak_and_rests_now_and_then(polarity, sign, stimulation):
    u = sign * applied(joined(stimulation, polarity=polarity, limit=2.5), 85)
    assert u.min() == 0
    u = u[4300:]  # once its amplitude has grown
    assert set(u.ravel()) == {0, u.max()}
    assert u.max() == pytest.approx(stimulation.amplitude or 2.5, rel=1e-5)
    assert u.max() <= 2.5
    gaps = np.diff(np.flatnonzero(u.any(axis=1))) * DT / PERIOD
    assert np.sum(gaps > 3.5) == 2


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("polarity", "levels"), [("positive", {0, 1}), ("both", {-1, 0, 1})])
def test_on_or_off_is_as_gentle_as_a_free_probe_however_high_the_limit(shape, polarity, levels):
    def pushes(u):  # in each fifth of a period
        return u[600:1600].reshape(-1, 20, 2).sum(axis=1).std()

    u = applied(joined(shape=shape, on_off=True, polarity=polarity, limit=5.1), 16)
    assert u.max() == pytest.approx(5.1)
    assert set(u.ravel() / u.max()) == levels
    assert pushes(u) == pytest.approx(
        pushes(applied(joined(shape=shape, limit=np.inf), 16)), rel=0.35
    )


def test_a_shutter_takes_a_lower_amplitude_as_its_rms():
    u = applied(joined(FIXED, on_off=True, limit=5), 30)
    assert set(u.ravel()) == {-5, 0, 5}
    assert u.std() == pytest.approx(FIXED.amplitude, rel=0.1)


def test_light_that_is_no_channel_starts_on_for_a_small_part_of_the_time():
    u = applied(
        joined(Stimulation(7.0, seed=0), actuate=["L"], on_off=True, polarity="positive"), 16
    )
    assert set(u.ravel()) == {0, 7}
    assert 0.03 < np.mean(u[600:] > 0) < 0.15


def test_with_no_period_each_pair_of_holds_is_balanced():
    u = applied(joined(FIXED, (1, 0), balanced=True), 2).reshape(-1, 2, 4, 2)
    assert np.all(np.abs(u) == 2)
    assert np.array_equal(u[:, 0], -u[:, 1])
    assert len(np.unique(u[:, 0])) == 2


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("more", [{}, {"on_off": True}, {"slew": 8.0}])
def test_balanced_keeps_its_bound_through_pauses_and_ends_with_no_net_charge(shape, more):
    probe = joined(Stimulation(2.0, 0.4, cycles=22, seed=0), shape, balanced=True, **more)
    parts, first = [], 0
    for paused, periods in enumerate([1.1, 0.6, 8.3, 1, 30]):
        probe.adjust(Change(paused=bool(paused % 2)))
        parts.append(applied(probe, periods, first))
        first += periods
    net = np.cumsum(u := np.concatenate(parts), axis=0) * DT
    assert probe.finished
    assert 2 * PERIOD / 5 < np.abs(net).max() <= 2 * PERIOD / 2
    assert np.abs(net[-1]).max() < 0.01
    assert np.abs(u).max() <= 2
    assert not more.get("on_off") or set(u.ravel()) == {-2, 0, 2}


def test_blocks_too_long_to_balance_get_nothing_and_the_probe_says_so():
    probe = joined(shape=(25, 0), balanced=True, on_off=True, limit=2)
    assert not applied(probe, 12).any()
    assert "ask for plans" in probe.warnings()[0]


@pytest.mark.parametrize("actuator", [{"balanced": True}, {"polarity": "positive", "on_off": True}])
def test_plans_agree_where_they_overlap(actuator):
    plans = np.array([each.plan for each in commands(joined(limit=3, **actuator), 44)])[280:]
    assert plans.any()
    assert np.array_equal(plans[1:, :30], plans[:-1, 10:])


@pytest.mark.parametrize("actuator", [{"polarity": "negative"}, {"balanced": True}])
def test_a_shared_electrode_gives_all_the_same(actuator):
    u = applied(joined(electrode="shared", limit=3, **actuator), 12)
    assert u.any()
    assert np.array_equal(u[:, 0], u[:, 1])


def test_the_actuator_comes_from_a_table_from_all_tables_or_from_the_plant():
    light, shutter = PlantSettings(polarity="positive"), PlantSettings(on_off=True)
    tables = {"plants": {"a": light, "b": shutter}, "limit": 3}

    def actuator(name, **how):
        return joined(name=name, **tables, **how).plants[name].guard.actuator

    assert actuator("a") == ActuatorTerms("positive")
    assert actuator("misspelt") == ActuatorTerms("positive", on_off=True)
    assert actuator("b", kept=ActuatorTerms("negative")) == ActuatorTerms("negative", on_off=True)
    with pytest.raises(Refusal, match="restart the plant"):
        actuator("a", kept=ActuatorTerms(balanced=True))


def test_the_running_estimate_sees_through_the_mean():
    """It is on half of the time, which changes the rate by 7%, and is ±1.5 about its mean."""
    one_way, peaks = probed(0.03, OWN, limit=3, polarity="negative")
    two_way, _ = probed(0.03, OWN, limit=1.5)
    assert peaks.max() == pytest.approx(3)
    assert one_way.error == pytest.approx(0.1, abs=0.005)
    assert 0.6 < one_way.cycles / two_way.cycles < 1.4


def test_over_the_wire_the_amplitude_is_a_shutters_limit(cli, tmp_path):
    out, config = tmp_path / "a.npz", tmp_path / "rig.toml"
    config.write_text("on_off = true")
    assert "limit" in cli("probe", "-o", out, "--config", config, ok=False).stderr
    with probing(out, "--config", config, "--polarity", "negative") as probe:
        with Client(["V"], DT, simulated=True, oscillators=2, endpoint=probe.endpoint) as client:
            held = [client.step(k * DT, voltage(k * DT), wait=60) for k in range(400)]
            assert client.actuator["on_off"]
        assert probe.process.wait(60) == 0
    assert set(np.ravel(held)) == {-2, 0}
    assert np.stack(read_recording(out).stimuli, axis=1) == pytest.approx(np.array(held), abs=1e-5)
